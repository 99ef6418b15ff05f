"""The unknowns as one flat array among the scalars, where finite differences move them."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import numpy as np

from xcg_backends.arrays import Array, Vector
from xcg_backends.arrays.host import HostEdge
from xcg_backends.scalars import Count, Flag, Scalar
from xcg_backends.scalars.precision import Precision
from xcg_backends.scalars.small import Small

T = TypeVar("T")
U = TypeVar("U")


class Coordinates(Protocol):
    small: Any  # NumPy, or jax.numpy
    size: int
    precision: Precision

    def as_scalar(self, value: Array) -> Scalar: ...

    def to_small(self, vector: Vector) -> Small:
        """Of a vector, or of a side of the box."""

    def from_small(self, values: Small) -> Vector: ...

    def loop(self, keep_going: Callable[[T], Flag], advance: Callable[[T], T], start: T) -> T: ...

    def for_each(self, advance: Callable[[Count, T], T], start: T) -> T:
        """A loop over the unknowns."""

    def only_if(self, flag: Flag, action: Callable[[T, U], T], value: T, given: U) -> T:
        """As `when`, but a needless action is never run."""


class HostCoordinates:
    small: Any = np

    def __init__(self, edge: HostEdge) -> None:
        self._edge, self.size, self.precision = edge, edge.size, edge.precision
        self.as_scalar, self.from_small = edge.as_scalar, edge.from_small

    def to_small(self, vector: Array) -> Small:
        return self._edge.read(self._edge.xp.broadcast_to(vector, (self.size,)))

    def loop(self, keep_going: Callable[[T], Flag], advance: Callable[[T], T], start: T) -> T:
        while keep_going(start):
            start = advance(start)
        return start

    def for_each(self, advance: Callable[[Count, T], T], start: T) -> T:
        for index in range(self.size):
            start = advance(index, start)
        return start

    def only_if(self, flag: Flag, action: Callable[[T, U], T], value: T, given: U) -> T:
        return action(value, given) if flag else value
