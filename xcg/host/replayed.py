"""The native engine: the loop's methods are recorded once for each shape, and C++ replays them."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from xcg.directions.products import Coefficients, Products
from xcg.host.interpreted import quiet_context
from xcg.host.routines import Routine
from xcg.iteration.loop import Loop
from xcg.iteration.plan import Numbers, Plan, Shape
from xcg.iteration.state import State, first_state
from xcg.objective.gate import Objective
from xcg_backends import native
from xcg_backends.native.recorded_sweeps import RecordedSweeps, answerer
from xcg_backends.native.recorder import Recorder
from xcg_backends.native.sweeps import IN_PYTHON, NativeSweeps
from xcg_backends.scalars import ONE, ZERO
from xcg_backends.scalars.records import builder, flattened, named_leaves

BEGIN = len(Routine)  # the tape that takes a solve's numbers, and makes its first state
RULE = "rule"


class Recording:
    def __init__(self, shape: Shape) -> None:
        recorder = Recorder()
        constants = (ONE,) * len(shape.search.varying)
        blank = Numbers._make([*[ONE] * (len(Numbers._fields) - 1), constants])
        numbers, self.blank_state = recorder.inputs_like(blank), first_state(Plan(shape, blank))
        self.first_register = len(recorder.registers)
        state = recorder.inputs_like(self.blank_state)
        self.state_size = len(recorder.registers) - self.first_register

        def rule(p: Products) -> Coefficients:
            return recorder.call(RULE, p, (ZERO, ZERO, ZERO))

        storage = shape.directions.storage
        sweeps = RecordedSweeps(recorder, storage, shape.bounded, shape.preconditioned)
        tapes = []
        for routine in Routine:
            argument = recorder.inputs_like(routine.argument(shape))
            method = getattr(Loop(Plan(shape, numbers), sweeps, rule), routine.name)
            tapes.append(recorder.finish(argument, state, *method(state, **argument)))
        tapes.append(recorder.finish(numbers, state, first_state(Plan(shape, numbers)), None))

        self.sites = recorder.sites
        self.program = recorder.program(tapes, state.stage)
        self.needs_python = any(site.name == RULE or site.name in IN_PYTHON for site in self.sites)
        self.all_native = (None,) * len(self.sites)

    @functools.cached_property
    def answerers(self) -> list[Callable[..., Sequence[float]]]:
        return [answerer(site) for site in self.sites]


recording_of = functools.lru_cache(maxsize=128)(Recording)


class Replayed:
    def __init__(
        self, shape: Shape, numbers: Numbers, sweeps: Any, rule: Callable[[Products], Coefficients]
    ) -> None:
        self._recording = recording = recording_of(shape)
        self._machine = native.core.Machine(recording.program)
        self._core = sweeps.core if type(sweeps) is NativeSweeps else None
        self._callees: Any = recording.all_native
        if recording.needs_python or self._core is None:
            self._callees = tuple(self._python_callees(sweeps, rule))
        self.call: Callable[[int, Sequence[float]], Sequence[float]] = functools.partial(
            self._machine.call, self._core, self._callees
        )
        self.call(BEGIN, numbers[:-1] + numbers.constants)

    def _python_callees(self, sweeps: Any, rule: Callable[[Products], Coefficients]) -> Any:
        quietly = quiet_context().run
        for k, site in enumerate(self._recording.sites):
            if site.name == RULE:
                yield functools.partial(quietly, _three_coefficients, rule)
            elif self._core is None or site.name in IN_PYTHON:
                yield functools.partial(quietly, self._recording.answerers[k], sweeps)
            else:
                yield None

    @property
    def stage(self) -> int:
        return int(self._machine.stage)

    @property
    def version(self) -> object:
        return self._machine.replays

    @property
    def state(self) -> State:
        recording = self._recording
        numbers = self._machine.read(recording.first_register, recording.state_size)
        state: State = builder(recording.blank_state)(iter(numbers))
        return state

    @state.setter
    def state(self, new: State) -> None:
        numbers = list(map(float, flattened(named_leaves(new).values())))
        self._machine.write(self._recording.first_register, numbers)

    def run(self, objective: Objective, shape: tuple[int, ...], last_stage: int) -> float:
        """Evaluate and replay in C++, for as long as the stage is no later than the last."""
        assert self._core is not None
        fun, jac, _ = objective.functions
        given = fun, jac if callable(jac) else None, objective.args, objective.checked
        self._machine.run(self._core, self._callees, *given, shape, last_stage)
        return self._machine.stage


def _three_coefficients(rule: Callable[[Products], Coefficients], *numbers: float) -> Coefficients:
    coefficients = rule(Products(*numbers))
    return coefficients if len(coefficients) == 3 else (*coefficients, 0.0)
