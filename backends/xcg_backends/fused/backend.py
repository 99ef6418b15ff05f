"""NumPy arrays, with Numba's kernels for the sweeps of the hot pass."""

import math
from typing import Any

import numpy as np

from xcg_backends.edge import HostEdge
from xcg_backends.fused import kernels
from xcg_backends.fused.threads import Team
from xcg_backends.kernel_backend import KernelBackend, pair_count
from xcg_backends.numpy import NumpyBackend
from xcg_backends.scalars import Scalar
from xcg_backends.small import Small
from xcg_backends.sweeps import Array, Box, Survey, Trial, Update, Vectors

LEAST_SHARE = 25_000  # entries for a thread; waking one for fewer does not pay


class FusedBackend(KernelBackend, NumpyBackend):
    def __init__(self, edge: HostEdge, box: Box | None = None) -> None:
        super().__init__(edge, box)
        self._chunks = math.ceil(self.size / kernels.CHUNK)
        self._team = Team(self._chunks, min(self._chunks, self.size // LEAST_SHARE))
        self.name = f"Numba, {self._team.size} thread{'s' * (self._team.size > 1)}"
        self._number = edge.dtype.type
        bits = np.dtype(f"i{edge.dtype.itemsize}")
        self._magnitude = np.array([np.iinfo(bits).max], bits)  # all bits but the sign
        self._bounds = (None, None) if box is None else (_tiled(box.lower), _tiled(box.upper))
        self._used = 0  # rows that have been written; they fill in order
        self._last_turn: tuple[Update, tuple[Any, ...]] | None = None

    def trial_point(self, vectors: Vectors, step: Scalar) -> Array:
        if vectors.trial is not None:
            return super().trial_point(vectors, step)
        trial = self.buffers.empty()
        self._team.run(kernels.aim, vectors.x, vectors.d, *self._bounds, self._number(step), trial)
        return trial

    def restart(
        self, vectors: Vectors, z: Array, scale: Scalar, largest: Scalar
    ) -> tuple[Vectors, Survey]:
        self._used = 0
        return super().restart(vectors, z, scale, largest)

    def finish_interrupted(self, update: Update) -> bool:
        self._team.close()
        if self._last_turn is None or self._last_turn[0] is not update:
            return False
        if arguments := self._last_turn[1]:
            kernels.turn(0, self._chunks, *arguments)
        return True

    def close(self) -> None:
        self._team.close()

    def _inputs(self, v: Vectors, gradient: Array) -> tuple[Any, ...]:
        rows = v.s_rows, v.y_rows, self._used
        return (
            np.ascontiguousarray(gradient),
            v.gradient,
            v.x,
            v.d,
            *self._bounds,
            *rows,
            v.diagonal,
        )

    def _measure(
        self, vectors: Vectors, value: Array, gradient: Array, trial: Trial
    ) -> tuple[Scalar, Small]:
        size_count = 1 + (self.box is not None)
        sums = np.zeros((self._chunks, self.result_count(vectors) - size_count))
        sizes = np.zeros((self._chunks, size_count), self._magnitude.dtype)
        ones = np.ones(
            kernels.TILE, (vectors.x if vectors.diagonal is None else vectors.diagonal).dtype
        )
        self._team.run(
            kernels.measure, *self._inputs(vectors, gradient), self._number(trial.step),
            self._number(trial.scale), bool(trial.use_diagonal), ones, self._magnitude, sums, sizes,
        )  # fmt: skip
        return self.edge.as_scalar(value), np.hstack((sums, sizes.view(self.edge.dtype)))

    def _turn(self, vectors: Vectors, gradient: Array, numbers: Small, update: Update) -> Array:
        trial, done = self.buffers.empty(), np.zeros(math.ceil(self.size / kernels.TILE), bool)
        rest = vectors.curvature, numbers.astype(self.edge.dtype), trial, done
        arguments = *self._inputs(vectors, gradient), *rest
        self._last_turn = update, arguments
        self._team.run(kernels.turn, *arguments)
        self._last_turn = update, ()
        self._used = min(self._used + 1, pair_count(vectors))
        return trial


def _tiled(bound: Array) -> Array:
    return (
        np.require(bound, requirements=["C", "W"]) if bound.ndim else np.full(kernels.TILE, bound)
    )
