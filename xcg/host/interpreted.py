"""The reference engine: Python runs the loop's methods as they are written."""

import contextvars
from collections.abc import Callable, Sequence

import numpy as np

from xcg.directions.products import Coefficients, Products
from xcg.host.routines import Routine
from xcg.iteration.loop import Loop
from xcg.iteration.plan import Numbers, Plan, Shape
from xcg.iteration.state import first_state
from xcg_backends.scalars.records import builder, map_leaves, named_leaves
from xcg_backends.sweeps import Sweeps


def quiet_context() -> contextvars.Context:
    """For the solver's own arithmetic, which overflows and divides by zero on purpose."""
    context = contextvars.copy_context()
    context.run(np.seterr, all="ignore")
    return context


class Interpreted:
    def __init__(
        self,
        shape: Shape,
        numbers: Numbers,
        sweeps: Sweeps,
        rule: Callable[[Products], Coefficients],
    ) -> None:
        plan = Plan(shape, map_leaves(np.float64, numbers))
        self._loop, self._quiet = Loop(plan, sweeps, rule), quiet_context()
        self._builders = [builder(routine.argument(shape)) for routine in Routine]
        self.state = first_state(plan)

    @property
    def stage(self) -> int:
        return int(self.state.stage)

    @property
    def version(self) -> object:
        """It has changed if a stage has run to its end."""
        return self.state

    def call(self, routine: Routine, numbers: Sequence[float]) -> Sequence[float]:
        argument = self._builders[routine](iter(numbers))
        method = getattr(self._loop, routine.name)
        self.state, answer = self._quiet.run(method, self.state, **argument)
        return answer if isinstance(answer, tuple) else list(named_leaves(answer).values())
