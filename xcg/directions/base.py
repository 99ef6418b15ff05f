"""What the iteration asks of a way to choose directions."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from xcg.directions.products import Products
from xcg_backends.scalars import Flag, Scalar
from xcg_backends.scalars.records import record
from xcg_backends.sweeps import Measures, Storage, Weights


@record
class Proposal:
    """A new direction, as weights for the update sweep, and what is expected of it."""

    weights: Weights
    slope: Scalar
    dd: Scalar  # in the preconditioner's metric
    theta: Scalar
    descends: Flag  # finite and clearly downhill
    memory: Any


class Directions(ABC):
    is_quasi_newton: ClassVar[bool] = False  # if so, a step of 1 is the one to try

    @property
    def storage(self) -> Storage:
        return Storage()

    def new_memory(self, xp: Any) -> Any:
        """The memory after a restart. `xp` is NumPy, or jax.numpy in a compiled solve."""
        return None

    @abstractmethod
    def propose(
        self, memory: Any, p: Products, measures: Measures, use_diagonal: Flag, eps: float
    ) -> Proposal:
        """The direction after an accepted step. No argument is changed."""
