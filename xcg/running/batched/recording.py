"""The whole of one small solve, sweeps included, as tapes that call nothing."""

import contextlib
import functools
import operator
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from xcg.algorithm.directions.products import BLANK_PRODUCTS, Products, RuleFunction
from xcg.algorithm.iteration.loop import Loop
from xcg.algorithm.iteration.plan import Numbers, Plan, Shape, blank_numbers
from xcg.algorithm.iteration.state import RESTART, RUNNING, STOP, Budget, State, first_state
from xcg.algorithm.objective.differences import Effort
from xcg_backends.arrays import Box
from xcg_backends.native.entry_sweeps import EntrySweeps
from xcg_backends.native.lanes import MEMBERS, Lanes, LaneTape, lane_tape
from xcg_backends.native.recorder import Recorded, Recorder, operations_of
from xcg_backends.native.symbol import Symbol
from xcg_backends.scalars import NONE_YET, TRUE, ZERO, Count, Scalar, where
from xcg_backends.scalars.records import record, replace
from xcg_backends.sweeps import Storage
from xcg_backends.sweeps.vectors import Vectors

MOST_OPERATIONS = 6000  # on vectors, in a pass; a longer tape is slower than the core's sweeps


def is_small(size: int, storage: Storage) -> bool:
    for_an_entry = (
        60 + 19 * size * (storage.matrices > 0) + 2 * storage.pairs * (storage.pairs + 10)
    )
    return size * for_an_entry <= MOST_OPERATIONS


@record
class Member:
    number: Count
    state: State  # but for the budget, which all members share
    vectors: Vectors
    box: Box | None


class BranchlessRecorder(Recorder):
    """The sweeps change their vectors even in an action that is not wanted, as under JAX."""

    def only_if(self, flag: Symbol) -> Any:
        return contextlib.nullcontext()


class Recording:
    """Each tape's first uniforms are the numbers, the budget and a reason to stop."""

    def __init__(
        self, shape: Shape, order: float, size: int, rule: Recorded[RuleFunction] | None
    ) -> None:
        self._shape, self._order, self._rule = shape, order, rule
        self._recorder = recorder = BranchlessRecorder()
        self._uniforms = recorder.inputs_like((blank_numbers(shape), Budget(), RUNNING))
        number, value, vector = recorder.inputs_like((NONE_YET, ZERO, (ZERO,) * size))
        effort = recorder.inputs_like(Effort()) if shape.differenced else None
        box = recorder.inputs_like(Box(vector, vector)) if shape.bounded else None

        first = Member(number, first_state(self._plan()), Vectors(vector, None, None), box)
        first = self._staged(first, lambda loop, sweeps, state: _start(shape, sweeps, state))
        old = recorder.inputs_like(first)
        if matrices := old.vectors.matrices:  # half of the work on it is then shared
            matrices.symmetric = np.where(
                np.tri(size, dtype=bool), matrices.symmetric, matrices.symmetric.T
            )
        self.rows = len(self._rows(old))
        self.begin = self._tape((number, (vector, box)), old, first, first.vectors.trial)

        def one_pass(loop: Loop, sweeps: EntrySweeps, state: State) -> State:
            sweeps.receive(value, vector, state.trial)
            return loop.one_pass(state, effort)[0]

        new = self._staged(old, one_pass)
        must_restart: Any = new.state.stage == RESTART
        with Recorder.only_if(recorder, must_restart):
            restarted = self._staged(new, lambda loop, _, state: loop.restart(state)[0])
        new = where(must_restart, restarted, new)
        new.vectors.trial = where(new.state.stage == STOP, old.vectors.trial, new.vectors.trial)
        self.one_pass = self._tape(((value, effort), vector), old, new, new.vectors.trial)

        loop, sweeps, state = self._loop(old)
        self.request = self._tape((None, None), old, old, loop.request(state)[1])
        _, ending = loop.ending(state, where(state.stage == STOP, RUNNING, self._uniforms[2]), TRUE)
        self.end = self._tape((None, None), old, old, (ending, sweeps.point(ending.at_best)))

    def _plan(self) -> Plan:
        return Plan(self._shape, self._uniforms[0])

    def _loop(self, member: Member) -> tuple[Loop, EntrySweeps, State]:
        sweeps = EntrySweeps(self._shape.precision, self._order, member.vectors, member.box)
        rule: Any = self._rule and self._rule.code
        return (
            Loop(self._plan(), sweeps, rule),
            sweeps,
            replace(member.state, budget=self._uniforms[1]),
        )

    def _staged(self, member: Member, stage: Callable[[Loop, EntrySweeps, State], State]) -> Member:
        loop, sweeps, state = self._loop(member)
        state = replace(stage(loop, sweeps, state), budget=None)
        return replace(member, state=state, vectors=sweeps.vectors)

    def _rows(self, member: Member) -> list[int]:
        """In the order that `lanes.py` names."""
        state, vectors = replace(member.state, stage=None), replace(member.vectors, trial=None)
        if (matrices := vectors.matrices) is not None:
            vectors.matrices = replace(
                matrices, symmetric=matrices.symmetric[np.tril_indices(len(matrices.s))]
            )
        first = member.state.stage, member.number, member.vectors.trial
        return self._recorder.registers_of((first, state, vectors, member.box))

    def _tape(self, inputs: tuple[Any, Any], old: Member, new: Member, output: Any) -> LaneTape:
        of = self._recorder.registers_of
        tables, rows = (of(inputs[0]), of(inputs[1])), (self._rows(old), self._rows(new))
        return lane_tape(self._recorder, of(self._uniforms), tables, *rows, of(output))


recording_of = functools.lru_cache(maxsize=64)(Recording)


def uniforms(numbers: Numbers, budget: Budget, reason: Count) -> tuple[Scalar, ...]:
    return *numbers[:-1], *numbers.constants, *budget.as_tuple(), reason


def _start(shape: Shape, sweeps: EntrySweeps, state: State) -> State:
    sweeps.start(shape.directions.storage)
    return state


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
    """A rule that keeps any number, as in a log, would keep a symbol too. So that is refused."""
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
    if any(number() is not None for number in made):
        raise TypeError("the rule keeps numbers from one call to the next")
    return answers


def _replayed(function: RuleFunction, samples: Any) -> Any:
    recorder = Recorder()
    products = recorder.inputs_like(BLANK_PRODUCTS)
    inputs, outputs = map(recorder.registers_of, (products, function(products)))
    tape, found = (
        lane_tape(recorder, [], (inputs, []), [], [], outputs),
        np.empty((MEMBERS, len(outputs))),
    )
    Lanes().replay(tape, np.zeros((1, 1, MEMBERS)), MEMBERS, samples, samples, found)
    return found
