"""A dense formula, written down as operations on numbered vectors for `cpp/dense.hpp`."""

from enum import IntEnum
from typing import Any

import numpy as np

from xcg_backends.native.recorder import Recorder
from xcg_backends.scalars import Flag, Scalar
from xcg_backends.sweeps.matrices import Matrices, Pair, Workspace

# As in `cpp/kernels.hpp`.
G, Y, D, DIAGONAL, LAST_S, LAST_Y, DIRECTION, FIRST_SCRATCH, SLOTS = *range(8), 24


class Op(IntEnum):
    """Each is followed by these numbers."""

    COMBINE = 0  # result, count, and then a vector and a factor for each term
    TIMES = 1  # result, vector, vector
    OVER = 2  # the same
    DOT = 3  # vector, vector
    RESTART = 4  # flag, the new diagonal
    MULTIPLY = 5  # result, matrix, vector, multiple, count, and pairs to add to the matrix first
    TRANSPOSED = 6  # two results, matrix, two vectors


class Vector:
    """A sum of multiples of slots. It is worked out only when a product needs it."""

    def __init__(self, work: "RecordedWorkspace", terms: list[tuple[int, Any]]) -> None:
        self._work, self.terms = work, terms

    def __add__(self, other: "Vector") -> "Vector":
        return Vector(self._work, self.terms + other.terms)

    def __neg__(self) -> "Vector":
        return self * -1.0

    def __sub__(self, other: "Vector") -> "Vector":
        return self + -other

    def __mul__(self, other: Any) -> "Vector":
        if isinstance(other, Vector):
            return self._work.result_of(Op.TIMES, self.slot(), other.slot())
        return Vector(self._work, [(slot, factor * other) for slot, factor in self.terms])

    def __truediv__(self, other: "Vector") -> "Vector":
        return self._work.result_of(Op.OVER, self.slot(), other.slot())

    def slot(self) -> int:
        (_, factor), *others = self.terms
        if others or type(factor) is not float or factor != 1:
            self.terms = self._work.result_of(Op.COMBINE, *self.listed()).terms
        return self.terms[0][0]

    def listed(self) -> list[Any]:
        return [len(self.terms), *(number for term in self.terms for number in term)]


class Matrix:
    """An update waits for the next product, so that one sweep over the matrix does both."""

    def __init__(
        self, work: "RecordedWorkspace", number: int, multiple: Any = 1.0, pairs: Any = ()
    ) -> None:
        self._work, self._number, self._multiple, self.pairs = work, number, multiple, pairs

    def times(self, vector: Vector) -> Vector:
        slots = [side.slot() for pair in self.pairs for side in pair]
        given = self._number, vector.slot(), self._multiple, len(self.pairs), *slots
        image = self._work.result_of(Op.MULTIPLY, *given)
        self._multiple, self.pairs = 1.0, ()
        return image

    def transposed_times(self, a: Vector, b: Vector) -> Pair:
        assert not self.pairs
        slots, second = (a.slot(), b.slot()), self._work.new_vector()
        return self._work.result_of(Op.TRANSPOSED, second.slot(), self._number, *slots), second

    def plus(self, *pairs: Pair, multiple: Scalar = 1.0) -> "Matrix":
        assert not self.pairs
        return Matrix(self._work, self._number, multiple, pairs)


class RecordedWorkspace(Workspace):
    """The operations gather until the tape needs a number from them, and then make one call."""

    def __init__(self, recorder: Recorder, count: int) -> None:
        self._call, self._count = recorder.call, count
        self._code: list[Any] = []
        self._free = list(range(FIRST_SCRATCH, SLOTS))
        self.g, self.y, self.d, self.diagonal = map(self._in, (G, Y, D, DIAGONAL))

    def new_vector(self) -> Vector:
        return Vector(self, [(self._free.pop(0), 1.0)])

    def result_of(self, op: Op, *operands: Any) -> Vector:
        result = self.new_vector()
        self._code += op, result.slot(), *operands
        return result

    def matrices(self, restarts: Flag, diagonal: Vector) -> Matrices:
        slot = diagonal.slot()
        self._code += Op.RESTART, restarts, slot
        projector = Matrix(self, 1) if self._count > 1 else None
        return Matrices(Matrix(self, 0), projector, self._in(LAST_S), self._in(LAST_Y))

    def dots(self, *pairs: Pair) -> list[Scalar]:
        for a, b in pairs:
            slots = a.slot(), b.slot()
            self._code += Op.DOT, *slots
        code, self._code = np.array(self._code, object), []
        return list(self._call("dense", {"code": code}, {"dots": np.zeros(len(pairs))})["dots"])

    def keep(self, matrices: Matrices, direction: Vector) -> Vector:
        """A product with each new matrix must come before this, and a call of `dots` after it."""
        assert not any(m.pairs for m in (matrices.symmetric, matrices.projector) if m)
        matrices.s.slot(), matrices.y.slot()  # before the old ones are overwritten
        for slot, vector in ((DIRECTION, direction), (LAST_S, matrices.s), (LAST_Y, matrices.y)):
            self._code += Op.COMBINE, slot, *vector.listed()
        return self._in(DIRECTION)

    def _in(self, slot: int) -> Vector:
        return Vector(self, [(slot, 1.0)])
