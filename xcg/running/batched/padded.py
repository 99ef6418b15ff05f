"""JAX compiles anew for each count of rows. So an objective that uses it is given few counts."""

from typing import Any

import array_api_compat
import numpy as np

from xcg.call.settings import Call
from xcg.running.batched.objective import RowObjective, rows_of
from xcg_backends.arrays import Array
from xcg_backends.arrays.host import HostEdge

SHRINKING, MOST_SIZES = 12, 3
PATIENCE = 24  # passes that would have fitted a smaller size, before that is worth compiling


class PaddedRows(RowObjective):
    """A member keeps its row until the size changes. One that has ended stays at its last point.

    With a NumPy x0, padding begins if the data or the first answer shows that JAX is at work.
    """

    def __init__(self, edge: HostEdge, call: Call, data: tuple[Array, ...]) -> None:
        super().__init__(edge, call, data)
        self._uses_jax = edge.layout.is_jax or any(map(array_api_compat.is_jax_array, data))
        self._sizes_left, self._waited = MOST_SIZES, 0
        self._row_of = np.arange(self.members)
        self._points: Array = None
        self._seat(np.arange(self.members))

    def _answer(self, trials: Array, numbers: Array, is_pass: bool = True) -> tuple[Array, Array]:
        if self._points is None:
            self._points = trials.copy()
        if not self._uses_jax:
            return super()._answer(trials, numbers)
        smaller = len(self._seated) // SHRINKING
        self._waited += is_pass and len(numbers) <= smaller
        if is_pass and self._waited > PATIENCE and self._sizes_left:
            self._seat(np.resize(numbers, smaller))
            self._points = rows_of(trials, np.resize(np.arange(len(trials)), smaller))
        rows = self._rows_of(numbers)
        self._points[rows] = trials
        values, gradients = self._answer_for_seats()
        return values[rows], None if gradients is None else gradients[rows]

    def _rows_of(self, numbers: Array) -> Array:
        return self._row_of[numbers]

    def _answer_for_seats(self) -> tuple[Array, Array]:
        return super()._answer(self._points.copy(), self._seated)

    def _seat(self, numbers: Array) -> None:
        self._row_of[numbers] = np.arange(len(numbers))
        self._seated, self._sizes_left, self._waited = numbers, self._sizes_left - 1, 0

    def values(self, answer: Any, x: Array) -> Array:
        self._uses_jax |= array_api_compat.is_jax_array(answer)
        return super().values(answer, x)
