"""The whole of one small solve, sweeps included, as tapes that call nothing."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from xcg.directions.products import RuleFunction
from xcg.iteration.loop import Loop
from xcg.iteration.plan import Numbers, Plan, Shape, blank_numbers
from xcg.iteration.state import RESTART, RUNNING, STOP, Budget, State, first_state
from xcg.objective.differences import Effort
from xcg_backends.edge import Box
from xcg_backends.native.entry_sweeps import EntrySweeps
from xcg_backends.native.lanes import LaneTape, lane_tape
from xcg_backends.native.recorder import Recorded, Recorder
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
