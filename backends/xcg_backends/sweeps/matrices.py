"""The interface of a dense quasi-Newton formula. The formulas are in `xcg/algorithm/directions/`.

Each backend's matrix has the methods of `PlainMatrix`, and its vectors add, subtract, multiply and
divide by entry. A scalar factor goes on the right.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeAlias

from xcg_backends.arrays import Array
from xcg_backends.scalars import Flag, Scalar, library_of, where
from xcg_backends.scalars.records import map_leaves, record, restore_fields
from xcg_backends.scalars.small import dot, matvec, plus_outer

Pair: TypeAlias = tuple[Array, Array]


@record
class Matrices:
    """What a formula keeps from one step to the next."""

    symmetric: Any
    projector: Any  # a second matrix, or None
    s: Array  # two vectors, for the last pair
    y: Array

    def __setstate__(self, state: Any) -> None:
        """Old pickles of `hess_inv` hold one of these."""
        restore_fields(self, state, {"known": "symmetric", "unknown": "projector"})


class Workspace(ABC):
    """For one step. g, y and d are as `sweeps` defines them; `diagonal` is D, or else ones."""

    g: Array
    y: Array
    d: Array
    diagonal: Array

    @abstractmethod
    def matrices(self, restarts: Flag, diagonal: Array) -> Matrices:
        """The stored matrices; or if `restarts`, this diagonal, the identity and zero vectors."""

    @abstractmethod
    def dots(self, *pairs: Pair) -> list[Scalar]: ...

    @abstractmethod
    def keep(self, matrices: Matrices, direction: Array) -> Array:
        """Stores the matrices, and the direction for the update sweep. Returns the direction."""


@record
class DenseStep:
    """What a formula finds."""

    slope: Scalar  # of the new direction
    dd: Scalar
    theta: Scalar
    sy: Scalar  # of the pair that the matrices took in


Formula: TypeAlias = Callable[[Workspace, Any], DenseStep]


def new_matrices(xp: Any, count: int, diagonal: Array) -> Matrices:
    eye, zeros = xp.eye(len(diagonal)), xp.zeros(len(diagonal))
    return Matrices(eye * diagonal, eye if count > 1 else None, zeros, zeros)


class PlainMatrix:
    """A NumPy array of numbers or of a tape's symbols, or one that JAX traces. It never changes."""

    def __init__(self, array: Array) -> None:
        self.array = array

    def times(self, vector: Array) -> Array:
        return matvec(self.array, vector)

    def transposed_times(self, a: Array, b: Array) -> Pair:
        return matvec(self.array.T, a), matvec(self.array.T, b)

    def plus(self, *pairs: Pair, multiple: Scalar = 1.0) -> "PlainMatrix":
        """A multiple of this matrix plus each pair's outer product, to take its place."""
        is_one = type(multiple) is float and multiple == 1
        return PlainMatrix(plus_outer(self.array if is_one else self.array * multiple, *pairs))


class PlainWorkspace(Workspace):
    def __init__(
        self, kept: Matrices, vectors: list[Array], stored: Callable[[Array], Array]
    ) -> None:
        """`stored` stops XLA from recomputing the direction in each operation that reads it."""
        self.kept, self._stored = kept, stored
        self.direction: Array = None
        self.g, self.y, self.d, self.diagonal = vectors

    def matrices(self, restarts: Flag, diagonal: Array) -> Matrices:
        new = new_matrices(library_of(self.g), 1 + (self.kept.projector is not None), diagonal)
        m = where(restarts, new, self.kept)
        return Matrices(*map_leaves(PlainMatrix, (m.symmetric, m.projector)), m.s, m.y)

    def dots(self, *pairs: Pair) -> list[Scalar]:
        return [dot(a, b) for a, b in pairs]

    def keep(self, matrices: Matrices, direction: Array) -> Array:
        arrays = map_leaves(lambda m: m.array, (matrices.symmetric, matrices.projector))
        self.kept = Matrices(*arrays, matrices.s, matrices.y)
        self.direction = self._stored(direction)
        return self.direction
