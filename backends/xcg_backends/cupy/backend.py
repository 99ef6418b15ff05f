"""CuPy arrays: a pass is two launches and one read."""

import math
from typing import Any

import cupy
import numpy as np

from xcg_backends.cupy import kernels
from xcg_backends.edge.host import HostEdge
from xcg_backends.scalars import Scalar
from xcg_backends.scalars.small import Small
from xcg_backends.sweeps import Array, Box, Trial, Update, Vectors
from xcg_backends.sweeps.kernel_backend import KernelBackend, pair_count


class CupyBackend(KernelBackend):
    name = "CUDA kernels"

    def __init__(self, edge: HostEdge, box: Box | None = None) -> None:
        super().__init__(edge, box)
        self._grid = min(math.ceil(self.size / kernels.THREADS), kernels.MOST_BLOCKS)
        self._n = np.int64(self.size)
        self._launched = cupy.zeros(1, np.int64)  # also stands in for arrays that are not read
        self._last_turn: tuple[Update | None, int] = None, 0
        self._bounds: list[Any] = [self._launched, np.int32(0)] * 2
        if box is not None:
            for k, side in ((0, box.lower), (2, box.upper)):
                self._bounds[k : k + 2] = cupy.ascontiguousarray(side), np.int32(side.ndim)

    def trial_point(self, vectors: Vectors, step: Scalar) -> Array:
        if vectors.trial is not None:
            return super().trial_point(vectors, step)
        trial = cupy.empty_like(vectors.x)
        self._launch(
            "aim", vectors, vectors.x, vectors.d, *self._bounds, self._n, float(step), trial
        )
        return trial

    def finish_interrupted(self, update: Update) -> bool:
        last, serial = self._last_turn
        return last is update and int(self._launched[0]) == serial

    def _launch(self, name: str, v: Vectors, *arguments: Any) -> None:
        diagonal = None if v.diagonal is None else v.diagonal.dtype.name
        variant = kernels.Variant(v.x.dtype.name, diagonal, pair_count(v), self.box is not None)
        kernels.raw_kernel(name, variant)((self._grid,), (kernels.THREADS,), arguments)

    def _inputs(self, v: Vectors, gradient: Array) -> tuple[Any, ...]:
        optional = (self._launched if a is None else a for a in (v.s_rows, v.y_rows, v.diagonal))
        gradient = cupy.ascontiguousarray(gradient, v.x.dtype)  # kernels check nothing
        return gradient, v.gradient, v.x, v.d, *self._bounds, *optional, self._n

    def _measure(
        self, vectors: Vectors, value: Array, gradient: Array, trial: Trial
    ) -> tuple[Scalar, Small]:
        rides_along = self.edge.is_on_device(value)
        f, f_bytes = (value, value.itemsize) if rides_along else (self._launched, 0)
        out = cupy.empty(1 + self.result_count(vectors) * self._grid, np.float64)
        self._launch(
            "measure", vectors, *self._inputs(vectors, gradient), float(trial.step),
            float(trial.scale), np.int32(trial.use_diagonal), f, np.int32(f_bytes), out,
        )  # fmt: skip
        read = out.get()
        return read[0] if rides_along else self.edge.as_scalar(value), read[1:].reshape(
            self._grid, -1
        )

    def _turn(self, vectors: Vectors, gradient: Array, numbers: Small, update: Update) -> Array:
        trial, serial = cupy.empty_like(vectors.x), self._last_turn[1] + 1
        by_value = np.append(numbers, 0).view([("numbers", float, len(numbers) + 1)])
        curvature = self._launched if vectors.curvature is None else vectors.curvature
        self._last_turn = update, serial
        self._launch(
            "turn", vectors, *self._inputs(vectors, gradient), curvature, by_value, trial,
            np.int64(serial), self._launched,
        )  # fmt: skip
        return trial
