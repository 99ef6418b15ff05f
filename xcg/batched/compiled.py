"""A batch's objective under JAX, which compiles anew for each count of rows. So there are few."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from xcg.batched.objective import RowObjective, rows_of
from xcg.objective.staged import CompiledObjective, staged_with
from xcg.settings import TRACED_BATCH, Call
from xcg_backends.edge import Array
from xcg_backends.edge.layout import is_traced
from xcg_backends.jax.staging import TRACING_ERRORS

SHRINKING, MOST_SIZES = 12, 3
PATIENCE = 24  # passes that would have fitted a smaller size, before that is worth compiling


class CompiledRows(RowObjective):
    """A member keeps its row until the size changes. One that has ended stays at its last point."""

    def __init__(self, edge: Any, call: Call, data: tuple[Array, ...]) -> None:
        super().__init__(edge, call, data)
        self._sizes_left, self._waited = MOST_SIZES, 0
        self._row_of = np.empty(self.members, int)
        self._seat(np.arange(self.members))
        self._points = np.empty((self.members, edge.size // self.members), edge.dtype)

    def __call__(self, trials: Array, numbers: Array) -> tuple[Array, Array]:
        smaller = len(self._seated) // SHRINKING
        self._waited += len(numbers) <= smaller
        if self._waited > PATIENCE and self._sizes_left:
            self._seat(np.resize(numbers, smaller))
            self._points = np.resize(trials, (smaller, trials.shape[1]))
        rows = self._row_of[numbers]
        self._points[rows] = trials
        if self._compiled is None:
            values, gradients = super().__call__(self._points.copy(), self._seated)
        else:
            values, gradients, _ = self._compiled.evaluate(lambda: self._points)
            self.value_bits = 8 * values.itemsize
        return values.take(rows, axis=0), gradients.take(rows, axis=0)

    def _seat(self, numbers: Array) -> None:
        """An objective that JAX cannot trace runs as it is, if it brings its own gradient."""
        edge: Any = self.edge
        is_whole = len(numbers) == self.members
        data = self.data if is_whole else tuple(rows_of(array, numbers) for array in self.data)
        point = jax.ShapeDtypeStruct((len(numbers), edge.size // self.members), edge.dtype)
        try:
            staged = staged_with(functools.partial(self._traced, data), self.args, point)
        except TRACING_ERRORS:
            if self.functions.jac is None:
                raise
            staged = None
        if staged is not None and is_traced(staged.captured):
            raise TypeError(TRACED_BATCH)
        self._compiled = None if staged is None else CompiledObjective(staged, edge.lend)
        self._row_of[numbers] = np.arange(len(numbers))
        self._seated, self._sizes_left, self._waited = numbers, self._sizes_left - 1, 0

    def _traced(self, data: tuple[Array, ...], args: tuple[Any, ...], point: Array) -> Any:
        x, given = point.reshape(len(point), *self.shape), (*map(jnp.asarray, data), *args)
        if self.functions.jac is None:
            fun = self.functions.fun
            values, pull_back = jax.vjp(lambda x: self.values(self.call(fun, x, given), x), x)
            (gradients,) = pull_back(jnp.ones_like(values))
        else:
            values, gradients = self.evaluate(x, given)
        return values.reshape(-1, 1), (gradients.reshape(point.shape),), None
