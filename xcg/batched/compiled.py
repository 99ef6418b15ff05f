"""A batch's objective under JAX, which compiles anew for each count of rows. So there are few."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from xcg.batched.objective import RowObjective
from xcg.objective.staged import CompiledObjective, staged_with
from xcg.settings import TRACED_BATCH, Call
from xcg_backends.edge import Array
from xcg_backends.edge.layout import is_traced
from xcg_backends.jax.staging import TRACING_ERRORS

SHRINKING, MOST_SIZES = 12, 3
PATIENCE = 12  # passes that would have fitted a smaller size, before that is worth compiling


class CompiledRows(RowObjective):
    """Rows beyond the members that run repeat the first."""

    def __init__(self, edge: Any, call: Call, data: tuple[Array, ...]) -> None:
        super().__init__(edge, call, data)
        self._sizes, self._waited = [self.members], 0
        self._compiled = self._compile()

    def __call__(self, trials: Array, numbers: Array) -> tuple[Array, Array]:
        count, smaller = len(numbers), self._sizes[-1] // SHRINKING
        self._waited += count <= smaller and len(self._sizes) < MOST_SIZES
        if self._waited > PATIENCE:
            self._sizes.append(smaller)
            self._compiled, self._waited = self._compile(), 0
        places = np.arange(self._sizes[-1], dtype=np.int32)
        places[count:] = 0
        trials, numbers = trials.take(places, axis=0), numbers.take(places).astype(np.int32)
        if self._compiled is None:
            values, gradients = super().__call__(trials, numbers)
        else:
            values, gradients, _ = self._compiled.evaluate(lambda: (trials, numbers))
            self.value_bits = 8 * values.itemsize
        return values[:count], gradients[:count]

    def _compile(self) -> CompiledObjective | None:
        """None for an objective that JAX cannot trace, but that brings its own gradient."""
        edge: Any = self.edge
        trials = jax.ShapeDtypeStruct((self._sizes[-1], edge.size // self.members), edge.dtype)
        numbers = jax.ShapeDtypeStruct((self._sizes[-1],), np.int32)
        try:
            staged = staged_with(self._traced, self.args, (trials, numbers))
        except TRACING_ERRORS:
            if self.functions.jac is None:
                raise
            return None
        if is_traced(staged.captured):
            raise TypeError(TRACED_BATCH)
        return CompiledObjective(staged, edge.lend)

    def _traced(self, args: tuple[Any, ...], point: tuple[Array, Array]) -> Any:
        (trials, numbers), self.args, own_args = point, args, self.args
        try:
            x = trials.reshape(len(trials), *self.shape)
            rows = tuple(
                jnp.asarray(array).at[numbers].get(mode="promise_in_bounds") for array in self.data
            )
            if self.functions.jac is None:
                values, pull_back = jax.vjp(functools.partial(self._values_at, rows), x)
                (gradients,) = pull_back(jnp.ones_like(values))
            else:
                values, gradients = self.evaluate(x, rows)
        finally:
            self.args = own_args
        return values.reshape(-1, 1), (gradients.reshape(trials.shape),), None

    def _values_at(self, rows: tuple[Array, ...], x: Array) -> Array:
        return self.values(self.call(self.functions.fun, x, rows), x)
