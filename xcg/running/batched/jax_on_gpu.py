"""A JAX batch whose state stays on the GPU. CuPy holds it, and DLPack shares the rows with JAX."""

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
    _indexed: tuple[Any, Any, Array] = None, None, None  # a cache of the last `_rows_of`

    def _rows_of(self, ids: Array) -> Array:
        if self._indexed[0] is not ids or self._indexed[1] is not self._padded_ids:
            self._indexed = ids, self._padded_ids, cupy.asarray(self._row_of[ids])
        return self._indexed[2]

    def _answer_for_padded_rows(self) -> tuple[Array, Array]:
        if self._compiled is None:  # JAX cannot trace the objective
            x = to_jax(self._points.copy()).reshape(-1, *self.shape)
            answer = self.evaluate(x, (*self._current_data, *self.args))
        else:
            values, (gradients,), _ = self._compiled.on_device(to_jax(self._points))
            answer = values, gradients
        self.value_bits = 8 * answer[0].dtype.itemsize
        values, gradients = (to_cupy(part).reshape(len(self._points), -1) for part in answer)
        return values, gradients

    def _warn_if_args_hold_rows(self, trials: Array, member_id: int) -> None:
        before = self.ids, self._current_data
        super()._warn_if_args_hold_rows(np.asarray(trials[:1].get()), member_id)
        self.ids, self._current_data = before
