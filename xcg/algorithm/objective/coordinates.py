"""The unknowns as one flat array, in which finite differences move one entry at a time."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import numpy as np

from xcg_backends.arrays import Array, Vector
from xcg_backends.arrays.host import HostAdapter
from xcg_backends.scalars import Count, Flag, Scalar
from xcg_backends.scalars.precision import Precision
from xcg_backends.scalars.small import SmallArray

T = TypeVar("T")
U = TypeVar("U")


class Coordinates(Protocol):
    xp: Any = np  # or jax.numpy
    size: int
    precision: Precision

    def as_scalar(self, value: Array) -> Scalar: ...

    def from_coordinates(self, values: SmallArray) -> Vector: ...

    def to_coordinates(self, vector: Vector) -> SmallArray:
        """Converts a vector, or a side of the box."""

    def loop(self, keep_going: Callable[[T], Flag], advance: Callable[[T], T], start: T) -> T:
        while keep_going(start):
            start = advance(start)
        return start

    def for_each(self, advance: Callable[[Count, T], T], start: T) -> T:
        """A loop over the unknowns."""
        for index in range(self.size):
            start = advance(index, start)
        return start

    def only_if(self, flag: Flag, action: Callable[[T, U], T], value: T, given: U) -> T:
        """As `when`, but a needless action is never run."""
        return action(value, given) if flag else value


class HostCoordinates(Coordinates):
    def __init__(self, adapter: HostAdapter) -> None:
        self._adapter, self.size, self.precision = adapter, adapter.size, adapter.precision

    def as_scalar(self, value: Array) -> Scalar:
        return self._adapter.as_scalar(value)

    def from_coordinates(self, values: SmallArray) -> Array:
        return self._adapter.from_coordinates(values)

    def to_coordinates(self, vector: Array) -> SmallArray:
        return self._adapter.read(self._adapter.xp.broadcast_to(vector, (self.size,)))
