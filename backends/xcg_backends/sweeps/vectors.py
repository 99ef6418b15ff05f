"""All that a solve stores of the size of x, and what the host asks of the sweeps that hold it."""

from typing import Any, Protocol

from xcg_backends.edge import Array
from xcg_backends.scalars.records import record
from xcg_backends.sweeps import Storage
from xcg_backends.sweeps.matrices import Matrices

DOUBLE_DIAGONAL_UP_TO = 9_999  # unknowns; beyond, the diagonal is stored in float32
ROWS = ("s_rows", "y_rows", "z_rows")


@record
class Vectors:
    """Gradients are stored unscaled and unmasked."""

    x: Array
    gradient: Array
    d: Array
    step: Any = None  # of the next trial, on the host
    inset: Any = 0.0  # how far the trials keep inside the bounds
    trial: Array = None  # x + step d itself, under JAX
    best_x: Array = None
    best_gradient: Array = None
    s_rows: Array = None
    y_rows: Array = None
    oldest: int | None = None  # where the rows begin, if they are a ring
    diagonal: Array = None  # D = sqrt(a / b), for running means a of s^2 and b of y^2
    curvature: Array = None  # b
    z: Array = None  # with a preconditioner M: M p
    z_rows: Array = None  # M Y
    matrices: Matrices | None = None


class HostSweeps(Protocol):
    """Beyond `Sweeps`, which the native ones offer only to a tape."""

    @property
    def name(self) -> str: ...

    def trial_point(self) -> Array:
        """x + step d, clipped to the box, in memory that the caller may keep or change."""

    def receive(self, value: Array, gradient: Array) -> None:
        """f and g at the trial, for the next pass. The gradient stays the caller's."""

    def point(self, at_best: bool, is_last: bool = False) -> tuple[Array, Array]:
        """x and its gradient, for the caller to keep. After the last, the sweeps are of no use."""

    def store(self, storage: Storage) -> None:
        """Go over to this storage. The stored pairs are lost."""

    def contents(self) -> Vectors:
        """Views, which the next sweep may overwrite. The rows are lists, with the oldest first."""

    def restore(self, new: Vectors) -> None:
        """Take copies of such contents, which must fit the storage. Old rows may be missing."""

    def checkpoint(self) -> Any: ...

    def roll_back(self, checkpoint: Any) -> bool:
        """Undo a stage that was cut short. False if d or the memory may be half written."""

    def rest(self) -> None:
        """Let go of threads, until the next sweep."""
