"""A solve on the host: its sweeps, its engine, and the loop that hands them evaluations."""

import contextlib
import time
from typing import Any

import numpy as np

from xcg.directions.auto import Schedule
from xcg.host import warm_start
from xcg.host.curvature import Curvature
from xcg.host.evaluations import Evaluations
from xcg.host.interpreted import Interpreted
from xcg.host.replayed import Replayed
from xcg.host.routines import Routine
from xcg.iteration import state as stages
from xcg.iteration.outcome import Ending, News
from xcg.objective.differences import Differences
from xcg.objective.gate import Evaluator, Objective, own_copy, preconditioner
from xcg.objective.journal import OutOfBudget
from xcg.observer import Observer
from xcg.result import Result, attach_result, history_of
from xcg.settings import NO_LIMIT, Call, Settings
from xcg.status import Status
from xcg_backends import native
from xcg_backends.choose import host_edge, host_sweeps
from xcg_backends.edge import Array, Box
from xcg_backends.edge.host import HostEdge
from xcg_backends.edge.layout import Layout
from xcg_backends.native.sweeps import NativeSweeps
from xcg_backends.scalars.records import named_leaves, with_leaves

PASS, RESTART, HAND_OVER, STOP = map(
    int, (stages.PASS, stages.RESTART, stages.HAND_OVER, stages.STOP)
)
RUNNING, ALLOW, ENDING = Status.RUNNING, Routine.allow, Routine.ending  # an enum is slow to read
STATUSES = {status.value: status for status in Status}


class Solve:
    def __init__(
        self, settings: Settings, schedule: Schedule, edge: HostEdge, x0: Array, box: Box | None
    ) -> None:
        self.settings, self.schedule, self.edge = settings, schedule, edge
        storage, precondition = schedule.first.storage, settings.precondition
        self.is_native = native.is_in_use() and storage.pairs <= native.MOST_PAIRS
        self.times_m = None if precondition is None else preconditioner(edge, precondition)
        self.sweeps = host_sweeps(
            edge, x0, box, storage, settings.norm, self.times_m, self.is_native
        )
        self.engine: Any = None  # it waits for the first run, which has a say in its shape
        self.form: tuple[Differences | None, bool] = (None, False)  # that say; see `fit_engine`
        self.evaluations = Evaluations()
        self.history: list[tuple[float, ...]] | None = None
        self.reason = RUNNING  # for a stop that came from outside the loop
        self.kept: Curvature | None = None  # from before a restart, or from an earlier solve
        self.is_warm = False  # the first direction is to come from that
        self.is_within_stage = False

    @staticmethod
    def of(settings: Settings, layout: Layout, x0: Any, bounds: Any) -> "Solve":
        schedule = settings.schedule(layout.size)
        edge = host_edge(layout, x0, schedule.needs_matrix)
        with edge.on_device():
            box = None if bounds is None else edge.pack_bounds(settings.checked_box(bounds, layout))
            return Solve(settings, schedule, edge, edge.pack(x0, "x0"), box)

    @property
    def path(self) -> str:
        """What does the work, in a few words."""
        is_mixed = self.is_native and type(self.sweeps) is not NativeSweeps
        return self.sweeps.name + ", with the tape" * is_mixed

    @property
    def keeps_curvature(self) -> bool:
        return self.settings.keeps_curvature and self.schedule.first.is_quasi_newton

    def run(self, call: Call, objective: Evaluator | None = None, is_last: bool = False) -> Result:
        """Go on until the solve ends, or the call's budget. An exception gains a `result`."""
        objective = objective or Objective(self.edge, call.functions, call.args)
        self.fit_engine(call.differences, call.history or call.progress)
        self.history = (self.history or []) if call.history else None
        self.reason = RUNNING
        try:
            by_journal = call.differences is not None and not is_last
            maxfev = NO_LIMIT if by_journal else call.maxfev
            self.engine.call(ALLOW, (call.maxiter, maxfev, call.f_target))
            if self._run_natively(call, objective):
                return self.result(is_last)
            observer = Observer(call.callback, call.progress, self.edge.unpack)
            with self.edge.on_device(), np.errstate(all="ignore"), contextlib.closing(observer):
                self.reason = self._run_in_python(call, objective, observer, is_last)
                return self.result(is_last)
        except BaseException as error:
            self.reason = Status.INTERRUPTED
            with self.edge.on_device():
                attach_result(error, lambda: self.result(is_last) if self.has_begun() else None)
            raise
        finally:
            self.sweeps.rest()

    def has_begun(self) -> bool:
        return self.engine is not None and bool(self.engine.call(Routine.serials, ())[-1] > 1)

    def result(self, is_last: bool = False) -> Result:
        """CuPy's device must be the current one."""
        edge, aux = self.edge, self.evaluations.aux
        ending = Ending(*self.engine.call(ENDING, (self.reason, is_last)))
        if (journal := self.evaluations.journal) is not None:
            ending = ending._replace(nfev=ending.nfev + len(journal.values))
        is_done_with = is_last and not self.settings.keeps_curvature
        x, gradient = self.sweeps.point(ending.at_best > 0, is_done_with)
        x, gradient = edge.unpack(x), edge.unpack(gradient, True)
        counts = int(ending.nit), int(ending.nfev), int(ending.njev), int(ending.nrestart)
        history = None if self.history is None else history_of(self.history)
        own = own_copy(aux.get(int(ending.serial))) if aux else None
        status = STATUSES[ending.status]
        return Result(x, float(ending.f), gradient, status, *counts, history, ending, own)

    def curvature(self) -> Curvature:
        """The loop's own, unless a restart has left it with less than was kept."""
        own = Curvature.of(self.schedule.first, self.engine.state, self.sweeps.contents())
        enough = own.storage.pairs or self.edge.size
        return self.kept if self.kept and own.pairs < min(self.kept.pairs, enough) else own

    # The loop

    def _run_natively(self, call: Call, objective: Evaluator) -> bool:
        """Leave the loop to C++, if nothing calls for Python between two evaluations."""
        shape, sweeps = self.edge.plain_shape, self.sweeps
        if shape is None or type(sweeps) is not NativeSweeps or type(objective) is not Objective:
            return False
        if (
            any(self.form)
            or call.functions.has_aux
            or call.callback is not None
            or call.deadline is not None
        ):
            return False
        last_stage = PASS if self.settings.keeps_curvature else RESTART
        while self.engine.run(objective, shape, last_stage) != STOP:
            self.settle()
        return True

    def _run_in_python(
        self, call: Call, objective: Evaluator, observer: Observer, is_last: bool
    ) -> Status:
        evaluate = self.evaluations.of(self, call, objective, is_last)
        is_observed = call.callback is not None or call.progress
        while self.settle() == PASS:
            if call.deadline is not None and time.monotonic() >= call.deadline and self.has_begun():
                return Status.MAX_TIME
            try:
                effort = evaluate()
            except OutOfBudget:
                return Status.MAXFEV
            news = self.one_pass(*effort)
            if is_observed and news.stepped and self._tell(observer, news, call):
                self.settle()
                return Status.CALLBACK
        return RUNNING

    def settle(self) -> int:
        """Do all that needs no evaluation. Returns the stage that is then due."""
        while (stage := self.engine.stage) in (RESTART, HAND_OVER):
            if self.keeps_curvature:
                self._keep_curvature()
            self._atomically(Routine.restart) if stage == RESTART else self._hand_over()
            if self.is_warm:
                warm_start.take_first_direction(self)
        return int(stage)

    def one_pass(self, *effort: float) -> News:
        news = News._make(self._atomically(Routine.one_pass, *effort))
        if self.evaluations.journal is not None:
            self.evaluations.journal.clear()
        if self.history is not None and (news.stepped or news.is_start):
            self.history.append(tuple(news.history_row().values()))
        return news

    def _tell(self, observer: Observer, news: News, call: Call) -> bool:
        if call.callback is None:
            return observer(news, None, None, None)
        kept = self.evaluations.aux
        aux = own_copy(kept[max(kept)]) if call.functions.has_aux else None
        return observer(news, *self.sweeps.point(at_best=False), aux)

    # Rare events

    def _atomically(self, routine: Routine, *numbers: float) -> Any:
        """If an exception cuts the stage short, the vectors go back to match the state."""
        engine = self.engine
        version, checkpoint = engine.version, self.sweeps.checkpoint()
        try:
            self.is_within_stage = True
            return engine.call(routine, numbers)
        except BaseException:
            if engine.version == version and not self.sweeps.roll_back(checkpoint):
                engine.state = with_leaves(engine.state, {"stage": stages.RESTART})
            raise
        finally:
            self.is_within_stage = False

    def _keep_curvature(self) -> None:
        """Unless the solve is over, the coming restart clears the memory."""
        state = self.engine.state
        if state.counts.nit > 0 and not state.iterate.meets(state.tolerance):
            found = self.curvature()
            self.kept = found if found is self.kept else found.copied()

    def _hand_over(self) -> None:
        later = self.schedule.later
        assert later is not None
        self.schedule = Schedule(later)
        self._new_engine(keeps_memory=False)

    def fit_engine(self, differences: Differences | None, is_watched: bool) -> None:
        if self.engine is None or (differences, is_watched) != self.form:
            if differences != self.form[0]:
                self.evaluations.journal = None
            self.form = differences, is_watched
            self._new_engine(keeps_memory=True)

    def _new_engine(self, keeps_memory: bool) -> None:
        settings, layout, (differences, is_watched) = self.settings, self.edge.layout, self.form
        first, is_bounded = self.schedule.first, self.sweeps.box is not None
        shape, numbers = settings.plan(self.schedule, layout, is_bounded, differences, is_watched)
        kind: Any = Replayed if self.is_native else Interpreted
        new = kind(shape, numbers, self.sweeps, settings.method.rule())
        if self.engine is not None:
            leaves = named_leaves(self.engine.state)
            if not keeps_memory:
                leaves = {k: v for k, v in leaves.items() if not k.startswith("direction.memory")}
                leaves["stage"] = stages.RESTART
                self.sweeps.store(first.storage)
            new.state = with_leaves(new.state, leaves)
        self.engine = new
