"""The fast engine: the loop is recorded once for each configuration, and C++ replays the tapes."""

import copy
import functools
from collections.abc import Callable, Iterator, Sequence

from xcg.algorithm.directions.products import Coefficients, Products, RuleFunction
from xcg.algorithm.iteration.loop import Loop
from xcg.algorithm.iteration.plan import LoopConfig, LoopParameters, Plan, blank_parameters
from xcg.algorithm.iteration.reports import StepReport
from xcg.algorithm.iteration.state import State, first_state
from xcg.running.host.engine import EMPTY_REPORT, Engine, Routine, quiet_context
from xcg_backends import native
from xcg_backends.native.recorded_sweeps import RecordedSweeps, python_callee
from xcg_backends.native.recorder import Recorded, Recorder
from xcg_backends.native.sweeps import IN_PYTHON, NativeSweeps
from xcg_backends.scalars import ZERO
from xcg_backends.scalars.records import Builder, builder, flattened, named_leaves
from xcg_backends.sweeps.vectors import HostSweeps

BEGIN = len(Routine)  # the tape that takes a solve's parameters, and makes its first state
RULE = "rule"


class Recording:
    """The tapes of one configuration.

    A machine carries a solve's parameters, its state and its step report, in that order.
    """

    def __init__(
        self, config: LoopConfig, on_tape: Recorded[RuleFunction] | None, in_core: bool
    ) -> None:
        recorder, blank = Recorder(), blank_parameters(config)
        parameters, self.blank_state = recorder.inputs_like(blank), first_state(Plan(config, blank))
        first, state = len(recorder.registers), recorder.inputs_like(self.blank_state)
        middle, report = len(recorder.registers), recorder.inputs_like(EMPTY_REPORT)
        self.state, self.report = slice(first, middle), range(middle, len(recorder.registers))
        self.register_map = recorder.register_map(state)

        def rule(p: Products) -> Coefficients:
            return on_tape.code(p) if on_tape else recorder.call(RULE, p, (ZERO, ZERO, ZERO))

        storage = config.directions.storage
        sweeps = RecordedSweeps(recorder, storage, config.bounded, in_core, config.axes)
        tapes = []
        for routine in Routine:
            argument = recorder.inputs_like(routine.argument(config))
            method = getattr(Loop(Plan(config, parameters), sweeps, rule), routine.name)
            new, answer = method(state, **argument)
            new_report, output = (answer, None) if routine is Routine.one_pass else (report, answer)
            tapes.append(recorder.finish(argument, (state, report), (new, new_report), output))
        at_start = first_state(Plan(config, parameters))
        tapes.append(recorder.finish(parameters, state, at_start, None))

        self.sites = recorder.sites
        self.program = recorder.program(tapes, self.report.stop, state.stage)
        self.needs_python = any(site.name == RULE or site.name in IN_PYTHON for site in self.sites)
        self.all_native = (None,) * len(self.sites)

    @functools.cached_property
    def build_state(self) -> Builder:
        return builder(self.blank_state)

    @functools.cached_property
    def python_callees(self) -> list[Callable[..., Sequence[float]]]:
        return [python_callee(site) for site in self.sites]


recording_of = functools.lru_cache(maxsize=128)(Recording)


class TapeEngine(Engine):
    def __init__(
        self,
        config: LoopConfig,
        parameters: LoopParameters,
        sweeps: HostSweeps,
        rule: RuleFunction,
        on_tape: Recorded[RuleFunction] | None = None,
    ) -> None:
        """A rule is called in Python, so that all rules share a tape, unless it is `on_tape`."""
        self._recording = recording = recording_of(config, on_tape, type(sweeps) is NativeSweeps)
        self.machine, self._rule = native.core.Machine(recording.program), rule
        self.machine.call(None, recording.all_native, BEGIN, parameters[:-1] + parameters.constants)
        self._connect(sweeps)

    def _adopt(self, sweeps: HostSweeps) -> None:
        self.machine = copy.copy(self.machine)
        self._connect(sweeps)

    def _connect(self, sweeps: HostSweeps) -> None:
        recording = self._recording
        self.sweeps, self.is_atomic = sweeps, type(sweeps) is NativeSweeps
        self.core = sweeps.core if type(sweeps) is NativeSweeps else None
        is_all_native = self.is_atomic and not recording.needs_python
        self.callees = recording.all_native if is_all_native else tuple(self._python_callees())

    def _python_callees(self) -> Iterator[Callable[..., Sequence[float]] | None]:
        quietly = quiet_context().run
        for k, site in enumerate(self._recording.sites):
            if site.name == RULE:
                yield functools.partial(quietly, _three_coefficients, self._rule)
            elif self.core is None or site.name in IN_PYTHON:
                yield functools.partial(quietly, self._recording.python_callees[k], self.sweeps)
            else:
                yield None

    def call(self, routine: int, numbers: Sequence[float]) -> Sequence[float]:
        return self.machine.call(self.core, self.callees, routine, numbers)

    @property
    def stage(self) -> int:
        return int(self.machine.stage)

    @property
    def report(self) -> StepReport:
        return StepReport._make(map(self.machine.__getitem__, self._recording.report))

    def count(self, name: str) -> int:
        return int(self.machine[self._recording.register_map[name][0]])

    def numbers(self, name: str) -> list[float]:
        return [self.machine[register] for register in self._recording.register_map[name]]

    @property
    def state(self) -> State:
        numbers = self.machine.carried[self._recording.state]
        state: State = self._recording.build_state(iter(numbers))
        return state

    @state.setter
    def state(self, new: State) -> None:
        carried = self.machine.carried
        carried[self._recording.state] = map(float, flattened(named_leaves(new).values()))
        self.machine.carried = carried


def _three_coefficients(rule: RuleFunction, *numbers: float) -> Coefficients:
    coefficients = rule(Products(*numbers))
    return coefficients if len(coefficients) == 3 else (*coefficients, 0.0)
