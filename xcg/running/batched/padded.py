"""Pads a batch to one of a few sizes, since JAX compiles again for each number of rows."""

from typing import Any

import array_api_compat
import numpy as np

from xcg.call.settings import Call
from xcg.running.batched.objective import RowObjective, rows_of
from xcg_backends.arrays import Array
from xcg_backends.arrays.host import HostAdapter

SIZE_RATIO, MAX_SIZES = 12, 3
PASSES_PER_COMPILE = 24  # a smaller size is compiled once it would have served so many


class PaddedRows(RowObjective):
    """A member keeps its row until the size changes. One that has ended stays at its last point.

    With a NumPy x0, padding begins if the data or the first answer shows that JAX is at work.
    """

    def __init__(self, adapter: HostAdapter, call: Call, data: tuple[Array, ...]) -> None:
        super().__init__(adapter, call, data)
        self._uses_jax = adapter.layout.is_jax or any(map(array_api_compat.is_jax_array, data))
        self._sizes_left, self._waited = MAX_SIZES, 0
        self._row_of = np.arange(self.members)
        self._points: Array = None
        self._assign_rows(np.arange(self.members))

    def _answer(self, trials: Array, ids: Array, is_pass: bool = True) -> tuple[Array, Array]:
        if self._points is None:
            self._points = trials.copy()
        if not self._uses_jax:
            return super()._answer(trials, ids)
        smaller = len(self._padded_ids) // SIZE_RATIO
        self._waited += is_pass and len(ids) <= smaller
        if is_pass and self._waited > PASSES_PER_COMPILE and self._sizes_left:
            self._assign_rows(np.resize(ids, smaller))
            self._points = rows_of(trials, np.resize(np.arange(len(trials)), smaller))
        rows = self._rows_of(ids)
        self._points[rows] = trials
        values, gradients = self._answer_for_padded_rows()
        return values[rows], None if gradients is None else gradients[rows]

    def _rows_of(self, ids: Array) -> Array:
        return self._row_of[ids]

    def _answer_for_padded_rows(self) -> tuple[Array, Array]:
        return super()._answer(self._points.copy(), self._padded_ids)

    def _assign_rows(self, ids: Array) -> None:
        self._row_of[ids] = np.arange(len(ids))
        self._padded_ids, self._sizes_left, self._waited = ids, self._sizes_left - 1, 0

    def values(self, answer: Any, x: Array) -> Array:
        self._uses_jax |= array_api_compat.is_jax_array(answer)
        return super().values(answer, x)
