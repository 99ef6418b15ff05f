"""A batch whose members each have their own solve, and take their passes one after another.

It serves large members, and rules that cannot be recorded.
"""

from typing import Any

import numpy as np

from xcg.algorithm.iteration.budget import Budget
from xcg.algorithm.objective.differences import DifferenceRequest
from xcg.algorithm.status import Status
from xcg.call.settings import RunKind, Settings
from xcg.running.batched.members import TERMINATION_COLUMNS, Members, request_from
from xcg.running.host.engine import PASS, Routine
from xcg.running.host.solve import Solve
from xcg.running.host.tape_engine import TapeEngine
from xcg_backends import native
from xcg_backends.arrays import Array, Box
from xcg_backends.arrays.host import HostAdapter
from xcg_backends.arrays.layout import Start
from xcg_backends.memory import refuse_large_matrices

MAX_MATRIX_ENTRIES = 2**26  # members times n squared; the matrices then take 1 GB
ALWAYS_DENSE_UP_TO = 20  # unknowns; up to here, L-BFGS would take no less memory


class SequentialMembers(Members):
    xp = np

    def __init__(
        self, settings: Settings, budget: Budget, kind: RunKind, row: Start, start: list[Array]
    ) -> None:
        """`row` describes one member. `start` holds x0, and then any lower and upper bounds."""
        self.running, size = count, _ = start[0].shape
        is_large = size > ALWAYS_DENSE_UP_TO and count * size**2 > MAX_MATRIX_ENTRIES
        schedule = settings.schedule(size, forces_limited_memory=is_large)
        refuse_large_matrices(count * schedule.first.storage.matrices, row)
        settings, adapter = settings._replace(plans={}), HostAdapter(row.layout)
        adapter.is_serial = True  # or every member would hold threads of its own
        self._solves: dict[int, Solve] = {}
        self.ids, self.table = np.arange(count), np.empty((count, TERMINATION_COLUMNS + 2 * size))
        self.trials = np.empty((count, size), adapter.dtype)
        for k, (x0, *sides) in enumerate(zip(*start, strict=True)):
            box = Box(*map(np.array, sides)) if sides else None
            solve = self._solves[k] = Solve(settings, adapter, box, x0, schedule, kind)
            solve.extend_budget(budget)
            self.trials[k] = solve.current.engine.sweeps.trial_point()
        self._is_native = solve.current.engine.is_atomic and kind.differences is None
        self._backwards = True  # the order alternates, so that the last are still in the cache
        self._in_core = [self._for_core(solve) for solve in self._solves.values()]

    def advance(self, values: Array, gradients: Array) -> None:
        trials, is_running = np.empty_like(self.trials), np.ones(len(values), bool)
        gradients = gradients.astype(trials.dtype, copy=False)
        if self._is_native:
            self._backwards, given = not self._backwards, (values[:, 0].tolist(), gradients)
            left_to_python = native.core.pass_each(self._in_core, *given, trials, self._backwards)
        else:
            left_to_python = list(range(len(values)))
        for k in left_to_python:
            solve = self._solves[member_id := int(self.ids[k])]
            if not self._is_native:
                f, *difference_report = values[k].tolist()
                solve.current.engine.sweeps.receive(f, gradients[k].copy())
                solve.run_stage(Routine.one_pass, tuple(difference_report))
            if solve.advance() == PASS:
                trials[k] = solve.current.engine.sweeps.trial_point()
                self._in_core[k] = self._for_core(solve)
            else:
                self._write_out(member_id)
                is_running[k] = False
        if not is_running.all():
            self._in_core = [self._in_core[k] for k in np.flatnonzero(is_running).tolist()]
            self.ids, trials = self.ids[is_running], trials[is_running]
        self.trials, self.running = trials, len(trials)

    def request(self) -> DifferenceRequest:
        engines = (self._solves[member_id].current.engine for member_id in self.ids.tolist())
        return request_from(np.array([engine.call(Routine.request, ()) for engine in engines]))

    def stop(self, reason: Status) -> None:
        for member_id, solve in list(self._solves.items()):
            if solve.advance() == PASS:
                solve.commit(reason=reason)
            self._write_out(member_id)

    def release(self) -> None:
        self._solves, self._in_core = {}, []

    def _write_out(self, member_id: int) -> None:
        self.table[member_id] = np.concatenate(self._solves[member_id].termination(is_last=True))
        del self._solves[member_id]

    def _for_core(self, solve: Solve) -> Any:
        engine = solve.current.engine
        if not (self._is_native and isinstance(engine, TapeEngine)):
            return None
        return engine.machine, engine.core, engine.callees
