"""From the Hessian at each member's answer to its covariance, or to NaN."""

import numpy as np

from xcg.error_bars.differences import RISE_POWER, steps_by_curvature, trusted_hessian
from xcg.error_bars.local_objective import LocalObjective
from xcg.error_bars.spectrum import Spectrum, with_identity_where
from xcg_backends.arrays import Array

CLEARLY_POSITIVE = 30.0  # the least eigenvalue of the scaled Hessian must exceed this many eps
NEARLY_FLAT = 1e-3  # with a smaller eigenvalue, the curvature is checked against f itself
PLAINLY = 10.0
SLIGHT = 1e-3  # of f, and of x


def covariances(local: LocalObjective, exact: Array, observations: Array) -> tuple[Array, Array]:
    """Returns the covariances and `is_minimum`. `exact` holds any Hessians from autodiff."""
    if exact is None:
        steps, slopes, curvatures = steps_by_curvature(local)
    else:
        slopes, curvatures = local.gradient, exact.diagonal(axis1=1, axis2=2)
    is_active = _is_active(local, slopes, curvatures)
    if exact is None:
        spectrum = Spectrum(trusted_hessian(local, steps, is_active))
    else:
        spectrum = Spectrum(with_identity_where(is_active, exact))

    slopes, free = np.where(is_active, 0, slopes), np.sum(~is_active, axis=1)
    factor = np.ones(len(local)) if observations is None else _variance(local.f, observations, free)
    inverse, least = spectrum.inverse(), spectrum.eigenvalues[:, 0]
    is_minimum = least > CLEARLY_POSITIVE * local.eps * np.sqrt(free)
    is_minimum &= ~_is_on_a_slope(local, slopes, inverse, factor * free)
    if len(rows := np.flatnonzero(is_minimum & (least < NEARLY_FLAT))):
        unsettled = np.sum(np.where(is_active, 0, slopes**2 / curvatures), axis=1)
        flattest = spectrum.axes[rows, :, 0]
        is_minimum[rows] = _rises_as_foreseen(local[rows], flattest, unsettled[rows])
    is_known = is_minimum[:, None, None] & ~is_active[:, None] & ~is_active[..., None]
    return np.where(is_known, factor[:, None, None] * inverse, np.nan), is_minimum


def _is_active(local: LocalObjective, slopes: Array, curvatures: Array) -> Array:
    """Whether each unknown is pushed against a bound, or is so near one that it makes no
    difference.
    """
    room = np.where(slopes > 0, local.x - local.lower, local.upper - local.x)
    is_pushed = np.where(
        room > 0, (curvatures > 0) & (abs(slopes) > PLAINLY * curvatures * room), slopes != 0
    )
    return is_pushed | (local.lower == local.upper)


def _variance(f: Array, observations: Array, free: Array) -> Array:
    is_sound = (observations > free) & (f >= 0)
    if not is_sound.any():
        raise ValueError(
            f"with observations, f must be a sum of more squares than there are free unknowns; but "
            f"f = {f[0]:.3g}, with {observations[0]:g} observations and {free[0]} free unknowns. "
            "For a log-likelihood, leave observations out"
        )
    return np.where(is_sound, 2 * f / (observations - free), np.nan)


def _is_on_a_slope(local: LocalObjective, slopes: Array, inverse: Array, allowed: Array) -> Array:
    """Whether Newton's step shows the minimum to lie well outside the error bars."""
    step = (inverse @ slopes[..., None])[..., 0]
    gain = np.sum(step * slopes, axis=1) / 2
    is_long = (abs(step) > SLIGHT * abs(local.x)).any(axis=1)
    return (gain > allowed) & (gain > SLIGHT * abs(local.f)) & is_long


def _rises_as_foreseen(local: LocalObjective, flattest: Array, unsettled: Array) -> Array:
    """Whether f rises along the flattest axis as the Hessian predicts.

    If the data fix only a product of two unknowns, the Hessian just beside their valley may still
    be positive definite. But f then rises far faster than predicted.
    """
    eps, x = local.eps, local.x
    rise = np.maximum(min(eps**RISE_POWER, 1e-4) * abs(local.f), 1e3 * unsettled)
    resolved = eps**0.5 * np.min(np.where(x * flattest != 0, abs(x / flattest), np.inf), axis=1)
    length = np.maximum(np.sqrt(2 * rise), np.where(resolved < np.inf, resolved, 0))
    move = length[:, None] * flattest
    ends = x + move, x - move
    fits = np.all([(local.lower <= end) & (end <= local.upper) for end in ends], axis=(0, 2))
    found = (local.at(ends[0])[0] + local.at(ends[1])[0]) / 2 - local.f
    return ~fits | (found <= PLAINLY * length**2 / 2)
