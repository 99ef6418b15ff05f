"""Hessians by autodiff."""

from typing import Any

import numpy as np

from xcg.batched.objective import RowObjective
from xcg.objective.gate import Function
from xcg_backends.edge import Array


def exact_hessians(fun: Function, objective: RowObjective, x: Array) -> Array:
    """For every member. None if the library cannot differentiate twice, as through `odeint`."""
    edge, count = objective.edge, x.shape[0]
    xp = edge.layout.xp

    def values_at(rows: Array) -> Any:
        return fun(xp.reshape(rows, x.shape), *objective.data, *objective.args)

    if edge.layout.is_jax:
        columns = _by_jax(values_at, xp.reshape(x, (count, -1)))
    else:
        from xcg.objective.autograd import hessian_columns

        columns = hessian_columns(values_at, xp.reshape(x, (count, -1)))
    if columns is None:
        return None
    return np.stack([edge.read(xp.reshape(c, (-1,))).reshape(count, -1) for c in columns], axis=2)


def _by_jax(values_at: Function, x: Array) -> Any:
    import jax

    def column(x: Array, unit: Array) -> Array:
        gradient = jax.grad(lambda rows: values_at(rows).sum())
        return jax.jvp(gradient, (x,), (jax.numpy.broadcast_to(unit, x.shape),))[1]

    try:
        return list(jax.lax.map(lambda unit: column(x, unit), np.eye(x.shape[1], dtype=x.dtype)))
    except (NotImplementedError, TypeError, ValueError):
        return None
