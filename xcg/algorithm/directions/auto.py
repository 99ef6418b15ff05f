"""The default method: how much memory it keeps, and when."""

import dataclasses
import functools
import numbers
from dataclasses import dataclass
from typing import NamedTuple

from xcg.algorithm.directions.base import Directions
from xcg.algorithm.directions.full_memory import FullMemory
from xcg.algorithm.directions.limited_memory import LimitedMemory
from xcg_backends.sweeps import Storage

MATRIX_AT_ONCE = 200  # unknowns
MATRIX_AT_MOST = 2000
MATRIX_PRICE = 1000  # entries of the matrix that an iteration with pairs pays for
STORED_NUMBERS = 50_000  # in each of S and Y, where that leaves a choice
FEWEST_PAIRS, MOST_PAIRS = 3, 10
NARROW_FROM = 20_000  # unknowns; from here the pairs outgrow the cache, so float32 saves time
LONG_MEMORY = 20  # pairs; so many are for a hard problem, where dropping them would empty it

# For many unknowns, once f has proved far from quadratic.
SHORT_SOLVE = 20  # iterations
MISFITS = 4
GROWN_NUMBERS, GROWN_PAIRS = 5_000_000, 8
THETA_GROWTH = 1.3
GROWN_WARINESS = 3.0


class Schedule(NamedTuple):
    """The directions to begin with, and any that take over if the solve goes on long enough."""

    first: Directions
    later: Directions | None = None
    switch_at: int = 0  # iterations, at the least

    @property
    def needs_matrix(self) -> bool:
        return (self.later or self.first).storage.matrices > 0

    def works_on_host(self, size: int) -> bool:
        """For a small matrix, one launch on a GPU takes longer than all the work."""
        return self.needs_matrix and size <= MATRIX_AT_MOST

    def holding(self, storage: Storage, has_handed_over: bool) -> "Schedule":
        """For a saved solve, which goes on with what it stores, whatever `auto` now chooses."""
        if storage.matrices == 2:
            return Schedule(FullMemory(storage))
        own = Schedule(self.later or self.first) if has_handed_over else self
        if own.first.storage == storage:
            return own
        pairs = own.first if isinstance(own.first, LimitedMemory) else LimitedMemory(storage)
        return own._replace(first=dataclasses.replace(pairs, storage=storage))


@dataclass(frozen=True)
class Auto:
    """The default: BFGS on conjugate pairs, from a learned scale for each unknown.

    `memory` is the number of pairs of vectors to use; None chooses by the size of x.
    `learn_scales=False` gives every unknown the same scale. `bold=True` takes longer steps in
    the directions that the pairs have not explored, which suits a network with a long memory.
    """

    memory: int | None = None
    learn_scales: bool = True
    bold: bool = False

    def __post_init__(self) -> None:
        for name in ("learn_scales", "bold"):
            if (value := getattr(self, name)) not in (True, False):
                raise ValueError(f"{name} must be True or False, not {value!r}")
        if self.bold and self.memory is None:
            raise ValueError("bold=True is for a given number of pairs; pass memory=50, say")
        if self.memory is None:
            return
        if not isinstance(self.memory, numbers.Integral) or self.memory < 1:
            raise ValueError(
                f"memory must be a whole number of pairs, at least 1, not {self.memory!r}; "
                "for none, use method='dk'"
            )

    def schedule(
        self, size: int, preconditioned: bool, keeps_to_pairs: bool, grows: bool, bits: int
    ) -> Schedule:
        diagonal = bool(self.learn_scales) and not preconditioned
        matrices = not (preconditioned or keeps_to_pairs)
        narrow = bits == 64 and size >= NARROW_FROM and not preconditioned
        return _schedule(size, self.memory, diagonal, matrices, grows, bool(self.bold), narrow)


@functools.lru_cache(maxsize=256)
def _schedule(
    size: int,
    memory: int | None,
    diagonal: bool,
    matrices: bool,
    grows: bool,
    is_bold: bool,
    narrow: bool,
) -> Schedule:
    count = int(memory or min(max(STORED_NUMBERS // size, FEWEST_PAIRS), MOST_PAIRS))
    storage = Storage(max(count - 1, 1), diagonal, narrow_pairs=narrow)
    pairs = LimitedMemory(storage, count > 1, count < LONG_MEMORY, is_bold=is_bold)
    if memory:
        return Schedule(pairs)
    if matrices and size <= MATRIX_AT_MOST:
        full = FullMemory(Storage(diagonal=diagonal, matrices=2))
        # A matrix needs far fewer evaluations on a hard problem, but an easy one never repays it.
        return (
            Schedule(full)
            if size <= MATRIX_AT_ONCE
            else Schedule(pairs, full, size**2 // MATRIX_PRICE)
        )
    more = min(GROWN_NUMBERS // size, GROWN_PAIRS)
    if not grows or more <= count:
        return Schedule(pairs)
    grown = LimitedMemory(
        storage._replace(pairs=more - 1), theta_growth=THETA_GROWTH, wariness=GROWN_WARINESS
    )
    return Schedule(dataclasses.replace(pairs, patience=MISFITS), grown, SHORT_SOLVE)
