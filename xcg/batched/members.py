"""What a batch's loop asks of its members, however they are stored."""

from abc import ABC, abstractmethod
from typing import Any

from xcg.iteration.outcome import Ending
from xcg.status import Status
from xcg_backends.edge import Array

ENDING_COLUMNS = len(Ending._fields)


class Members(ABC):
    xp: Any  # the library of `trials` and `table`
    numbers: Array  # of the members that are to be evaluated, on the host and in no set order
    trials: Array  # a row for each of those, in memory that the objective may keep
    table: Array  # for every member that has ended: its `Ending`, x and gradient
    running: int

    @abstractmethod
    def advance(self, values: Array, gradients: Array) -> None:
        """One pass. `numbers` becomes a new array if any member is dropped."""

    @abstractmethod
    def stop(self, reason: Status) -> None:
        """End those that still run. An exception may have cut `advance` short anywhere."""

    @abstractmethod
    def release(self) -> None:
        """Let go of threads and memory. Only `table` is left."""
