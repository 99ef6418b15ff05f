"""The Hessian by autodiff, and its check against the change in the gradient.

Autodiff differentiates the code, which may have a kink where f has none, as max(z, 0) +
log1p(exp(-|z|)) has at 0. It also overlooks a true kink, and any term whose gradient is stopped.
"""

from typing import Any

import numpy as np

from xcg.algorithm.objective.user_functions import Function
from xcg.error_bars.differences import FURTHER_LEVELS, RATIO, tolerance_of, wanted_rise
from xcg.error_bars.eigensystem import Eigensystem, diagonal_of
from xcg.error_bars.local_objective import LocalObjective, scattered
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
    on_host = [adapter.read(xp.reshape(column, (-1,))).reshape(count, -1) for column in columns]
    return np.stack(on_host, axis=2)


def _by_jax(values_at: Function, x: Array) -> Any:
    import jax

    def column(x: Array, unit: Array) -> Array:
        gradient = jax.grad(lambda rows: values_at(rows).sum())
        return jax.jvp(gradient, (x,), (jax.numpy.broadcast_to(unit, x.shape),))[1]

    try:
        return list(jax.lax.map(lambda unit: column(x, unit), np.eye(x.shape[1], dtype=x.dtype)))
    except (NotImplementedError, TypeError, ValueError):
        return None


def is_confirmed(local: LocalObjective, hessians: Array, is_fixed: Array) -> Array:
    """Whether each Hessian predicts the gradient along two lines, which move every free unknown.

    The second line weighs the flat axes as much as the steep. There rounding may hide the truth, so
    only a clear contradiction counts.
    """
    eigen, size = Eigensystem(hessians, is_fixed), hessians.shape[1]
    length = np.sqrt(2 * wanted_rise(local, diagonal_of(hessians) * ~is_fixed) / size)
    length = np.where(length > 0, length, local.eps**0.5)
    is_sound = np.isfinite(eigen.eigenvalues).all(axis=1)
    units = eigen.units[..., None] * np.eye(size)
    is_sound &= _secant_test(local, hessians, units * ~is_fixed[..., None], length, is_sound, 1) > 0
    axes = eigen.axes() * ~is_fixed[..., None]
    is_regular = abs(eigen.eigenvalues).min(axis=1) > local.eps
    outcomes = _secant_test(local, hessians, axes, length, is_sound & is_regular, np.inf)
    return is_sound & (outcomes >= 0)


def _secant_test(
    local: LocalObjective, hessians: Array, axes: Array, length: Array, is_due: Array, top: float
) -> Array:
    """1 if a secant agrees with the Hessian, -1 if two agree only with each other, or else 0.

    `is_due` marks the members to test. `top` is the highest level of step, since a long one would
    pass over a kink.
    """
    verdicts, misfits = np.zeros(len(local), int), {}
    direction, tolerance = axes @ scattered(axes.shape[1]), tolerance_of(local)
    for level in (0, *(level for level in FURTHER_LEVELS if level <= top)):
        if not len(rows := np.flatnonzero(is_due & (verdicts == 0))):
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
