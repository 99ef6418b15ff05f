"""Records a whole small solve, with its sweeps and its rule, as tapes that call nothing."""

import contextlib
import functools
import operator
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from xcg.algorithm.directions.products import BLANK_PRODUCTS, Products, RuleFunction
from xcg.algorithm.iteration.budget import Budget
from xcg.algorithm.iteration.loop import Loop
from xcg.algorithm.iteration.plan import LoopConfig, LoopParameters, Plan, blank_parameters
from xcg.algorithm.iteration.state import RESTART, RUNNING, STOP, State, first_state
from xcg.algorithm.objective.differences import DifferenceReport
from xcg_backends.arrays import Box
from xcg_backends.native.entry_sweeps import EntrySweeps
from xcg_backends.native.lanes import MEMBERS, Lanes, LaneTape, lane_tape
from xcg_backends.native.recorder import Recorded, Recorder, operations_of
from xcg_backends.native.symbol import Symbol
from xcg_backends.scalars import TRUE, ZERO, ZERO_COUNT, Count, Scalar, where
from xcg_backends.scalars.records import record, replace
from xcg_backends.sweeps import Storage
from xcg_backends.sweeps.vectors import Vectors

MAX_OPERATIONS = 6000  # on vectors, in a pass; a longer tape is slower than the core's sweeps


def is_small(size: int, storage: Storage) -> bool:
    for_matrices = 19 * size * (storage.matrices > 0)
    for_pairs = 2 * storage.pairs * (storage.pairs + 10)
    return size * (60 + for_matrices + for_pairs) <= MAX_OPERATIONS


@record
class Member:
    member_id: Count
    state: State  # but for the budget, which all members share
    vectors: Vectors
    box: Box | None


class BranchlessRecorder(Recorder):
    """Records both sides of every choice, since the sweeps update their vectors in both."""

    def only_if(self, flag: Symbol) -> Any:
        return contextlib.nullcontext()


class LaneRecording:
    """The tapes of a small solve.

    A uniform is an input that all members share. The first are the loop's parameters, the budget
    and a reason to stop.
    """

    def __init__(
        self, config: LoopConfig, order: float, size: int, rule: Recorded[RuleFunction] | None
    ) -> None:
        self._config, self._order, self._rule = config, order, rule
        self._recorder = recorder = BranchlessRecorder()
        self._uniforms = recorder.inputs_like((blank_parameters(config), Budget(), RUNNING))
        self._parameters, self._budget, reason = self._uniforms
        member_id, value, vector = recorder.inputs_like((ZERO_COUNT, ZERO, (ZERO,) * size))
        difference_report = recorder.inputs_like(DifferenceReport()) if config.differenced else None
        box = recorder.inputs_like(Box(vector, vector)) if config.bounded else None

        def start(loop: Loop, sweeps: EntrySweeps, state: State) -> State:
            sweeps.start(config.directions.storage)
            return state

        state = first_state(Plan(config, self._parameters))
        first = Member(member_id, state, Vectors(vector, None, None), box)
        first = self._after(first, start)
        old = recorder.inputs_like(first)
        if matrices := old.vectors.matrices:  # symmetry saves half of the work on it
            is_lower = np.tri(size, dtype=bool)
            matrices.symmetric = np.where(is_lower, matrices.symmetric, matrices.symmetric.T)
        self.rows = len(self._rows(old))
        self.begin = self._tape((member_id, (vector, box)), old, first, first.vectors.trial)

        def one_pass(loop: Loop, sweeps: EntrySweeps, state: State) -> State:
            sweeps.receive(value, vector, state.trial)
            return loop.one_pass(state, difference_report)[0]

        new = self._after(old, one_pass)
        must_restart: Any = new.state.stage == RESTART
        with Recorder.only_if(recorder, must_restart):
            restarted = self._after(new, lambda loop, _, state: loop.restart(state)[0])
        new = where(must_restart, restarted, new)
        new.vectors.trial = where(new.state.stage == STOP, old.vectors.trial, new.vectors.trial)
        evaluation = (value, difference_report), vector
        self.one_pass = self._tape(evaluation, old, new, new.vectors.trial)

        loop, sweeps, state = self._loop(old)
        self.request = self._tape((None, None), old, old, loop.request(state)[1])
        _, termination = loop.termination(state, where(state.stage == STOP, RUNNING, reason), TRUE)
        point = sweeps.point(termination.at_best)
        self.end = self._tape((None, None), old, old, (termination, point))

    def _loop(self, member: Member) -> tuple[Loop, EntrySweeps, State]:
        sweeps = EntrySweeps(self._config.precision, self._order, member.vectors, member.box)
        rule: Any = self._rule and self._rule.code
        plan = Plan(self._config, self._parameters)  # it computes, so each tape needs its own
        return Loop(plan, sweeps, rule), sweeps, replace(member.state, budget=self._budget)

    def _after(self, member: Member, stage: Callable[[Loop, EntrySweeps, State], State]) -> Member:
        loop, sweeps, state = self._loop(member)
        state = replace(stage(loop, sweeps, state), budget=None)
        return replace(member, state=state, vectors=sweeps.vectors)

    def _rows(self, member: Member) -> list[int]:
        """In the order that `lanes.py` names."""
        state, vectors = replace(member.state, stage=None), replace(member.vectors, trial=None)
        if (matrices := vectors.matrices) is not None:
            lower = matrices.symmetric[np.tril_indices(len(matrices.s))]
            vectors.matrices = replace(matrices, symmetric=lower)
        first = member.state.stage, member.member_id, member.vectors.trial
        return self._recorder.registers_of((first, state, vectors, member.box))

    def _tape(self, inputs: tuple[Any, Any], old: Member, new: Member, output: Any) -> LaneTape:
        of = self._recorder.registers_of
        tables, rows = (of(inputs[0]), of(inputs[1])), (self._rows(old), self._rows(new))
        return lane_tape(self._recorder, of(self._uniforms), tables, *rows, of(output))


recording_of = functools.lru_cache(maxsize=64)(LaneRecording)


def uniforms(parameters: LoopParameters, budget: Budget, reason: Count) -> tuple[Scalar, ...]:
    return *parameters[:-1], *parameters.constants, *budget.as_tuple(), reason


def checked_recording(function: RuleFunction) -> Recorded[RuleFunction]:
    """Raises unless the rule can be recorded."""
    samples = _sample_products()
    expected = _on_real_numbers(function, samples)
    np.testing.assert_allclose(_replayed(function, samples), expected, rtol=1e-9)
    return Recorded(function, operations_of(function, BLANK_PRODUCTS))


def _sample_products() -> Any:
    random = np.random.default_rng(0)
    g, p, d = random.normal(size=(3, MEMBERS, 3)) * random.lognormal(size=(3, MEMBERS, 1))
    d, y = d * -np.sign(np.sum(p * d, axis=1, keepdims=True)), g - p
    pairs = (g, g), (p, p), (g, p), (g, d), (p, d), (d, d), (g, y), (d, y), (y, y)
    products = [np.sum(a * b, axis=1) for a, b in pairs]
    return np.column_stack([*products, *random.lognormal(size=(3, MEMBERS))])


def _on_real_numbers(function: RuleFunction, samples: Any) -> Any:
    """Runs the rule on floats. Raises if it stores any, since it would then store symbols."""
    made: list[weakref.ref[float]] = []

    class Watched(float):
        __array_ufunc__ = None  # as for a symbol

        def __init__(self, _: float) -> None:
            made.append(weakref.ref(self))

    def watch(name: str, action: Callable[..., Any]) -> None:
        setattr(Watched, f"__{name}__", lambda *a: Watched(action(*map(np.float64, a))))

    for name in ("add", "sub", "mul", "truediv", "pow", "neg", "abs"):
        watch(name, action := getattr(operator, name))
        watch(f"r{name}", lambda a, b, action=action: action(b, a))

    answers = [list(map(float, function(Products(*map(Watched, row))))) for row in samples]
    if any(each() is not None for each in made):
        raise TypeError("the rule keeps numbers from one call to the next")
    return answers


def _replayed(function: RuleFunction, samples: Any) -> Any:
    recorder = Recorder()
    products = recorder.inputs_like(BLANK_PRODUCTS)
    inputs, outputs = map(recorder.registers_of, (products, function(products)))
    tape = lane_tape(recorder, [], (inputs, []), [], [], outputs)
    found = np.empty((MEMBERS, len(outputs)))
    Lanes().replay(tape, np.zeros((1, 1, MEMBERS)), MEMBERS, samples, samples, found)
    return found
