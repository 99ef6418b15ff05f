"""The Hessian by differences of the gradient or, if there is none, of f.

Each unknown's step comes from the curvature along it, since its size may say nothing: a spectral
line at 6563 can be 2 wide. A Hessian is trusted only if steps four times as long give the same.
"""

import itertools
from typing import NamedTuple

import numpy as np

from xcg.algorithm.objective.stencil import half_curvature_through, slope_through, two_offsets
from xcg.error_bars.eigensystem import Eigensystem, diagonal_of, with_identity_where
from xcg.error_bars.local_objective import AlongAxes, LocalObjective
from xcg_backends.arrays import Array

RISE_POWER = 0.4  # a step should raise f by eps to this power, times |f|
MOVE_POWER = 2 / 3  # and by as much as moving x by eps to this power, times |x|
MAX_ROUNDS, MAX_GROWTH = 14, 1e3  # of the search for that step
MIN_STEP = 64  # roundings of x
RATIO = 4.0  # between the steps of two neighbouring levels
FURTHER_LEVELS = (-1, 1, -2, 2, 3, -3, 4, 5, 6, 7)  # powers of the ratio, in the order tried
TOLERANCES = {64: 5e-3, 32: 0.08}  # the relative difference in any variance


class Section(NamedTuple):
    """Along one unknown."""

    rises: Array  # of f, at the two moves
    slope: Array
    curvature: Array
    column: Array  # of the Hessian, if there is a gradient


class Stencil:
    """Two moves along each unknown."""

    def __init__(self, local: LocalObjective, steps: Array) -> None:
        below, above = local.x - local.lower, local.upper - local.x
        offsets = two_offsets(np.minimum(steps, np.maximum(below, above) / 2), below, above)
        self.local, self.moves = local, tuple(map(local.rounded, offsets))

    def along(self, k: int) -> Section:
        local, (a, b) = self.local, (move[:, k] for move in self.moves)
        (f_a, g_a), (f_b, g_b) = (self._at((k, side)) for side in (0, 1))
        rises = np.array([f_a, f_b]) - local.f
        if (g := local.gradient) is not None:
            column: Array = slope_through(a[:, None], g_a - g, b[:, None], g_b - g)
            return Section(rises, g[:, k], column[:, k], column)
        points = a, rises[0], b, rises[1]
        return Section(rises, slope_through(*points), 2 * half_curvature_through(*points), None)

    def hessian(self) -> Array:
        size = self.local.x.shape[1]
        rises, _, curvatures, columns = zip(*map(self.along, range(size)), strict=True)
        if self.local.gradient is not None:
            return np.stack(columns, axis=2)
        hessian, (a, b) = np.zeros((len(self.local), size, size)), self.moves
        hessian[:, range(size), range(size)] = np.transpose(curvatures)
        for i, j in itertools.combinations(range(size), 2):
            changes = []  # of the slope along j, at each move along i
            for p in (0, 1):
                f = [self._at((i, p), (j, q))[0] for q in (0, 1)]
                at_a, at_b = np.array(f) - self.local.f - rises[i][p] - rises[j]
                changes.append(slope_through(a[:, j], at_a, b[:, j], at_b))
            mixed = slope_through(a[:, i], changes[0], b[:, i], changes[1])
            hessian[:, i, j] = hessian[:, j, i] = mixed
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


def tolerance_of(local: LocalObjective) -> float:
    return TOLERANCES[64 if local.eps < 1e-10 else 32]


def squared_magnitude(local: LocalObjective, curvatures: Array) -> Array:
    """Of x, in the units of f. For a sum of squares, it is about that of the model's values."""
    terms = abs(curvatures) * local.x**2
    return np.sum(terms, axis=1, where=np.isfinite(terms))


def wanted_rise(local: LocalObjective, curvatures: Array) -> Array:
    """At an almost exact fit, f is near 0 and says nothing of its own rounding."""
    by_x = local.eps ** (2 * MOVE_POWER) * squared_magnitude(local, curvatures)
    return np.maximum(local.eps**RISE_POWER * abs(local.f), by_x)


def survey_steps(local: LocalObjective) -> Survey:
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


def estimate(local: LocalObjective, survey: Survey, is_fixed: Array) -> Estimate:
    """Steps along the unknowns may not resolve a narrow valley. Steps along its own axes can."""
    found = _by_levels(local, np.where(is_fixed, 0, survey.steps), is_fixed)
    is_finite = np.isfinite(found.hessians).all(axis=(1, 2)) & diagonal_of(found.hessians).all(1)
    if not len(rows := np.flatnonzero(~found.is_trusted & found.is_smooth.all(axis=1) & is_finite)):
        return found
    near, is_fixed = local[rows], is_fixed[rows]
    eigen, is_fixed_axis = Eigensystem(found.hessians[rows], is_fixed), np.sort(is_fixed, axis=1)
    vectors, units = eigen.vectors * ~is_fixed[..., None], eigen.units[..., None]
    rotated = AlongAxes.of(near, units * vectors, is_fixed_axis)
    steps = _steps_for(rotated, wanted_rise(near, survey.curvatures[rows] * ~is_fixed)).steps
    hessians, is_trusted, _ = _by_levels(rotated, steps, is_fixed_axis)
    hessians = with_identity_where(is_fixed, (vectors / units) @ hessians @ (vectors / units).mT)
    found.hessians[rows[is_trusted]], found.is_trusted[rows] = hessians[is_trusted], is_trusted
    return found


def _by_levels(local: LocalObjective, steps: Array, is_fixed: Array) -> Estimate:
    """The mean of the first two Hessians that agree, or else of the two that come closest."""

    def at_level(rows: Array, level: int) -> list[Array]:
        """The Hessians, and the steps that were taken."""
        stencil = Stencil(local[rows], RATIO**level * steps[rows])
        hessians = stencil.hessian()
        if isinstance(local, AlongAxes):  # Richardson's step, since a valley's bend adds a quartic
            hessians += (hessians - Stencil(stencil.local, 2 * stencil.moves[0]).hessian()) / 3
        return [with_identity_where(is_fixed[rows], hessians), abs(stencil.moves[0])]

    rows, tolerance = np.arange(len(local)), tolerance_of(local)
    least_gap = np.full(len(local), np.inf)
    longest = shortest = at_level(rows, 0)
    found = Estimate(longest[0].copy(), np.zeros(len(local), bool), is_fixed.copy())
    curvatures = {0: diagonal_of(longest[0]).copy()}
    for level in FURTHER_LEVELS:
        new, old = at_level(rows, level), longest if level > 0 else shortest
        longest, shortest = (new, shortest) if level > 0 else (longest, new)
        # A bound, or rounding, can make two levels take the same step.
        steps_differ = is_fixed[rows] | (abs(np.log(new[1] / old[1])) > np.log(RATIO) / 2)
        curvatures[level] = np.full_like(steps, np.nan)
        curvatures[level][rows] = diagonal_of(new[0])
        if level > 1:  # longer steps would only pass over a kink
            steps_differ &= ~_shows_kink(*(curvatures[k][rows] for k in (-1, 0, 1)))
        mean, change = (new[0] + old[0]) / 2, new[0] - old[0].mT
        eigen = Eigensystem(mean, is_fixed[rows])
        agrees = (eigen.relative_change(change) <= tolerance) & steps_differ.all(axis=1)
        is_close = abs(diagonal_of(change)) <= tolerance * abs(diagonal_of(mean))
        found.is_smooth[rows] |= steps_differ & is_close
        gap = abs(eigen.units[..., None] * change * eigen.units[:, None]).max(axis=(1, 2))
        is_best = agrees | ((gap < least_gap[rows]) & steps_differ.all(axis=1))
        found.hessians[rows[is_best]], least_gap[rows[is_best]] = mean[is_best], gap[is_best]
        found.is_trusted[rows] = agrees
        del mean, change, eigen, new, old
        longest, shortest = ([a[~agrees] for a in end] for end in (longest, shortest))
        if not len(rows := rows[~agrees]):
            break
    return found


def _shows_kink(short: Array, middle: Array, long: Array) -> Array:
    """Across a jump in the slope, the curvature that is found goes as 1 / step."""
    return (abs((short - middle) / (middle - long) / RATIO - 1) < 0.1) & (short > 2 * abs(middle))
