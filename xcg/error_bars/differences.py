"""The Hessian by differences of the gradient or, if there is none, of f.

Each unknown's step comes from the curvature along it, since its size may say nothing: a spectral
line at 6563 can be 2 wide. A Hessian is trusted only if steps four times as long give the same.
"""

import itertools
from typing import NamedTuple

import numpy as np

from xcg.error_bars.local_objective import AlongAxes, LocalObjective
from xcg.error_bars.spectrum import Spectrum, diagonal_of, with_identity_where
from xcg_backends.arrays import Array

RISE_POWER = 0.4  # a step should raise f by eps to this power, times |f|
MOVE_POWER = 2 / 3  # and by as much as moving x by eps to this power, times |x|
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


class Survey(NamedTuple):
    """What a search for the step has found along each unknown."""

    steps: Array
    slopes: Array
    curvatures: Array
    has_effect: Array  # on f, at any step that was tried


class Estimate(NamedTuple):
    hessians: Array  # fixed unknowns have unit rows
    is_trusted: Array
    is_smooth: Array  # for each unknown: some two steps gave the same curvature along it


def agreement(local: LocalObjective) -> float:
    return AGREEMENT[64 if local.eps < 1e-10 else 32]


def squared_size(local: LocalObjective, curvatures: Array) -> Array:
    """Of x, in the units of f. For a sum of squares, it is about that of the model's values."""
    terms = abs(curvatures) * local.x**2
    return np.sum(terms, axis=1, where=np.isfinite(terms))


def wanted_rise(local: LocalObjective, curvatures: Array) -> Array:
    """At an almost exact fit, f is near 0 and says nothing of its own rounding."""
    by_x = local.eps ** (2 * MOVE_POWER) * squared_size(local, curvatures)
    return np.maximum(local.eps**RISE_POWER * abs(local.f), by_x)


def surveyed(local: LocalObjective) -> Survey:
    survey = _steps_for(local, first := wanted_rise(local, np.zeros_like(local.x)))
    wanted = wanted_rise(local, survey.curvatures)
    if len(rows := np.flatnonzero(wanted > RATIO**2 * first)):
        for old, new in zip(survey, _steps_for(local[rows], wanted[rows]), strict=True):
            old[rows] = new
    return survey


def _steps_for(local: LocalObjective, wanted: Array) -> Survey:
    """Searches along each unknown for the step that raises f by `wanted`."""
    x, eps = local.x, local.eps
    least = MIN_STEP * eps * abs(x)
    most = np.maximum(x - local.lower, local.upper - x) / 2
    steps = np.minimum(eps ** (1 / 3) * np.where(x == 0, 1, abs(x)), most)
    on_bound = (x <= local.lower) | (x >= local.upper)
    (slopes, curvatures), has_effect = np.zeros((2, *x.shape)), np.zeros(x.shape, bool)
    was_finite = np.zeros_like(has_effect)
    for k in range(x.shape[1]):
        rows = np.flatnonzero(most[:, k] > 0)
        for _ in range(MAX_ROUNDS):
            if not len(rows):
                break
            step = steps[rows, k]
            rises, slope, curvature, _ = Stencil(local[rows], steps[rows]).along(k)
            slopes[rows, k], curvatures[rows, k] = slope, curvature
            has_effect[rows, k] |= (abs(rises) > 4 * eps * abs(local.f[rows])).any(axis=0)
            was_finite[rows, k] |= np.isfinite(rises).all(axis=0)
            rise = abs(curvature) * step**2 / 2 + on_bound[rows, k] * abs(slope) * step
            # A step right across a narrow peak finds no slope at either end, but f has risen.
            rise = np.maximum(rise, abs(rises.mean(axis=0)) / 10)
            factor = np.where(wanted[rows] > 0, np.sqrt(wanted[rows] / rise), 1 + (rise == 0) * 1e3)
            factor = np.where(np.isfinite(rise), factor, 0).clip(1 / MAX_GROWTH, MAX_GROWTH)
            steps[rows, k] = np.minimum(np.maximum(step * factor, least[rows, k]), most[rows, k])
            rows = rows[abs(np.log(steps[rows, k] / step)) > np.log(RATIO)]
    return Survey(steps, slopes, curvatures, has_effect | ~was_finite)


def estimated(local: LocalObjective, survey: Survey, is_fixed: Array) -> Estimate:
    """Steps along the unknowns may not resolve a narrow valley. Steps along its own axes can."""
    found = _by_levels(local, np.where(is_fixed, 0, survey.steps), is_fixed)
    is_finite = np.isfinite(found.hessians).all(axis=(1, 2)) & diagonal_of(found.hessians).all(1)
    if not len(rows := np.flatnonzero(~found.is_trusted & found.is_smooth.all(axis=1) & is_finite)):
        return found
    near, is_fixed = local[rows], is_fixed[rows]
    spectrum, is_last = Spectrum(found.hessians[rows], is_fixed), np.sort(is_fixed, axis=1)
    vectors, units = spectrum.vectors * ~is_fixed[..., None], spectrum.units[..., None]
    turned = AlongAxes.of(near, units * vectors, is_last)
    steps = _steps_for(turned, wanted_rise(near, survey.curvatures[rows] * ~is_fixed)).steps
    hessians, is_trusted, _ = _by_levels(turned, steps, is_last)
    hessians = with_identity_where(is_fixed, (vectors / units) @ hessians @ (vectors / units).mT)
    found.hessians[rows[is_trusted]], found.is_trusted[rows] = hessians[is_trusted], is_trusted
    return found


def _by_levels(local: LocalObjective, steps: Array, is_fixed: Array) -> Estimate:
    """The mean of the first two Hessians that agree, or else of the two that come closest."""

    def at_level(rows: Array, level: int) -> list[Array]:
        stencil = Stencil(local[rows], RATIO**level * steps[rows])
        hessians = stencil.hessian()
        if isinstance(local, AlongAxes):  # Richardson's step, since a valley's bend adds a quartic
            hessians += (hessians - Stencil(stencil.local, 2 * stencil.moves[0]).hessian()) / 3
        return [with_identity_where(is_fixed[rows], hessians), abs(stencil.moves[0])]

    rows, tolerance, least_gap = (
        np.arange(len(local)),
        agreement(local),
        np.full(len(local), np.inf),
    )
    longest = shortest = at_level(rows, 0)
    found = Estimate(longest[0].copy(), np.zeros(len(local), bool), is_fixed.copy())
    curvatures = {0: diagonal_of(longest[0]).copy()}
    for level in FURTHER_LEVELS:
        new, old = at_level(rows, level), longest if level > 0 else shortest
        longest, shortest = (new, shortest) if level > 0 else (longest, new)
        # A bound, or rounding, can make two levels take the same step.
        is_other = is_fixed[rows] | (abs(np.log(new[1] / old[1])) > np.log(RATIO) / 2)
        curvatures[level] = np.full_like(steps, np.nan)
        curvatures[level][rows] = diagonal_of(new[0])
        if level > 1:  # longer steps would only pass over a kink
            is_other &= ~_shows_kink(*(curvatures[k][rows] for k in (-1, 0, 1)))
        mean, change = (new[0] + old[0]) / 2, new[0] - old[0].mT
        spectrum = Spectrum(mean, is_fixed[rows])
        agrees = (spectrum.relative_size(change) <= tolerance) & is_other.all(axis=1)
        is_close = abs(diagonal_of(change)) <= tolerance * abs(diagonal_of(mean))
        found.is_smooth[rows] |= is_other & is_close
        gap = abs(spectrum.units[..., None] * change * spectrum.units[:, None]).max(axis=(1, 2))
        is_best = agrees | ((gap < least_gap[rows]) & is_other.all(axis=1))
        found.hessians[rows[is_best]], least_gap[rows[is_best]] = mean[is_best], gap[is_best]
        found.is_trusted[rows] = agrees
        del mean, change, spectrum, new, old
        rows, longest, shortest = (
            rows[~agrees],
            *([a[~agrees] for a in end] for end in (longest, shortest)),
        )
        if not len(rows):
            break
    return found


def _shows_kink(short: Array, middle: Array, long: Array) -> Array:
    """Across a jump in the slope, the curvature that is found goes as 1 / step."""
    return (abs((short - middle) / (middle - long) / RATIO - 1) < 0.1) & (short > 2 * abs(middle))
