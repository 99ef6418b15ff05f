"""An engine runs the stages of `Loop` on the host, and holds their state and sweeps.

`PythonEngine` runs them as they are written. `TapeEngine` is the fast one.
"""

import contextvars
import copy
import operator
from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import IntEnum
from typing import Any, Self, cast

import numpy as np

from xcg.algorithm.directions.products import RuleFunction
from xcg.algorithm.iteration import state as stages
from xcg.algorithm.iteration.budget import Budget
from xcg.algorithm.iteration.loop import Loop
from xcg.algorithm.iteration.plan import LoopConfig, LoopParameters, Plan
from xcg.algorithm.iteration.reports import StepReport
from xcg.algorithm.iteration.state import State, first_state
from xcg.algorithm.objective.differences import DifferenceReport
from xcg_backends.scalars import FALSE, ZERO
from xcg_backends.scalars.records import builder, map_leaves, named_leaves, with_leaves
from xcg_backends.sweeps import Sweeps
from xcg_backends.sweeps.vectors import HostSweeps

PASS, RESTART, SWITCH_MEMORY, STOP = map(
    int, (stages.PASS, stages.RESTART, stages.SWITCH_MEMORY, stages.STOP)
)
EMPTY_REPORT = StepReport._make([ZERO] * len(StepReport._fields))


class Routine(IntEnum):
    """The methods of `Loop`. The first two have the numbers of their stages, for the C++ loop."""

    one_pass = PASS
    restart = RESTART
    extend_budget = 2
    request = 3
    termination = 4
    warm_start = 5
    postpone_try = 6

    def argument(self, config: LoopConfig) -> dict[str, Any]:
        """Placeholders for the routine's arguments, in the order in which an engine takes them."""
        if self is Routine.one_pass:
            return {"difference_report": DifferenceReport() if config.differenced else None}
        if self is Routine.termination:
            return {"reason": ZERO, "is_last": FALSE}
        if self is Routine.postpone_try:
            return {"until": ZERO}
        return {"more": Budget()} if self is Routine.extend_budget else {}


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
    def report(self) -> StepReport:
        """The report of the last completed pass."""

    def count(self, name: str) -> int:
        """One number of the state, such as "counts.njev"."""
        return int(self.numbers(name)[0])

    @abstractmethod
    def numbers(self, name: str) -> list[float]:
        """The entries of one leaf of the state. It is far quicker than reading the whole state."""

    @abstractmethod
    def call(self, routine: Routine, numbers: Sequence[float]) -> Sequence[float]: ...

    def copied(self, sweeps: HostSweeps | None = None, **leaves: Any) -> Self:
        """A copy of this engine, with other sweeps or other fields of the state if given."""
        twin = copy.copy(self)
        twin._adopt(sweeps or (self.sweeps if self.is_atomic else copy.copy(self.sweeps)))
        if leaves:
            twin.state = with_leaves(self.state, leaves)
        return twin

    def _adopt(self, sweeps: HostSweeps) -> None:
        self.sweeps = sweeps


class PythonEngine(Engine):
    report: StepReport = EMPTY_REPORT

    def __init__(
        self,
        config: LoopConfig,
        parameters: LoopParameters,
        sweeps: HostSweeps,
        rule: RuleFunction,
    ) -> None:
        self._plan, self._rule = Plan(config, map_leaves(np.float64, parameters)), rule
        self._builders = [builder(routine.argument(config)) for routine in Routine]
        self.sweeps, self.state = sweeps, first_state(self._plan)

    @property
    def stage(self) -> int:
        return int(self.state.stage)

    def numbers(self, name: str) -> list[float]:
        return list(map(float, np.ravel(operator.attrgetter(name)(self.state))))

    def call(self, routine: Routine, numbers: Sequence[float]) -> Sequence[float]:
        sweeps = cast(Sweeps, self.sweeps)  # only the native ones lack its methods
        argument = self._builders[routine](iter(numbers))
        method = getattr(Loop(self._plan, sweeps, self._rule), routine.name)
        self.state, answer = quiet_context().run(method, self.state, **argument)
        if routine is Routine.one_pass:
            self.report = answer
        return list(map(float, named_leaves(answer).values()))
