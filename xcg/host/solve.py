"""A solve on the host: its sweeps, its engine, and the loop that hands them evaluations."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from xcg.directions.auto import Schedule
from xcg.host.interpreted import Interpreted
from xcg.host.replayed import Replayed
from xcg.host.routines import Routine
from xcg.iteration import state as stages
from xcg.iteration.outcome import Ending, News
from xcg.objective.coordinates import HostCoordinates
from xcg.objective.differences import Differencer, Differences, Request, checked_steps
from xcg.objective.gate import Evaluator, Objective, own_copy, preconditioner
from xcg.observer import Observer
from xcg.result import Result, attach_result, history_of
from xcg.settings import Call, Settings
from xcg.status import Status
from xcg_backends import native
from xcg_backends.choose import host_edge, host_sweeps
from xcg_backends.edge.layout import Layout
from xcg_backends.native.sweeps import NativeSweeps
from xcg_backends.scalars.records import named_leaves, with_leaves

PASS, RESTART, HAND_OVER, STOP = map(
    int, (stages.PASS, stages.RESTART, stages.HAND_OVER, stages.STOP)
)
RUNNING = int(stages.RUNNING)
STATUSES = tuple(Status)


class Solve:
    def __init__(self, settings: Settings, layout: Layout, x0: Any, bounds: Any) -> None:
        self.settings, precondition = settings, settings.precondition
        self.schedule = schedule = settings.method.schedule(layout.size, precondition is not None)
        self.edge = edge = host_edge(layout, x0, schedule.needs_matrix)
        storage = schedule.first.storage
        self.is_native = native.is_in_use() and storage.pairs <= native.MOST_PAIRS
        with edge.on_device():
            box = None if bounds is None else edge.pack_bounds(settings.checked_box(bounds, layout))
            times_m = None if precondition is None else preconditioner(edge, precondition)
            self.sweeps = host_sweeps(
                edge, edge.pack(x0, "x0"), box, storage, settings.norm, times_m, self.is_native
            )
        self.engine: Any = None  # it waits for the first run, which has a say in its shape
        self._differences: Differences | None = None
        self._is_watched = False
        self._aux: dict[int, Any] = {}  # by the serial number of its point
        self._history: list[tuple[float, ...]] | None = None

    @property
    def path(self) -> str:
        """What does the work, in a few words."""
        is_mixed = self.is_native and type(self.sweeps) is not NativeSweeps
        return self.sweeps.name + ", with the tape" * is_mixed

    def run(self, call: Call, objective: Evaluator | None = None, is_last: bool = False) -> Result:
        """Go on until the solve ends, or the call's budget. An exception gains a `result`."""
        objective = objective or Objective(self.edge, call.functions, call.args)
        self._fit_engine(call.differences, call.history or call.progress)
        self._history = (self._history or []) if call.history else None
        try:
            self.engine.call(Routine.allow, call.maxiter, call.maxfev, -math.inf)
            reason = RUNNING
            if not self._run_natively(call, objective):
                observer = Observer(call.callback, call.progress, self.edge.unpack)
                with self.edge.on_device(), np.errstate(all="ignore"), contextlib.closing(observer):
                    reason = self._run_in_python(call, objective, observer)
            return self.result(reason, is_last)
        except BaseException as error:
            attach_result(error, self._interrupted)
            raise
        finally:
            self.sweeps.rest()

    def result(self, reason: int, is_last: bool = False) -> Result:
        edge = self.edge
        with edge.on_device():
            ending = Ending._make(self.engine.call(Routine.ending, reason))
            x, gradient = self.sweeps.point(bool(ending.at_best), is_last)
            return Result(
                x=edge.unpack(x),
                fun=float(ending.f),
                jac=edge.unpack(gradient, is_gradient=True),
                status=STATUSES[int(ending.status)],
                nit=int(ending.nit),
                nfev=int(ending.nfev),
                njev=int(ending.njev),
                nrestart=int(ending.nrestart),
                history=None if self._history is None else history_of(self._history),
                _ending=ending,
                aux=own_copy(self._aux.get(int(ending.serial))) if self._aux else None,
            )

    # The loop

    def _run_natively(self, call: Call, objective: Evaluator) -> bool:
        """Leave the loop to C++, if nothing calls for Python between two evaluations."""
        shape, sweeps = self.edge.plain_shape, self.sweeps
        if shape is None or type(sweeps) is not NativeSweeps or type(objective) is not Objective:
            return False
        if call.differences or call.functions.has_aux or call.callback or self._is_watched:
            return False
        while self.engine.run(objective, shape) == HAND_OVER:
            self._hand_over()
        return True

    def _run_in_python(self, call: Call, objective: Evaluator, observer: Observer) -> int:
        evaluate = self._evaluation(call, objective)
        is_observed = call.callback is not None or call.progress
        while self.settle() == PASS:
            news = self.one_pass(*evaluate())
            if is_observed and news.stepped and self._tell(observer, news, call):
                self.settle()
                return Status.CALLBACK
        return RUNNING

    def settle(self) -> int:
        """Do all that needs no evaluation. Returns the stage that is then due."""
        while (stage := self.engine.stage) in (RESTART, HAND_OVER):
            self._atomically(Routine.restart) if stage == RESTART else self._hand_over()
        return int(stage)

    def one_pass(self, *effort: float) -> News:
        news = News._make(self._atomically(Routine.one_pass, *effort))
        if self._history is not None and (news.stepped or news.is_start):
            self._history.append(tuple(news.history_row().values()))
        return news

    def _evaluation(self, call: Call, objective: Evaluator) -> Callable[[], tuple[float, ...]]:
        """A function that gives the sweeps f and g at the trial, and returns the pass's numbers."""
        sweeps, differencer = self.sweeps, self._differencer(call, objective)

        def evaluate() -> tuple[float, ...]:
            numbers: tuple[float, ...] = ()
            if differencer is None:
                value, gradient, aux = objective.evaluate(sweeps.trial_point)
            else:
                careful, tolerance, budget = self.engine.call(Routine.request)
                request = Request(np.bool_(careful), np.float64(tolerance), np.int64(budget))
                value, gradient, aux, effort = differencer.evaluate(sweeps.trial_point, request)
                numbers = effort.calls, effort.doubt
            if call.functions.has_aux:
                self._keep_aux(own_copy(aux))
            sweeps.receive(value, gradient)
            return numbers

        return evaluate

    def _differencer(self, call: Call, objective: Evaluator) -> Differencer | None:
        if call.differences is None:
            return None
        edge, settings = self.edge, self.settings
        x, steps = self.sweeps.point(at_best=False)[0], checked_steps(call.difference_step, edge)
        limit = np.float64(math.inf if settings.max_step is None else settings.max_step)
        space, box = HostCoordinates(edge), self.sweeps.box
        return Differencer(call.differences, space, objective, x, box, steps, settings.norm, limit)

    def _keep_aux(self, aux: Any) -> None:
        iterate, best, trial = map(int, self.engine.call(Routine.serials))
        self._aux = {k: self._aux[k] for k in (iterate, best) if k in self._aux} | {trial: aux}

    def _tell(self, observer: Observer, news: News, call: Call) -> bool:
        if call.callback is None:
            return observer(news, None, None, None)
        aux = own_copy(self._aux[max(self._aux)]) if call.functions.has_aux else None
        return observer(news, *self.sweeps.point(at_best=False), aux)

    # Rare events

    def _atomically(self, routine: Routine, *numbers: float) -> Any:
        """If an exception cuts the stage short, the vectors go back to match the state."""
        engine = self.engine
        version, checkpoint = engine.version, self.sweeps.checkpoint()
        try:
            return engine.call(routine, *numbers)
        except BaseException:
            if engine.version == version and not self.sweeps.roll_back(checkpoint):
                engine.state = with_leaves(engine.state, {"stage": stages.RESTART})
            raise

    def _interrupted(self) -> Result | None:
        has_point = self.engine.state.counts.njev > 0
        return self.result(Status.INTERRUPTED) if has_point else None

    def _hand_over(self) -> None:
        later = self.schedule.later
        assert later is not None
        self.schedule = Schedule(later)
        self._new_engine(keeps_memory=False)

    def _fit_engine(self, differences: Differences | None, is_watched: bool) -> None:
        if self.engine is None or (differences, is_watched) != (
            self._differences,
            self._is_watched,
        ):
            self._differences, self._is_watched = differences, is_watched
            self._new_engine(keeps_memory=True)

    def _new_engine(self, keeps_memory: bool) -> None:
        settings, layout, differences = self.settings, self.edge.layout, self._differences
        is_bounded, is_differenced = self.sweeps.box is not None, differences is not None
        first = self.schedule.first
        shape = settings.shape(first, layout, is_bounded, is_differenced, self._is_watched)
        numbers = settings.numbers(self.schedule, layout.size, differences)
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
