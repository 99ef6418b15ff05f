"""A batch's objective, traced and compiled by JAX."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from xcg.algorithm.objective.staged import CompiledObjective, StagedCall, staged_with
from xcg.call.settings import TRACED_BATCH
from xcg.running.batched.objective import rows_of
from xcg.running.batched.padded import PaddedRows
from xcg_backends.arrays import Array
from xcg_backends.arrays.host import SharedMemoryAdapter
from xcg_backends.arrays.layout import is_traced
from xcg_backends.jax.staging import TRACING_ERRORS

NARROWED = (
    "xcg: the objective needs data[{k}] as a JAX array, and JAX's 32-bit mode rounds away the "
    "differences within its rows; subtract their offset first, or turn on jax_enable_x64"
)


class CompiledRows(PaddedRows):
    def _answer_for_padded_rows(self) -> tuple[Array, Array]:
        if self._compiled is None:
            return super()._answer_for_padded_rows()
        values, gradients, _ = self._compiled.evaluate(lambda: self._points)
        self.value_bits = 8 * values.itemsize
        return values, gradients

    def _assign_rows(self, ids: Array) -> None:
        """An objective that JAX cannot trace runs as it is, if it needs no autodiff."""
        adapter = self.adapter
        assert isinstance(adapter, SharedMemoryAdapter)
        is_whole = len(ids) == self.members
        data = self.data if is_whole else tuple(rows_of(array, ids) for array in self.data)
        self.ids, self._current_data = ids, data
        point = jax.ShapeDtypeStruct((len(ids), adapter.size // self.members), adapter.dtype)
        try:
            staged = self._staged(data, point)
        except TRACING_ERRORS:
            if self.functions.jac is None:
                raise
            staged = None
        if staged is not None and is_traced(staged.captured):
            raise TypeError(TRACED_BATCH)
        self._compiled = None if staged is None else CompiledObjective(staged, adapter.wrap)
        super()._assign_rows(ids)

    def _staged(self, data: tuple[Array, ...], point: Any) -> StagedCall:
        """NumPy's data stays NumPy's where it can, as `args` does, since JAX may round it."""
        try:
            return staged_with(self._traced, (*data, *self.args), point)
        except (*TRACING_ERRORS, AttributeError, TypeError, ValueError):
            if not any(isinstance(array, np.ndarray) for array in data):
                raise
        converted = tuple(map(jnp.asarray, data))
        staged = staged_with(self._traced, (*converted, *self.args), point)
        for k, (given, array) in enumerate(zip(data, converted, strict=True)):
            if array.dtype != given.dtype and _loses_differences(given, np.asarray(array)):
                warnings.warn(NARROWED.format(k=k), RuntimeWarning, stacklevel=2)
        return staged

    def _traced(self, given: tuple[Any, ...], point: Array) -> Any:
        x = point.reshape(len(point), *self.shape)
        if self.functions.jac is None:
            fun = self.functions.fun
            values, pull_back = jax.vjp(lambda x: self.values(self.call(fun, x, given), x), x)
            (gradients,) = pull_back(jnp.ones_like(values))
        else:
            values, gradients = self.evaluate(x, given)
        flat = None if gradients is None else gradients.reshape(point.shape)
        return values.reshape(-1, 1), (flat,), None


def _loses_differences(exact: Array, rounded: Array) -> bool:
    axis = tuple(range(1, exact.ndim)) or None
    with np.errstate(all="ignore"):
        spread = abs(np.ptp(exact, axis=axis))
        return bool(np.any((abs(exact - rounded).max(axis=axis) > 1e-3 * spread) & (spread > 0)))
