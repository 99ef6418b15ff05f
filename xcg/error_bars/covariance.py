"""From the Hessian at each member's answer to its covariance, or to NaN."""

import numpy as np

from xcg.error_bars.differences import RISE_POWER, steps_by_curvature, trusted_hessian
from xcg.error_bars.local_objective import Surface
from xcg.error_bars.spectrum import Spectrum, with_identity_where
from xcg_backends.arrays import Array

CLEARLY_POSITIVE = 30.0  # roundings, for the least eigenvalue of a Hessian with a unit diagonal
NEARLY_FLAT = 1e-3  # for such an eigenvalue, f itself is asked
PLAINLY = 10.0
SLIGHT = 1e-3  # of f, and of x


def covariances(surface: Surface, exact: Array, observations: Array) -> tuple[Array, Array]:
    """With `is_minimum`. `exact` holds the Hessians, if autodiff has given them."""
    if exact is None:
        steps, slopes, curvatures = steps_by_curvature(surface)
    else:
        slopes, curvatures = surface.gradient, exact.diagonal(axis1=1, axis2=2)
    is_held = _is_held(surface, slopes, curvatures)
    if exact is None:
        spectrum = Spectrum(trusted_hessian(surface, steps, is_held))
    else:
        spectrum = Spectrum(with_identity_where(is_held, exact))

    slopes, free = np.where(is_held, 0, slopes), np.sum(~is_held, axis=1)
    factor = (
        np.ones(len(surface)) if observations is None else _variance(surface.f, observations, free)
    )
    inverse, least = spectrum.inverse(), spectrum.eigenvalues[:, 0]
    is_minimum = least > CLEARLY_POSITIVE * surface.eps * np.sqrt(free)
    is_minimum &= ~_is_on_a_slope(surface, slopes, inverse, factor * free)
    if len(rows := np.flatnonzero(is_minimum & (least < NEARLY_FLAT))):
        unsettled = np.sum(np.where(is_held, 0, slopes**2 / curvatures), axis=1)
        flattest = spectrum.axes[rows, :, 0]
        is_minimum[rows] = _rises_as_foreseen(surface[rows], flattest, unsettled[rows])
    is_known = is_minimum[:, None, None] & ~is_held[:, None] & ~is_held[..., None]
    return np.where(is_known, factor[:, None, None] * inverse, np.nan), is_minimum


def _is_held(surface: Surface, slopes: Array, curvatures: Array) -> Array:
    """A bound holds an unknown that is pushed against it, even from a hair's breadth away."""
    room = np.where(slopes > 0, surface.x - surface.lower, surface.upper - surface.x)
    is_pushed = np.where(
        room > 0, (curvatures > 0) & (abs(slopes) > PLAINLY * curvatures * room), slopes != 0
    )
    return is_pushed | (surface.lower == surface.upper)


def _variance(f: Array, observations: Array, free: Array) -> Array:
    is_sound = (observations > free) & (f >= 0)
    if not is_sound.any():
        raise ValueError(
            f"with observations, f must be a sum of more squares than there are free unknowns; but "
            f"f = {f[0]:.3g}, with {observations[0]:g} observations and {free[0]} free unknowns. "
            "For a log-likelihood, leave observations out"
        )
    return np.where(is_sound, 2 * f / (observations - free), np.nan)


def _is_on_a_slope(surface: Surface, slopes: Array, inverse: Array, allowed: Array) -> Array:
    """Whether Newton's step shows the minimum to lie well outside the error bars."""
    step = (inverse @ slopes[..., None])[..., 0]
    gain = np.sum(step * slopes, axis=1) / 2
    is_long = (abs(step) > SLIGHT * abs(surface.x)).any(axis=1)
    return (gain > allowed) & (gain > SLIGHT * abs(surface.f)) & is_long


def _rises_as_foreseen(surface: Surface, flattest: Array, unsettled: Array) -> Array:
    """If the data fix only a product of two unknowns, the Hessian a little off their valley may
    still be positive definite. But then f rises far faster than it says.
    """
    eps, x = surface.eps, surface.x
    rise = np.maximum(min(eps**RISE_POWER, 1e-4) * abs(surface.f), 1e3 * unsettled)
    resolved = eps**0.5 * np.min(np.where(x * flattest != 0, abs(x / flattest), np.inf), axis=1)
    length = np.maximum(np.sqrt(2 * rise), np.where(resolved < np.inf, resolved, 0))
    move = length[:, None] * flattest
    ends = x + move, x - move
    fits = np.all([(surface.lower <= end) & (end <= surface.upper) for end in ends], axis=(0, 2))
    found = (surface.at(ends[0])[0] + surface.at(ends[1])[0]) / 2 - surface.f
    return ~fits | (found <= PLAINLY * length**2 / 2)
