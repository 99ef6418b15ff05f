"""What a batch's loop asks of its members, however they are stored."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from xcg.algorithm.iteration.reports import Termination
from xcg.algorithm.objective.differences import DifferenceRequest
from xcg.algorithm.status import Status
from xcg_backends.arrays import Array

TERMINATION_COLUMNS = len(Termination._fields)


class Members(ABC):
    xp: Any  # the library of `trials` and `table`
    ids: Array  # of the members that are to be evaluated, on the host and in no set order
    trials: Array  # a row for each of those, in memory that the objective may keep
    table: Array  # for every member that has ended: its `Termination`, x and gradient
    running: int

    @abstractmethod
    def advance(self, values: Array, gradients: Array) -> None:
        """Runs one pass. `ids` becomes a new array if any member is dropped.

        With finite differences, each row of `values` holds f and then a `DifferenceReport`.
        """

    @abstractmethod
    def request(self) -> DifferenceRequest:
        """What the trials need of finite differences. Each field is an array."""

    @abstractmethod
    def stop(self, reason: Status) -> None:
        """Ends the members that still run. An exception may have interrupted `advance` anywhere."""

    @abstractmethod
    def release(self) -> None:
        """Let go of threads and memory. Only `table` is left."""


def request_from(table: Array) -> DifferenceRequest:
    is_adaptive, tolerance, budget, negligible, is_value_only = np.ascontiguousarray(table.T)
    return DifferenceRequest(is_adaptive > 0, tolerance, budget, negligible, is_value_only > 0)
