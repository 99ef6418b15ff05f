"""A JAX batch whose members stay on their GPU. CuPy holds them, and DLPack lends the rows."""

from typing import Any

import cupy
import jax
import numpy as np

from xcg.running.batched.compiled import CompiledRows
from xcg_backends.arrays import Array


def to_jax(array: Array) -> Array:
    return jax.dlpack.from_dlpack(array)


def to_cupy(array: Array) -> Array:
    return cupy.from_dlpack(array)


class RowsOnGpu(CompiledRows):
    _indexed: tuple[Any, Any, Array] = None, None, None  # members, their seating, and their rows

    def _rows_of(self, numbers: Array) -> Array:
        if self._indexed[0] is not numbers or self._indexed[1] is not self._seated:
            self._indexed = numbers, self._seated, cupy.asarray(self._row_of[numbers])
        return self._indexed[2]

    def _answer_for_seats(self) -> tuple[Array, Array]:
        if self._compiled is None:  # JAX cannot trace the objective
            answer = self.evaluate(self._lent(), (*self._data_now, *self.args))
        else:
            values, (gradients,), _ = self._compiled.on_device(to_jax(self._points))
            answer = values, gradients
        self.value_bits = 8 * answer[0].dtype.itemsize
        values, gradients = (to_cupy(part).reshape(len(self._points), -1) for part in answer)
        return values, gradients

    def _lent(self) -> Array:
        return to_jax(self._points.copy()).reshape(-1, *self.shape)

    def _warn_if_rows_go_by_place(self, trials: Array, number: int) -> None:
        seats = self.numbers, self._data_now
        super()._warn_if_rows_go_by_place(np.asarray(trials[:1].get()), number)
        self.numbers, self._data_now = seats
