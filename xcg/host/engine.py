"""What runs the stages of `Loop` on the host, and holds their state and sweeps."""

import contextvars
import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import IntEnum
from typing import Any, Self

import numpy as np

from xcg.iteration import state as stages
from xcg.iteration.outcome import News
from xcg.iteration.plan import Shape
from xcg.iteration.state import Budget, State
from xcg.objective.differences import Effort
from xcg_backends.scalars import FALSE, ZERO
from xcg_backends.scalars.records import with_leaves
from xcg_backends.sweeps.vectors import HostSweeps

PASS, RESTART, HAND_OVER, STOP = map(
    int, (stages.PASS, stages.RESTART, stages.HAND_OVER, stages.STOP)
)
NO_NEWS = News._make([ZERO] * len(News._fields))


class Routine(IntEnum):
    """The methods of `Loop`. The native loop finds the first two by the numbers of their stages."""

    one_pass = PASS
    restart = RESTART
    allow = 2
    request = 3
    ending = 4
    warm_start = 5

    def argument(self, shape: Shape) -> dict[str, Any]:
        """Blanks, in the order in which an engine takes the numbers."""
        if self is Routine.one_pass:
            return {"effort": Effort() if shape.differenced else None}
        if self is Routine.ending:
            return {"reason": ZERO, "is_last": FALSE}
        return {"more": Budget()} if self is Routine.allow else {}


def quiet_context() -> contextvars.Context:
    """For the solver's own arithmetic, which overflows and divides by zero on purpose."""
    context = contextvars.copy_context()
    context.run(np.seterr, all="ignore")
    return context


class Engine(ABC):
    sweeps: HostSweeps
    state: State
    is_atomic = False  # true if an exception cannot leave a stage half done

    @property
    @abstractmethod
    def stage(self) -> int: ...

    @property
    @abstractmethod
    def news(self) -> News:
        """Of the last pass that counted."""

    @abstractmethod
    def count(self, name: str) -> int:
        """One number of the state, such as "counts.njev"."""

    @abstractmethod
    def call(self, routine: Routine, numbers: Sequence[float]) -> Sequence[float]: ...

    def copied(self, sweeps: HostSweeps | None = None, **leaves: Any) -> Self:
        """An engine to take this one's place, with any other sweeps and numbers of the state."""
        twin = copy.copy(self)
        twin._take(sweeps or (self.sweeps if self.is_atomic else copy.copy(self.sweeps)))
        if leaves:
            twin.state = with_leaves(self.state, leaves)
        return twin

    def _take(self, sweeps: HostSweeps) -> None:
        self.sweeps = sweeps
