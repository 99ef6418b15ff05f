"""CuPy backends: one kernel for each vector update, and one for an evaluation's inner products."""

import contextlib
import math
from dataclasses import dataclass
from typing import Any

import cupy
import numpy as np

from xcg_backends.array_api import ArrayBackend, Stack, significant
from xcg_backends.base import Small, Term, Tree, Vector
from xcg_backends.cupy import kernels
from xcg_backends.layout import Layout, one_real_number
from xcg_backends.scalars import Scalar


class PlainCupyBackend(ArrayBackend):
    """The generic operations. CuPy works on the current device, whatever device x0 is on."""

    def on_device(self) -> contextlib.AbstractContextManager[Any]:
        return cupy.cuda.Device(self.layout.device.id)  # type: ignore[no-any-return]


@dataclass(frozen=True)
class Measured:
    """What the last `measure` found beyond what it was asked."""

    g: Vector
    previous_address: int
    change: tuple[Scalar, ...]
    largest: Scalar


class CupyBackend(PlainCupyBackend):
    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self._blocks = min(math.ceil(self.size / kernels.THREADS), kernels.MOST_BLOCKS)
        self._n = np.int64(self.size)
        self._last: Measured | None = None

    def _launch(self, name: str, *arguments: Any) -> None:
        kernel = kernels.raw_kernel(name, self.dtype.name)
        kernel((self._blocks,), (kernels.THREADS,), arguments)

    def pack(self, tree: Tree, what: str) -> Vector:
        return cupy.ascontiguousarray(super().pack(tree, what), self.dtype)  # kernels check nothing

    def combine(self, *terms: Term, reuse: bool = False) -> Vector:
        return self._sum(terms[0][1] if reuse else cupy.empty(self.size, self.dtype), terms)

    def _sum(self, out: Vector, terms: tuple[Term, ...]) -> Vector:
        pairs = [(self.dtype.type(weight), vector) for weight, vector in significant(terms)]
        return kernels.sum_kernel(len(pairs))(*(item for pair in pairs for item in pair), out)

    def measure(
        self, value: Any, gradient: Vector, scale: Scalar, previous: Vector, direction: Vector
    ) -> tuple[Scalar, Vector, Scalar, Scalar]:
        rides_along = (
            isinstance(value, cupy.ndarray)
            and one_real_number(value).dtype in (np.float32, np.float64)
            and value.device == self.layout.device
        )
        f, f_bytes = (value, value.itemsize) if rides_along else (gradient, 0)
        g = cupy.empty(self.size, self.dtype)
        out = cupy.empty(1 + kernels.MEASURES * self._blocks, np.float64)
        inputs = gradient, float(scale), previous, direction, f, np.int32(f_bytes), self._n
        self._launch("measure", *inputs, g, out)
        read = out.get()
        shares = read[1:].reshape(self._blocks, kernels.MEASURES)
        gg, gd, *change = shares[:, :-1].sum(axis=0)
        self._last = Measured(g, previous.data.ptr, tuple(change), shares[:, -1].max())
        return read[0] if rides_along else self.as_value(value), g, gg, gd

    def change(self, g: Vector, previous: Vector, gg: Scalar, pp: Scalar) -> tuple[Scalar, ...]:
        last = self._last
        if last is not None and last.g is g and last.previous_address == previous.data.ptr:
            return last.change
        return super().change(g, previous, gg, pp)

    def max_abs(self, vector: Vector) -> Scalar:
        if self._last is not None and self._last.g is vector:
            return self._last.largest
        return super().max_abs(vector)

    def dot(self, a: Vector, b: Vector) -> Scalar:
        return self._products(a[None, :], b)[0]

    def zero_rows(self, count: int, like: Vector) -> Stack:
        return Stack(cupy.empty((count, self.size), self.dtype))

    def _store(self, data: Any, index: int, terms: tuple[Term, ...]) -> None:
        self._sum(data[index], terms)

    def _products(self, rows: Any, vector: Vector) -> Any:
        out = cupy.empty((self._blocks, len(rows)), np.float64)
        self._launch("project", rows, np.int32(len(rows)), vector, self._n, out)
        return out.get().sum(axis=0)

    def mix(self, weights: Small, rows: Stack, extra: Term, scratch: Vector) -> Vector:
        weight, vector = extra
        inputs = cupy.asarray(weights), rows.data, np.int32(rows.used), float(weight), vector
        self._launch("mix", *inputs, self._n, scratch)
        return scratch
