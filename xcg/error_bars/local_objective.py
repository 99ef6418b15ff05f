"""The objective near each member's answer, and its Hessian by autodiff.

All arrays are NumPy's, with a row for each member.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xcg.algorithm.objective.user_functions import Function
from xcg.running.batched.objective import RowObjective
from xcg_backends.arrays import Array


@dataclass(frozen=True)
class LocalObjective:
    objective: RowObjective
    members: Array  # their ids
    x: Array
    lower: Array
    upper: Array
    f: Array = None
    gradient: Array = None  # None if the objective gives none

    @property
    def eps(self) -> float:
        """Of x or of f, whichever is coarser."""
        bits = min(self.objective.adapter.precision.bits, self.objective.value_bits)
        return float(np.finfo(f"float{bits}").eps)

    def __len__(self) -> int:
        return len(self.members)

    def __getitem__(self, chosen: Array) -> "LocalObjective":
        arrays: dict[str, Array] = {
            name: a for name, a in vars(self).items() if isinstance(a, np.ndarray)
        }
        return replace(self, **{name: array[chosen] for name, array in arrays.items()})

    def evaluated(self) -> "LocalObjective":
        f, gradient = self.at(self.x)
        return replace(self, f=f, gradient=gradient)

    def at(self, points: Array) -> tuple[Array, Array]:
        inside = np.clip(points, self.lower, self.upper).astype(self.objective.adapter.dtype)
        f, gradient = self.objective(inside, self.members, is_pass=False)
        return f[:, 0].astype(float), None if gradient is None else gradient.astype(float)

    def rounded(self, moves: Array) -> Array:
        """The moves from x that its dtype and the bounds allow."""
        points = (self.x + moves).astype(f"float{self.objective.adapter.precision.bits}")
        return np.clip(points, self.lower, self.upper) - self.x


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
