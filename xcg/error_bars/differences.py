"""The Hessian by differences of the gradient or, if there is none, of f.

Each unknown's step comes from the curvature along it, since its size may say nothing: a spectral
line at 6563 can be 2 wide. A Hessian is trusted only if steps four times as long give the same.
"""

import itertools
from typing import NamedTuple

import numpy as np

from xcg.error_bars.local_objective import LocalObjective
from xcg.error_bars.spectrum import Spectrum, with_identity_where
from xcg_backends.arrays import Array

RISE_POWER = 0.4  # a step should raise f by eps to this power, times |f|
MAX_ROUNDS, MAX_GROWTH = 14, 1e3  # of the search for that step
MIN_STEP = 64  # roundings of x
RATIO = 4.0
FURTHER_LEVELS = (-1, 1, -2, 2, 3, -3, 4, 5, 6, 7)  # powers of the ratio, in the order tried
AGREEMENT = {64: 5e-3, 32: 0.08}  # the relative difference in any variance


class Section(NamedTuple):
    """Along one unknown."""

    rises: Array  # of f, at the two moves
    slope: Array
    curvature: Array
    column: Array  # of the Hessian, if there is a gradient


class Stencil:
    """Two moves along each unknown: one to each side or, near a bound, both inwards."""

    def __init__(self, local: LocalObjective, steps: Array) -> None:
        below = local.x - local.lower
        above = local.upper - local.x
        steps = np.minimum(steps, np.maximum(below, above) / 2)
        fits, inward = steps <= np.minimum(below, above), np.where(above >= below, steps, -steps)
        a, b = map(local.rounded, np.where(fits, (steps, -steps), (inward, 2 * inward)))
        self.local, self.moves = local, (a, b)
        self.weights = b / a / (b - a), a / b / (a - b)  # of the two changes, in a slope

    def along(self, k: int) -> Section:
        local, (a, b) = self.local, (move[:, k] for move in self.moves)
        (f_a, g_a), (f_b, g_b) = (self._at((k, side)) for side in (0, 1))
        by_a, by_b = (weight[:, k] for weight in self.weights)
        rise_a, rise_b = rises = np.array([f_a, f_b]) - local.f
        if (g := local.gradient) is not None:
            column = by_a[:, None] * (g_a - g) + by_b[:, None] * (g_b - g)
            return Section(rises, g[:, k], column[:, k], column)
        curvature = 2 * (rise_a / a - rise_b / b) / (a - b)
        return Section(rises, by_a * rise_a + by_b * rise_b, curvature, None)

    def hessian(self) -> Array:
        size = self.local.x.shape[1]
        rises, _, curvatures, columns = zip(*map(self.along, range(size)), strict=True)
        if self.local.gradient is not None:
            return np.stack(columns, axis=2)
        hessian = np.zeros((len(self.local), size, size))
        hessian[:, range(size), range(size)] = np.transpose(curvatures)
        for i, j in itertools.combinations(range(size), 2):
            for p, q in itertools.product((0, 1), repeat=2):
                mixed = self._at((i, p), (j, q))[0] - self.local.f - rises[i][p] - rises[j][q]
                hessian[:, i, j] += self.weights[p][:, i] * self.weights[q][:, j] * mixed
            hessian[:, j, i] = hessian[:, i, j]
        return hessian

    def _at(self, *moved: tuple[int, int]) -> tuple[Array, Array]:
        points = self.local.x.copy()
        for k, side in moved:
            points[:, k] += self.moves[side][:, k]
        return self.local.at(points)


def steps_by_curvature(local: LocalObjective) -> tuple[Array, Array, Array]:
    """Returns the step, the slope and the curvature along each unknown."""
    x, eps = local.x, local.eps
    least = MIN_STEP * eps * abs(x)
    most = np.maximum(x - local.lower, local.upper - x) / 2
    steps = np.minimum(eps ** (1 / 3) * np.where(x == 0, 1, abs(x)), most)
    wanted = eps**RISE_POWER * abs(local.f)
    on_bound = (x <= local.lower) | (x >= local.upper)
    slopes, curvatures = np.zeros((2, *x.shape))
    for k in range(x.shape[1]):
        rows = np.flatnonzero(most[:, k] > 0)
        for _ in range(MAX_ROUNDS):
            if not len(rows):
                break
            step = steps[rows, k]
            rises, slope, curvature, _ = Stencil(local[rows], steps[rows]).along(k)
            slopes[rows, k], curvatures[rows, k] = slope, curvature
            rise = abs(curvature) * step**2 / 2 + on_bound[rows, k] * abs(slope) * step
            # A step right across a narrow peak finds no slope at either end, but f has risen.
            rise = np.maximum(rise, abs(rises.mean(axis=0)) / 10)
            factor = np.where(wanted[rows] > 0, np.sqrt(wanted[rows] / rise), 1 + (rise == 0) * 1e3)
            factor = np.where(np.isfinite(rise), factor, 0).clip(1 / MAX_GROWTH, MAX_GROWTH)
            steps[rows, k] = np.minimum(np.maximum(step * factor, least[rows, k]), most[rows, k])
            rows = rows[abs(np.log(steps[rows, k] / step)) > np.log(RATIO)]
    return steps, slopes, curvatures


def trusted_hessian(local: LocalObjective, steps: Array, is_active: Array) -> Array:
    """The Hessians, or NaN where no two step sizes agree. Active unknowns have unit rows."""
    tolerance = AGREEMENT[64 if local.eps < 1e-10 else 32]

    def at_level(rows: Array, level: int) -> list[Array]:
        stencil = Stencil(local[rows], RATIO**level * steps[rows])
        return [with_identity_where(is_active[rows], stencil.hessian()), abs(stencil.moves[0])]

    rows = np.arange(len(local))
    longest = shortest = at_level(rows, 0)
    found = np.full_like(longest[0], np.nan)
    for level in FURTHER_LEVELS:
        new, old = at_level(rows, level), longest if level > 0 else shortest
        longest, shortest = (new, shortest) if level > 0 else (longest, new)
        # A bound, or rounding, can make two levels take the same step.
        is_other = is_active[rows] | (abs(np.log(new[1] / old[1])) > np.log(RATIO) / 2)
        mean = (new[0] + old[0]) / 2
        gap = Spectrum(mean).relative_size(new[0] - old[0].mT)
        agrees = (gap <= tolerance) & is_other.all(axis=1)
        found[rows[agrees]] = mean[agrees]
        rows, longest, shortest = (
            rows[~agrees],
            *([a[~agrees] for a in end] for end in (longest, shortest)),
        )
        if not len(rows):
            break
    return found
