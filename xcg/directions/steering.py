"""What the loop asks of a way to choose directions."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from xcg.directions.products import Products
from xcg_backends.base import Backend, Vector
from xcg_backends.records import record
from xcg_backends.scalars import Flag, Scalar


@record
class Course:
    """A direction d and what is known of it. gg and dd are in the preconditioner's metric."""

    d: Vector
    slope: Scalar
    dd: Scalar
    gg: Scalar
    theta: Scalar
    sound: Flag  # finite and clearly downhill; if not, d may hold anything
    memory: Any


class Steering(ABC):
    well_scaled: ClassVar[bool] = False  # whether a step of 1 is the one to try

    def new_memory(self, backend: Backend) -> Any:
        return None

    def forget(self, backend: Backend, memory: Any) -> Any:
        return memory

    @abstractmethod
    def turn(
        self, backend: Backend, course: Course, p: Products, g: Vector, z: Vector, z_prev: Vector
    ) -> Course:
        """The course after a step. z is the preconditioned gradient, or g itself."""
