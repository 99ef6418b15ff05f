"""The default method: whether it uses dense BFGS or L-BFGS, and with how many pairs."""

import dataclasses
import functools
import numbers
from dataclasses import dataclass
from typing import NamedTuple

from xcg.algorithm.directions.base import Directions
from xcg.algorithm.directions.full_memory import FullMemory
from xcg.algorithm.directions.limited_memory import LimitedMemory
from xcg_backends.sweeps import Storage

# A matrix needs far fewer evaluations on a hard problem, but an easy one never repays its time.
MATRIX_FROM_START_UP_TO, MATRIX_UP_TO = 200, 2000  # unknowns
MATRIX_ENTRIES_PER_ITERATION = 1000  # so the switch to dense BFGS comes after n^2 / 1000 iterations
STORED_NUMBERS = 50_000  # the target size of S, and of Y; so many cost little time
MIN_PAIRS, MAX_PAIRS = 3, 10
FLOAT32_PAIRS_FROM = 20_000  # unknowns; larger pairs no longer fit in the cache
LONG_MEMORY = 20  # pairs; so many drop no contradicted pair, or a network would keep losing them

# A large problem gets more pairs once f has proved to be far from quadratic. That saves a network
# or a sum of separate curved terms a third of its evaluations. A quadratic only loses time.
SHORT_SOLVE = 20  # iterations; a shorter solve does not repay the restart
NONCONJUGATE_PAIRS = 4
GROWN_NUMBERS, GROWN_PAIRS = 5_000_000, 8


class Schedule(NamedTuple):
    """The method's first kind of memory, and the larger one that a long solve switches to."""

    first: Directions
    later: Directions | None = None
    switch_at: int = 0  # the earliest iteration for the switch

    @property
    def needs_matrix(self) -> bool:
        return (self.later or self.first).storage.matrices > 0

    def works_on_host(self, size: int) -> bool:
        """Whether to keep the vectors on the host. A small matrix is quicker than a launch."""
        return self.needs_matrix and size <= MATRIX_UP_TO

    def with_saved_storage(self, storage: Storage, has_switched: bool) -> "Schedule":
        """The schedule for a saved solve, which keeps its storage even if `auto` is retuned."""
        own = Schedule(self.later or self.first) if has_switched else self
        if own.first.storage == storage:
            return own
        if storage.matrices:
            return Schedule(FullMemory(storage))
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
        self, size: int, preconditioned: bool, forces_limited_memory: bool, grows: bool, bits: int
    ) -> Schedule:
        diagonal = bool(self.learn_scales) and not preconditioned
        may_be_dense = not (preconditioned or forces_limited_memory)
        in_float32 = bits == 64 and size >= FLOAT32_PAIRS_FROM
        storage = Storage(diagonal=diagonal, float32_pairs=in_float32, operator=preconditioned)
        return _schedule(size, self.memory, storage, may_be_dense, grows, bool(self.bold))


@functools.lru_cache(maxsize=256)
def _schedule(
    size: int, memory: int | None, storage: Storage, may_be_dense: bool, grows: bool, is_bold: bool
) -> Schedule:
    count = int(memory or min(max(STORED_NUMBERS // size, MIN_PAIRS), MAX_PAIRS))
    storage = storage._replace(pairs=max(count - 1, 1))
    pairs = LimitedMemory(
        storage,
        keeps_older_pairs=count > 1,
        drops_contradicted=count < LONG_MEMORY,
        is_bold=is_bold,
    )
    if memory:
        return Schedule(pairs)
    if may_be_dense and size <= MATRIX_UP_TO:
        full = FullMemory(Storage(diagonal=storage.diagonal, matrices=2))
        if size <= MATRIX_FROM_START_UP_TO:
            return Schedule(full)
        return Schedule(pairs, full, size**2 // MATRIX_ENTRIES_PER_ITERATION)
    grown_count = min(GROWN_NUMBERS // size, GROWN_PAIRS)
    if not grows or grown_count <= count:
        return Schedule(pairs)
    first = dataclasses.replace(pairs, switch_after_nonconjugate=NONCONJUGATE_PAIRS)
    return Schedule(first, LimitedMemory(storage._replace(pairs=grown_count - 1)), SHORT_SOLVE)
