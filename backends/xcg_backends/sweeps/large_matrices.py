"""Matrices in any library of the array API, on its device, which are never copied in a step.

An update is only noted, and is written in place when the next step begins. By then the step that
made it has counted. So a step that Ctrl-C cuts short leaves the matrices as they were.
"""

from typing import Any

import numpy as np

from xcg_backends.arrays import Array
from xcg_backends.arrays.host import HostAdapter
from xcg_backends.scalars import Flag, Scalar
from xcg_backends.scalars.records import map_leaves
from xcg_backends.sweeps.matrices import Matrices, Pair, Workspace

NUMPY_BLOCK, DEVICE_BLOCK = 2**15, 2**22  # entries that are updated at once


class Vector:
    """Converts NumPy's scalars to floats, since the array API allows only those in arithmetic."""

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

    def __init__(self, adapter: HostAdapter, array: Array, update: Any = None) -> None:
        self._adapter, self._array, self._update = adapter, array, update
        self._blocks: dict[int, Array] = {}  # each new block, and then None once it is written

    def times(self, vector: Vector) -> Vector:
        product = self._adapter.product
        image = product(self._array, vector.array)
        if self._update is None:
            return Vector(image)
        multiple, columns, rows = self._update
        return Vector(image * multiple + product(columns, product(rows, vector.array)))

    def transposed_times(self, a: Vector, b: Vector) -> Pair:
        assert self._update is None
        both = self._adapter.product(self._adapter.xp.stack((a.array, b.array)), self._array)
        return Vector(both[0, :]), Vector(both[1, :])

    def plus(self, *pairs: Pair, multiple: Scalar = 1.0) -> "LargeMatrix":
        assert self._update is None
        columns, rows = (self._adapter.xp.stack([pair[k].array for pair in pairs]) for k in (0, 1))
        return LargeMatrix(self._adapter, self._array, (float(multiple), columns.T, rows))

    def written(self) -> Array:
        """Applies the pending update in place. It is safe to interrupt, and to call again."""
        if (update := self._update) is not None:
            multiple, columns, rows = update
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
        return self._array


def as_large(adapter: HostAdapter, m: Matrices) -> Matrices:
    matrices = map_leaves(lambda array: LargeMatrix(adapter, array), (m.symmetric, m.projector))
    return Matrices(*matrices, Vector(m.s), Vector(m.y))


def as_arrays(m: Matrices) -> Matrices:
    return Matrices(
        *map_leaves(LargeMatrix.written, (m.symmetric, m.projector)), m.s.array, m.y.array
    )


class LargeWorkspace(Workspace):
    def __init__(
        self, adapter: HostAdapter, count: int, kept: Matrices | None, vectors: list[Array]
    ) -> None:
        """There are none `kept` before the first step."""
        self._adapter, self._count, self.kept, self.direction = adapter, count, kept, None
        widest = float if adapter.xp is np else adapter.layout.widest_float
        self.g, self.y, self.d, self.diagonal = (
            Vector(adapter.xp.astype(v, widest)) for v in vectors
        )

    def matrices(self, restarts: Flag, diagonal: Vector) -> Matrices:
        if self.kept is not None and not restarts:
            return as_large(self._adapter, as_arrays(self.kept))
        xp, size = self._adapter.xp, self._adapter.size

        def identity() -> Array:
            return xp.eye(size, dtype=diagonal.array.dtype, device=self._adapter.device)

        symmetric, zeros = identity(), xp.zeros_like(diagonal.array)
        symmetric *= diagonal.array
        new = Matrices(symmetric, identity() if self._count > 1 else None, zeros, zeros)
        return as_large(self._adapter, new)

    def dots(self, *pairs: Pair) -> list[Scalar]:
        products = [self._adapter.product(a.array, b.array) for a, b in pairs]
        return list(self._adapter.read(self._adapter.xp.stack(products)))

    def keep(self, matrices: Matrices, direction: Vector) -> Vector:
        self.kept, self.direction = matrices, direction.array
        return direction
