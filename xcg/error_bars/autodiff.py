"""The Hessian by autodiff, and its check against the change in the gradient.

Autodiff differentiates the code, which may have a kink where f has none, as max(z, 0) +
log1p(exp(-|z|)) has at 0. It also overlooks a true kink, and any term whose gradient is stopped.
"""

from typing import Any

import numpy as np

from xcg.algorithm.objective.user_functions import Function
from xcg.error_bars.differences import FURTHER_LEVELS, RATIO, agreement, wanted_rise
from xcg.error_bars.local_objective import LocalObjective, scattered
from xcg.error_bars.spectrum import Spectrum, diagonal_of
from xcg.running.batched.objective import RowObjective
from xcg_backends.arrays import Array


def exact_hessians(fun: Function, objective: RowObjective, x: Array) -> Array:
    """The Hessian of every member, or None if the library cannot differentiate twice."""
    adapter, count = objective.adapter, x.shape[0]
    xp = adapter.layout.xp

    def values_at(rows: Array) -> Any:
        return fun(xp.reshape(rows, x.shape), *objective.data, *objective.args)

    if adapter.layout.is_jax:
        columns = _by_jax(values_at, xp.reshape(x, (count, -1)))
    else:
        from xcg.algorithm.objective.autograd import hessian_columns

        columns = hessian_columns(values_at, xp.reshape(x, (count, -1)))
    if columns is None:
        return None
    return np.stack(
        [adapter.read(xp.reshape(c, (-1,))).reshape(count, -1) for c in columns], axis=2
    )


def _by_jax(values_at: Function, x: Array) -> Any:
    import jax

    def column(x: Array, unit: Array) -> Array:
        gradient = jax.grad(lambda rows: values_at(rows).sum())
        return jax.jvp(gradient, (x,), (jax.numpy.broadcast_to(unit, x.shape),))[1]

    try:
        return list(jax.lax.map(lambda unit: column(x, unit), np.eye(x.shape[1], dtype=x.dtype)))
    except (NotImplementedError, TypeError, ValueError):
        return None


def is_borne_out(local: LocalObjective, hessians: Array, is_fixed: Array) -> Array:
    """Whether each Hessian predicts the gradient along two lines, which move every free unknown.

    The second line weighs the flat axes as much as the steep. There rounding may hide the truth, so
    only a clear contradiction counts.
    """
    spectrum, size = Spectrum(hessians, is_fixed), hessians.shape[1]
    length = np.sqrt(2 * wanted_rise(local, diagonal_of(hessians) * ~is_fixed) / size)
    length = np.where(length > 0, length, local.eps**0.5)
    is_sound = np.isfinite(spectrum.eigenvalues).all(axis=1)
    units = spectrum.units[..., None] * np.eye(size)
    is_sound &= _verdict(local, hessians, units * ~is_fixed[..., None], length, is_sound, 1) > 0
    axes = spectrum.axes() * ~is_fixed[..., None]
    is_regular = abs(spectrum.eigenvalues).min(axis=1) > local.eps
    return is_sound & (_verdict(local, hessians, axes, length, is_sound & is_regular, np.inf) >= 0)


def _verdict(
    local: LocalObjective, hessians: Array, axes: Array, length: Array, is_wanted: Array, top: float
) -> Array:
    """1 if a secant agrees with the Hessian, -1 if two agree only with each other, or else 0.

    `top` is the highest level of step. A long step would pass over a kink.
    """
    verdicts, misfits = np.zeros(len(local), int), {}
    direction, tolerance = axes @ scattered(axes.shape[1]), agreement(local)
    for level in (0, *(level for level in FURTHER_LEVELS if level <= top)):
        if not len(rows := np.flatnonzero(is_wanted & (verdicts == 0))):
            break
        near, step = local[rows], RATIO**level * length[rows, None]
        a, b = (near.rounded(sign * step * direction[rows]) for sign in (1, -1))
        change = near.at(near.x + a)[1] - near.at(near.x + b)[1]
        change = np.where(axes[rows].any(axis=2), change, 0)
        predicted = (hessians[rows] @ (a - b)[..., None])[..., 0]
        found, predicted = ((v[:, None] @ axes[rows])[:, 0] / step for v in (change, predicted))
        misfits[level] = np.full_like(local.x, np.nan)
        misfits[level][rows] = misfit = (found - predicted) / _largest(predicted)[:, None]
        neighbour = misfits[level - np.sign(level)][rows]
        is_steady = (level != 0) & (_largest(misfit - neighbour) < _largest(misfit) / 10)
        verdicts[rows] = np.where(_largest(misfit) <= tolerance, 1, -1 * is_steady)
    return verdicts


def _largest(rows: Array) -> Array:
    return abs(rows).max(axis=1)
