"""How much memory the default method keeps."""

import numbers
from dataclasses import dataclass

from xcg.directions.full_memory import FullMemory
from xcg.directions.limited_memory import LimitedMemory
from xcg.directions.steering import Steering

FULL_UP_TO = 200  # unknowns
STORED_NUMBERS = 100_000  # in each of S and Y, where that leaves a choice
FEWEST_PAIRS, MOST_PAIRS = 3, 10


@dataclass(frozen=True)
class Auto:
    """The default: conjugate directions, preconditioned by BFGS.

    `memory` is the number of pairs of vectors to keep; None chooses by the size of x.
    """

    memory: int | None = None

    def __post_init__(self) -> None:
        if self.memory is None:
            return
        if not isinstance(self.memory, numbers.Integral) or self.memory < 1:
            raise ValueError(
                f"memory must be a whole number of pairs, at least 1, not {self.memory!r}; "
                "for none, use method='dk'"
            )

    def steering(self, size: int, matrix_allowed: bool) -> Steering:
        if self.memory is not None:
            return LimitedMemory(int(self.memory))
        if size <= FULL_UP_TO and matrix_allowed:
            return FullMemory()
        return LimitedMemory(min(max(STORED_NUMBERS // size, FEWEST_PAIRS), MOST_PAIRS))
