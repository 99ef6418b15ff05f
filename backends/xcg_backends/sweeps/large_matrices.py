"""Matrices in any library of the array API, on its device, which are never copied in a step.

An update is only noted, and is written in place when the next step begins. By then the step that
made it has counted. So a step that Ctrl-C cuts short leaves the matrices as they were.
"""

from typing import Any

import numpy as np

from xcg_backends.arrays import Array
from xcg_backends.arrays.host import HostEdge
from xcg_backends.scalars import Flag, Scalar
from xcg_backends.scalars.records import map_leaves
from xcg_backends.sweeps.matrices import Matrices, Pair, Workspace

NUMPY_BLOCK, DEVICE_BLOCK = 2**15, 2**22  # entries that are updated at once


class Vector:
    """The standard lets an array meet Python's floats, but not NumPy's, which the scalars are."""

    def __init__(self, array: Array) -> None:
        self.array = array

    def __add__(self, other: "Vector") -> "Vector":
        return Vector(self.array + other.array)

    def __sub__(self, other: "Vector") -> "Vector":
        return Vector(self.array - other.array)

    def __neg__(self) -> "Vector":
        return Vector(-self.array)

    def __mul__(self, other: "Vector | Scalar") -> "Vector":
        return Vector(self.array * (other.array if isinstance(other, Vector) else float(other)))

    def __truediv__(self, other: "Vector") -> "Vector":
        return Vector(self.array / other.array)


class LargeMatrix:
    """It stands for multiple * array + columns @ rows."""

    def __init__(self, edge: HostEdge, array: Array, update: Any = None) -> None:
        self._edge, self._array, self._update = edge, array, update
        self._blocks: dict[int, Array] = {}  # each new block, and then None once it is written

    def times(self, vector: Vector) -> Vector:
        product = self._edge.product
        image = product(self._array, vector.array)
        if self._update is None:
            return Vector(image)
        multiple, columns, rows = self._update
        return Vector(image * multiple + product(columns, product(rows, vector.array)))

    def transposed_times(self, a: Vector, b: Vector) -> Pair:
        assert self._update is None
        both = self._edge.product(self._edge.xp.stack((a.array, b.array)), self._array)
        return Vector(both[0, :]), Vector(both[1, :])

    def plus(self, *pairs: Pair, multiple: Scalar = 1.0) -> "LargeMatrix":
        assert self._update is None
        columns, rows = (self._edge.xp.stack([pair[k].array for pair in pairs]) for k in (0, 1))
        return LargeMatrix(self._edge, self._array, (float(multiple), columns.T, rows))

    def written(self) -> Array:
        """An exception or a signal handler may come anywhere in this, and call it again."""
        if (update := self._update) is not None:
            multiple, columns, rows = update
            size = rows.shape[1]
            height = max((NUMPY_BLOCK if self._edge.xp is np else DEVICE_BLOCK) // size, 1)
            for first in range(0, size, height):
                block = slice(first, min(first + height, size)), slice(None)
                if first not in self._blocks:
                    new = self._edge.product(columns[block], rows)
                    new += self._array[block] if multiple == 1 else self._array[block] * multiple
                    self._blocks.setdefault(first, new)
                if (new := self._blocks[first]) is not None:
                    self._array[block] = new
                    self._blocks[first] = None
            self._update = None
        return self._array


def as_large(edge: HostEdge, m: Matrices) -> Matrices:
    matrices = map_leaves(lambda array: LargeMatrix(edge, array), (m.symmetric, m.projector))
    return Matrices(*matrices, Vector(m.s), Vector(m.y))


def as_arrays(m: Matrices) -> Matrices:
    return Matrices(
        *map_leaves(LargeMatrix.written, (m.symmetric, m.projector)), m.s.array, m.y.array
    )


class LargeWorkspace(Workspace):
    def __init__(
        self, edge: HostEdge, count: int, kept: Matrices | None, vectors: list[Array]
    ) -> None:
        """There are none `kept` before the first step."""
        self._edge, self._count, self.kept, self.direction = edge, count, kept, None
        widest = float if edge.xp is np else edge.layout.widest_float
        self.g, self.y, self.d, self.diagonal = (Vector(edge.xp.astype(v, widest)) for v in vectors)

    def matrices(self, restarts: Flag, diagonal: Vector) -> Matrices:
        if self.kept is not None and not restarts:
            return as_large(self._edge, as_arrays(self.kept))
        xp, size = self._edge.xp, self._edge.size

        def identity() -> Array:
            return xp.eye(size, dtype=diagonal.array.dtype, device=self._edge.device)

        symmetric, zeros = identity(), xp.zeros_like(diagonal.array)
        symmetric *= diagonal.array
        new = Matrices(symmetric, identity() if self._count > 1 else None, zeros, zeros)
        return as_large(self._edge, new)

    def dots(self, *pairs: Pair) -> list[Scalar]:
        products = [self._edge.product(a.array, b.array) for a, b in pairs]
        return list(self._edge.read(self._edge.xp.stack(products)))

    def keep(self, matrices: Matrices, direction: Vector) -> Vector:
        self.kept, self.direction = matrices, direction.array
        return direction
