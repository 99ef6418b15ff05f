"""Matrices that are never copied in a step. Their vectors are NumPy's, in float64.

An update is only noted, and is written in place when the next step begins. By then the step that
made it is committed. So a step that Ctrl-C cuts short leaves the matrices as they were.
"""

import copy
from typing import Any, Self

import numpy as np

from xcg_backends.arrays import Array
from xcg_backends.arrays.host import HostAdapter
from xcg_backends.scalars import Flag, Scalar
from xcg_backends.scalars.records import map_leaves
from xcg_backends.sweeps.matrices import Matrices, Pair, Workspace

NUMPY_BLOCK, DEVICE_BLOCK = 2**15, 2**22  # entries that are updated at once


class LargeMatrix:
    """It stands for multiple * array + columns @ rows."""

    def __init__(self, adapter: HostAdapter, array: Array) -> None:
        self._adapter, self._array = adapter, array
        self._update: Any = None
        self._blocks: dict[int, Array] = {}  # each new block, and then None once it is written

    def times(self, vector: Array) -> Array:
        if self._update is None:
            return self._image(vector)
        multiple, columns, rows = self._update
        return self._image(vector) * multiple + columns @ (rows @ vector)

    def _image(self, vector: Array) -> Array:
        return self._array @ vector

    def transposed_times(self, a: Array, b: Array) -> Pair:
        assert self._update is None
        of_a, of_b = np.stack((a, b)) @ self._array
        return of_a, of_b

    def plus(self, *pairs: Pair, multiple: Scalar = 1.0) -> Self:
        assert self._update is None
        new, (columns, rows) = copy.copy(self), map(np.stack, zip(*pairs, strict=True))
        new._update, new._blocks = (float(multiple), columns.T, rows), {}
        return new

    def written(self) -> Array:
        """Applies the pending update in place. It is safe to interrupt, and to call again."""
        if (update := self._update) is not None:
            self._write(*update)
        return self._array

    def _write(self, multiple: float, columns: Array, rows: Array) -> None:
        size = rows.shape[1]
        height = max((NUMPY_BLOCK if self._adapter.xp is np else DEVICE_BLOCK) // size, 1)
        for first in range(0, size, height):
            block = slice(first, min(first + height, size)), slice(None)
            if first not in self._blocks:
                new = self._adapter.product(columns[block], rows)
                new += self._array[block] if multiple == 1 else self._array[block] * multiple
                self._blocks.setdefault(first, new)
            if (new := self._blocks[first]) is not None:
                self._array[block] = new
                self._blocks[first] = None
        self._update = None


def as_large(adapter: HostAdapter, m: Matrices) -> Matrices:
    matrices = map_leaves(lambda array: LargeMatrix(adapter, array), (m.symmetric, m.projector))
    return Matrices(*matrices, m.s, m.y)


def as_arrays(m: Matrices) -> Matrices:
    return Matrices(*map_leaves(LargeMatrix.written, (m.symmetric, m.projector)), m.s, m.y)


class LargeWorkspace(Workspace):
    def __init__(
        self, adapter: HostAdapter, count: int, kept: Matrices | None, vectors: list[Array]
    ) -> None:
        """`kept` is None before the first step."""
        self._adapter, self._count, self.kept, self.direction = adapter, count, kept, None
        self.g, self.y, self.d, self.diagonal = (v.astype(float) for v in vectors)

    def matrices(self, restarts: Flag, diagonal: Array) -> Matrices:
        if self.kept is not None and not restarts:
            return as_large(self._adapter, as_arrays(self.kept))
        projector = np.eye(len(diagonal)) if self._count > 1 else None
        zeros = np.zeros_like(diagonal)
        return as_large(self._adapter, Matrices(np.diag(diagonal), projector, zeros, zeros))

    def dots(self, *pairs: Pair) -> list[Scalar]:
        return [a @ b for a, b in pairs]

    def keep(self, matrices: Matrices, direction: Array) -> Array:
        self.kept, self.direction = matrices, direction
        return direction
