"""What runs the stages of `Loop` on the host, and holds their state and sweeps."""

import contextvars
import copy
import operator
from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import IntEnum
from typing import Any, Self

import numpy as np

from xcg.algorithm.directions.products import RuleFunction
from xcg.algorithm.iteration import state as stages
from xcg.algorithm.iteration.loop import Loop
from xcg.algorithm.iteration.plan import Numbers, Plan, Shape
from xcg.algorithm.iteration.reports import News
from xcg.algorithm.iteration.state import Budget, State, first_state
from xcg.algorithm.objective.differences import Effort
from xcg_backends.scalars import FALSE, ZERO
from xcg_backends.scalars.records import builder, map_leaves, named_leaves, with_leaves
from xcg_backends.sweeps.array_api import ArraySweeps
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


class Interpreted(Engine):
    news: News = NO_NEWS

    def __init__(
        self,
        shape: Shape,
        numbers: Numbers,
        sweeps: HostSweeps,
        rule: RuleFunction,
    ) -> None:
        self._plan, self._rule = Plan(shape, map_leaves(np.float64, numbers)), rule
        self._builders = [builder(routine.argument(shape)) for routine in Routine]
        self.sweeps, self.state = sweeps, first_state(self._plan)

    @property
    def stage(self) -> int:
        return int(self.state.stage)

    def count(self, name: str) -> int:
        return int(operator.attrgetter(name)(self.state))

    def call(self, routine: Routine, numbers: Sequence[float]) -> Sequence[float]:
        assert isinstance(self.sweeps, ArraySweeps)
        argument = self._builders[routine](iter(numbers))
        method = getattr(Loop(self._plan, self.sweeps, self._rule), routine.name)
        self.state, answer = quiet_context().run(method, self.state, **argument)
        if routine is Routine.one_pass:
            self.news = answer
        return list(map(float, named_leaves(answer).values()))
