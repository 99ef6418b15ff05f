"""Larger members, and rules that cannot be recorded: a solve on the host for each."""

from typing import Any

import numpy as np

from xcg.algorithm.iteration.state import Budget
from xcg.algorithm.objective.differences import Request
from xcg.algorithm.status import Status
from xcg.call.settings import RunKind, Settings
from xcg.running.batched.members import ENDING_COLUMNS, Members, request_from
from xcg.running.host.engine import PASS, Routine
from xcg.running.host.solve import Solve
from xcg.running.host.tape_engine import Replayed
from xcg_backends import native
from xcg_backends.arrays import Array, Box
from xcg_backends.arrays.host import HostEdge
from xcg_backends.arrays.layout import Start
from xcg_backends.memory import refuse_large_matrices

MOST_MATRIX_ENTRIES = 2**26  # members times n squared; the matrices then take 1 GB
MATRICES_ALWAYS = 20  # unknowns; up to here, pairs would take no less


class InTurn(Members):
    xp = np

    def __init__(
        self, settings: Settings, budget: Budget, kind: RunKind, row: Start, start: list[Array]
    ) -> None:
        """`row` describes one member. `start` holds x0, and then any lower and upper bounds."""
        self.running, size = count, _ = start[0].shape
        is_large = size > MATRICES_ALWAYS and count * size**2 > MOST_MATRIX_ENTRIES
        schedule = settings.schedule(size, keeps_to_pairs=is_large)
        refuse_large_matrices(count * schedule.first.storage.matrices, row)
        settings, edge = settings._replace(plans={}), HostEdge(row.layout)
        edge.is_serial = True  # or every member would hold threads of its own
        self._solves: dict[int, Solve] = {}
        self.numbers, self.table = np.arange(count), np.empty((count, ENDING_COLUMNS + 2 * size))
        self.trials = np.empty((count, size), edge.dtype)
        for k, (x0, *sides) in enumerate(zip(*start, strict=True)):
            box = Box(*map(np.array, sides)) if sides else None
            solve = self._solves[k] = Solve(settings, edge, box, x0, schedule, kind)
            solve.allow(budget)
            self.trials[k] = solve.now.engine.sweeps.trial_point()
        self._is_native = solve.now.engine.is_atomic and kind.differences is None
        self._backwards = True
        self._in_core = [self._for_core(solve) for solve in self._solves.values()]

    def advance(self, values: Array, gradients: Array) -> None:
        trials, goes_on = np.empty_like(self.trials), np.ones(len(values), bool)
        gradients = gradients.astype(trials.dtype, copy=False)
        if self._is_native:
            self._backwards, given = not self._backwards, (values[:, 0].tolist(), gradients)
            others = native.core.pass_each(self._in_core, *given, trials, self._backwards)
        else:
            others = list(range(len(values)))
        for k in others:
            solve = self._solves[number := int(self.numbers[k])]
            if not self._is_native:
                f, *effort = values[k].tolist()
                solve.now.engine.sweeps.receive(f, gradients[k].copy())
                solve.run_stage(Routine.one_pass, tuple(effort))
            if solve.advance() == PASS:
                trials[k], self._in_core[k] = (
                    solve.now.engine.sweeps.trial_point(),
                    self._for_core(solve),
                )
            else:
                self._write_out(number)
                goes_on[k] = False
        if not goes_on.all():
            self._in_core = [self._in_core[k] for k in np.flatnonzero(goes_on).tolist()]
            self.numbers, trials = self.numbers[goes_on], trials[goes_on]
        self.trials, self.running = trials, len(trials)

    def request(self) -> Request:
        engines = (self._solves[number].now.engine for number in self.numbers.tolist())
        return request_from(np.array([engine.call(Routine.request, ()) for engine in engines]))

    def stop(self, reason: Status) -> None:
        for number, solve in list(self._solves.items()):
            if solve.advance() == PASS:
                solve.commit(reason=reason)
            self._write_out(number)

    def release(self) -> None:
        self._solves, self._in_core = {}, []

    def _write_out(self, number: int) -> None:
        self.table[number] = np.concatenate(self._solves[number].ending(is_last=True))
        del self._solves[number]

    def _for_core(self, solve: Solve) -> Any:
        engine = solve.now.engine
        if not (self._is_native and isinstance(engine, Replayed)):
            return None
        return engine.machine, engine.core, engine.callees
