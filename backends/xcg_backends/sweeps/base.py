"""What the solver asks of a backend: the two sweeps of a pass, a few rare ones, and a loop."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeVar

from xcg_backends.scalars import Count, Flag, Scalar
from xcg_backends.scalars.precision import Precision
from xcg_backends.scalars.small import Small
from xcg_backends.sweeps import (
    Array,
    BestPoint,
    Box,
    Measures,
    Storage,
    Survey,
    Trial,
    Update,
    Vector,
    Vectors,
)

T = TypeVar("T")
DOUBLE_DIAGONAL_UP_TO = 9_999  # unknowns; beyond, the diagonal is stored in float32


class Backend(ABC):
    """The sweeps for the unknowns of one solve. A sweep may overwrite the vectors it is given."""

    name: str
    size: int  # the number of real unknowns
    precision: Precision
    box: Box | None
    has_complex: bool
    small: Any  # the library of small arrays: NumPy or jax.numpy

    # Every pass

    @abstractmethod
    def trial_point(self, vectors: Vectors, step: Scalar) -> Vector:
        """x + step d, clipped to the box, in memory that the caller may keep or change."""

    def in_memory(self, gradient: Vector, trial: Trial) -> Vector:
        """The gradient, which a compiler must not work out again inside each sweep."""
        return gradient

    @abstractmethod
    def measure(
        self, vectors: Vectors, value: Array, gradient: Vector, z: Vector | None, trial: Trial
    ) -> Measures:
        """The first sweep. z is the scaled gradient after the user's preconditioner."""

    @abstractmethod
    def update(
        self, vectors: Vectors, gradient: Vector, z: Vector | None, update: Update
    ) -> Vectors:
        """The second sweep."""

    @abstractmethod
    def keep_best(
        self, vectors: Vectors, gradient: Vector, step: Scalar, best: BestPoint
    ) -> Vectors:
        """Store the best point, or let go of it. This comes before the update."""

    # Rare events and options

    @abstractmethod
    def start(self, x0: Vector, storage: Storage, preconditioned: bool) -> Vectors:
        """Vectors with x0 clipped to the box, and d = 0."""

    @abstractmethod
    def go_to_best(self, vectors: Vectors, condition: Flag) -> Vectors: ...

    @abstractmethod
    def restart(
        self, vectors: Vectors, z: Vector | None, scale: Scalar, largest: Scalar
    ) -> tuple[Vectors, Survey]:
        """Make d the steepest descent, and clear the stored pairs."""

    @abstractmethod
    def aim(self, vectors: Vectors, step: Scalar) -> Vectors:
        """Prepare the trial at this step, in place of any that the update prepared."""

    @abstractmethod
    def without_pairs(self, vectors: Vectors) -> Vectors:
        """The vectors for a method that goes on with `Storage.whole`."""

    @abstractmethod
    def norm(self, x: Vector, gradient: Vector, order: float) -> Scalar:
        """The norm of the projected gradient. A complex entry counts by its modulus."""

    @abstractmethod
    def largest_entries(self, vectors: Vectors) -> tuple[Scalar, Scalar]:
        """max |x| and max |d|."""

    @abstractmethod
    def scaled(self, scale: Scalar, vector: Vector) -> Vector:
        """A multiple of the vector, in new memory."""

    def copied(self, vector: Vector) -> Vector:
        return self.scaled(1.0, vector)

    def detached(self, vector: Vector) -> Vector:
        """The vector, or a copy if holding on to it would keep other vectors in memory."""
        return vector

    @abstractmethod
    def as_scalar(self, value: Array) -> Scalar:
        """The objective's value, without a sweep."""

    @abstractmethod
    def to_small(self, vector: Vector) -> Small:
        """A vector or a side of the box as one flat array among the scalars."""

    @abstractmethod
    def from_small(self, values: Small) -> Vector: ...

    def finish_interrupted(self, update: Update) -> bool:
        """Whether an interrupted update had begun to overwrite x. If so, it is now complete."""
        return False

    # Control flow

    @abstractmethod
    def loop(self, keep_going: Callable[[T], Flag], advance: Callable[[T], T], start: T) -> T: ...

    @abstractmethod
    def nested_loops(
        self,
        start: Callable[[], T],
        outer: Callable[[T], Flag],
        inner: Callable[[T], Flag],
        advance: Callable[[T], T],
        resume: Callable[[T], T],
    ) -> T:
        """While `outer` holds: `advance` while `inner` holds, then `resume` once."""

    @abstractmethod
    def branch(self, condition: Flag, action: Callable[[], T], otherwise: T) -> T:
        """`action()` if the condition holds. Unlike `where`, it skips the work when compiled."""

    def decided(self, decide: Callable[..., T], *arguments: Any) -> T:
        """`decide(*arguments)`, for a pure function of scalars. A compiler may keep it apart."""
        return decide(*arguments)

    @abstractmethod
    def new_log(self, capacity: int, width: int) -> Any: ...

    @abstractmethod
    def write_log(self, log: Any, condition: Flag, index: Count, entry: tuple[Scalar, ...]) -> Any:
        """If the condition holds, set row `index`, which is the last row or the next."""
