"""What a batch's loop asks of its members, however they are stored."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from xcg.algorithm.iteration.reports import Ending
from xcg.algorithm.objective.differences import Request
from xcg.algorithm.status import Status
from xcg_backends.arrays import Array

ENDING_COLUMNS = len(Ending._fields)


class Members(ABC):
    xp: Any  # the library of `trials` and `table`
    numbers: Array  # of the members that are to be evaluated, on the host and in no set order
    trials: Array  # a row for each of those, in memory that the objective may keep
    table: Array  # for every member that has ended: its `Ending`, x and gradient
    running: int

    @abstractmethod
    def advance(self, values: Array, gradients: Array) -> None:
        """One pass. `numbers` becomes a new array if any member is dropped.

        With finite differences, each row of `values` goes on with the fields of an `Effort`.
        """

    @abstractmethod
    def request(self) -> Request:
        """What the trials need of finite differences. Each field is an array."""

    @abstractmethod
    def stop(self, reason: Status) -> None:
        """End those that still run. An exception may have cut `advance` short anywhere."""

    @abstractmethod
    def release(self) -> None:
        """Let go of threads and memory. Only `table` is left."""


def request_from(table: Array) -> Request:
    careful, *others = np.ascontiguousarray(table.T)
    return Request(careful > 0, *others)
