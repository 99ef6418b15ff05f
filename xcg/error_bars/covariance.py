"""From the Hessian at each member's answer to its covariance, or to the cause of its NaNs."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xcg.error_bars import differences
from xcg.error_bars.autodiff import is_confirmed
from xcg.error_bars.causes import Cause
from xcg.error_bars.differences import RISE_POWER, Survey, squared_magnitude
from xcg.error_bars.eigensystem import Eigensystem, diagonal_of, with_identity_where
from xcg.error_bars.local_objective import LocalObjective, scattered
from xcg_backends.arrays import Array

MIN_EIGENVALUE = 30.0  # of the scaled Hessian, in units of eps; a smaller one is rounding
DOUBTFUL_EIGENVALUE = 1e-3  # below this, the curvature is checked against f itself
MARGIN = 10.0  # the factor by which one number must exceed another, to count as larger
NEGLIGIBLE_SHARE = 1e-3  # of f, and of x


class Quadratic(NamedTuple):
    """A model of f, with what has been found of each unknown on the way to it."""

    hessians: Array
    slopes: Array
    is_trusted: Array
    causes: Array


def covariances(local: LocalObjective, exact: Array, observations: Array) -> tuple[Array, Array]:
    """Returns the covariances, and a `Cause` for each unknown. `exact` is from any autodiff."""
    hessians, slopes, is_trusted, causes = _quadratic(local, exact)
    is_fixed = (causes == Cause.HELD) | (causes == Cause.IDLE)

    def blame(cause: Cause, members: Array, unknowns: Array) -> None:
        """A member keeps the first cause that takes all its errors."""
        members = members & (causes < Cause.NOT_FINITE).all(axis=1)
        unknowns = unknowns & ~is_fixed
        unknowns = np.where(unknowns.any(axis=1, keepdims=True), unknowns, ~is_fixed)
        causes[members[:, None] & unknowns] = cause

    slopes, free = np.where(is_fixed, 0, slopes), np.sum(~is_fixed, axis=1)
    factor = np.ones(len(local)) if observations is None else _variance(local.f, observations, free)
    eigen, curvatures = Eigensystem(hessians, is_fixed), diagonal_of(hessians) * ~is_fixed
    axes, least = eigen.axes(), eigen.eigenvalues[:, 0]
    inverse = axes @ axes.mT

    is_flat = ~(least > MIN_EIGENVALUE * local.eps * np.sqrt(free))
    is_flat |= ~is_trusted & (least < MARGIN * DOUBTFUL_EIGENVALUE)
    curves_down = is_trusted & (least < -DOUBTFUL_EIGENVALUE)
    lowest = eigen.unknowns_below(np.where(curves_down, 0, 2 * abs(least) + local.eps**0.5))
    blame(Cause.CURVES_DOWN, curves_down, lowest)
    blame(Cause.FLAT, is_flat, lowest)
    blame(Cause.ROUGH, ~is_trusted, ~is_fixed)
    step = (inverse @ slopes[..., None])[..., 0]  # Newton's
    gain = np.sum(step * slopes, axis=1) / 2
    rounding = (MIN_EIGENVALUE * local.eps) ** 2 * squared_magnitude(local, curvatures)
    is_on_slope = gain > np.max([factor * free, NEGLIGIBLE_SHARE * abs(local.f), rounding], axis=0)
    is_on_slope &= (abs(step) > NEGLIGIBLE_SHARE * abs(local.x)).any(axis=1)
    blame(Cause.SLOPE, is_on_slope, step**2 > factor[:, None] * diagonal_of(inverse))
    is_doubted = (causes < Cause.NOT_FINITE).all(axis=1) & (least < DOUBTFUL_EIGENVALUE)
    if len(rows := np.flatnonzero(is_doubted)):
        near, flattest = local[rows], axes[rows, :, 0] * ~is_fixed[rows]
        is_doubted[rows] = ~_rises_as_predicted(near, flattest, slopes[rows], curvatures[rows])
    blame(Cause.FLAT, is_doubted, lowest)
    blame(Cause.FEW_OBSERVATIONS, np.isnan(factor), ~is_fixed)

    is_known = (causes == Cause.NONE) & (causes < Cause.NOT_FINITE).all(axis=1, keepdims=True)
    is_known = is_known[:, None] & is_known[..., None]
    return np.where(is_known, factor[:, None, None] * inverse, np.nan), causes


def _quadratic(local: LocalObjective, exact: Array) -> Quadratic:
    """By autodiff where the gradient bears that out, and otherwise by differences."""
    if exact is None:
        return _by_differences(local)
    is_held, room = _held(local, local.gradient, diagonal_of(exact))
    hessians = with_identity_where(is_held, exact)
    is_sound = is_confirmed(local, hessians, is_held) | is_held.all(axis=1)
    is_sound &= ~(is_held & (room > 0)).any(axis=1)
    found = Quadratic(hessians, local.gradient.copy(), is_sound, is_held * np.int8(Cause.HELD))
    if len(rows := np.flatnonzero(~is_sound)):
        for old, new in zip(found, _by_differences(local[rows]), strict=True):
            old[rows] = new
    return found


def _by_differences(local: LocalObjective) -> Quadratic:
    survey = differences.survey_steps(local)
    is_held, room = _held(local, survey.slopes, survey.curvatures)
    if (is_held & (room > 0)).any():  # others lose all effect only once it is on its bound
        bound = np.where(survey.slopes > 0, local.lower, local.upper)
        moved = replace(local, x=np.where(is_held, bound, local.x)).evaluated()
        is_lower = moved.f <= local.f + 4 * local.eps * abs(local.f)
        local = replace(local, x=np.where(is_lower[:, None], moved.x, local.x)).evaluated()
        survey = differences.survey_steps(local)
    is_inert = _inert(local, survey, is_held)
    hessians, is_trusted, is_smooth = differences.estimate(local, survey, is_held | is_inert)
    found = {
        Cause.HELD: is_held,
        Cause.IDLE: is_inert & is_held.any(axis=1, keepdims=True),
        Cause.UNUSED: is_inert,
        Cause.NOT_FINITE_NEARBY: ~np.isfinite(diagonal_of(hessians)),
        Cause.ROUGH: ~is_smooth & ~is_trusted[:, None],
    }
    causes = np.select(list(found.values()), list(found)).astype(np.int8)
    return Quadratic(hessians, survey.slopes, is_trusted, causes)


def _held(local: LocalObjective, slopes: Array, curvatures: Array) -> tuple[Array, Array]:
    """Whether each unknown is pushed against a bound, or so near one that it makes no difference.

    Also returns the distance to that bound.
    """
    room = np.where(slopes > 0, local.x - local.lower, local.upper - local.x)
    is_pushed = np.where(
        room > 0, (curvatures > 0) & (abs(slopes) > MARGIN * curvatures * room), slopes != 0
    )
    return is_pushed | (local.lower == local.upper), room


def _inert(local: LocalObjective, survey: Survey, is_held: Array) -> Array:
    """Whether each unknown has no effect on f, even once the other free ones have moved."""
    is_inert, x = ~survey.has_effect & ~is_held, local.x
    if len(rows := np.flatnonzero(is_inert.any(axis=1))):
        pattern = scattered(x.shape[1])
        near = x + np.where(is_inert | is_held, 0, survey.steps * pattern)
        far = near + is_inert * np.where(x == 0, 1, x) * pattern / 10
        f, other = (local[rows].at(points[rows])[0] for points in (near, far))
        is_inert[rows] &= ~(abs(f - other) > 4 * local.eps * abs(f))[:, None]
    return is_inert


def _variance(f: Array, observations: Array, free: Array) -> Array:
    is_sound = (observations > free) & (f >= 0)
    if not is_sound.any():
        raise ValueError(
            f"with observations, f must be a sum of more squares than there are free unknowns; but "
            f"f = {f[0]:.3g}, with {observations[0]:g} observations and {free[0]} free unknowns. "
            "For a log-likelihood, leave observations out"
        )
    return np.where(is_sound, 2 * f / (observations - free), np.nan)


def _rises_as_predicted(
    local: LocalObjective, flattest: Array, slopes: Array, curvatures: Array
) -> Array:
    """Whether f rises along the flattest axis as the Hessian predicts.

    If the data fix only a product of two unknowns, the Hessian just beside their curved valley may
    still be positive definite. But f then rises far faster than predicted, within a few dozen times
    the distance to the valley's floor. A true minimum in a curved valley does so only further out,
    so a step that rounding has made longer is allowed more.
    """
    eps, x, f, xx = local.eps, local.x, abs(local.f), squared_magnitude(local, curvatures)
    above_floor = np.sum(slopes**2 / curvatures, axis=1, where=curvatures > 0)
    decisive_rise = 1e3 * np.maximum(above_floor, eps**2 * xx)
    above_rounding = np.minimum(100 * eps * (f + np.sqrt(f * xx)), min(eps**RISE_POWER, 1e-4) * f)
    resolved = eps**0.5 * np.min(np.where(x * flattest != 0, abs(x / flattest), np.inf), axis=1)
    resolved = np.where(resolved < np.inf, resolved, 0)
    rise = np.max([1e3 * above_floor, above_rounding, resolved**2 / 2], axis=0)
    move = np.sqrt(2 * rise)[:, None] * flattest
    ends = x + move, x - move
    fits = np.all([(local.lower <= end) & (end <= local.upper) for end in ends], axis=(0, 2))
    found = (local.at(ends[0])[0] + local.at(ends[1])[0]) / 2 - local.f
    return ~fits | (found <= MARGIN * rise * np.fmin(np.fmax(rise / decisive_rise, 1), 100))
