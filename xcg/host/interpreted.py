"""The reference engine: Python runs the loop's methods as they are written."""

import operator
from collections.abc import Sequence

import numpy as np

from xcg.directions.products import RuleFunction
from xcg.host.engine import NO_NEWS, Engine, Routine, quiet_context
from xcg.iteration.loop import Loop
from xcg.iteration.outcome import News
from xcg.iteration.plan import Numbers, Plan, Shape
from xcg.iteration.state import first_state
from xcg_backends.scalars.records import builder, map_leaves, named_leaves
from xcg_backends.sweeps.array_api import ArraySweeps
from xcg_backends.sweeps.vectors import HostSweeps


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
