"""A solve on the host, which an exception may interrupt anywhere.

All changing state is one record, `Solve.current`, which each change replaces in one assignment. The
exception is an engine with atomic stages, which changes in place. So data that belongs to one
evaluation (the point from `ask`, cached values of f, aux) is stored under that evaluation's id. It
becomes stale when the engine counts the evaluation.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from xcg.algorithm.directions.auto import Schedule
from xcg.algorithm.iteration import verdict
from xcg.algorithm.iteration.budget import Budget
from xcg.algorithm.iteration.plan import LoopConfig, LoopParameters
from xcg.algorithm.iteration.reports import Termination
from xcg.algorithm.objective.preconditioner import operator_of
from xcg.algorithm.objective.user_functions import own_copy
from xcg.algorithm.objective.value_cache import ValueCache
from xcg.algorithm.preconditioning.learned import LearnedPreconditioner
from xcg.algorithm.preconditioning.learner import Learner
from xcg.algorithm.status import Status
from xcg.call.result import Result, history_of, result_of
from xcg.call.settings import PLAIN_RUN, RunKind, Settings
from xcg.running.host import learning
from xcg.running.host.curvature import Curvature, with_first_direction
from xcg.running.host.engine import PASS, RESTART, SWITCH_MEMORY, Engine, PythonEngine, Routine
from xcg.running.host.tape_engine import TapeEngine
from xcg_backends import native
from xcg_backends.arrays import Array, Box
from xcg_backends.arrays.bounds import checked_bounds
from xcg_backends.arrays.host import HostAdapter
from xcg_backends.arrays.layout import Start
from xcg_backends.choose import host_adapter, host_sweeps, switched_sweeps
from xcg_backends.memory import refuse_large_matrices
from xcg_backends.scalars.records import named_leaves, record, replace, with_leaves
from xcg_backends.sweeps.vectors import HostSweeps, Operator


class Setup(NamedTuple):
    """The parts of a solve that never change."""

    settings: Settings
    adapter: HostAdapter
    box: Box | None
    is_native: bool

    def plan(self, schedule: Schedule, kind: RunKind) -> tuple[LoopConfig, LoopParameters]:
        return self.settings.plan(schedule, self.adapter.layout, self.box is not None, kind)

    def engine(self, plan: tuple[LoopConfig, LoopParameters], sweeps: HostSweeps) -> Engine:
        method, config = self.settings.method, plan[0]
        is_rule = not config.directions.is_quasi_newton
        if config.preconditioned and is_rule and self.adapter.xp is np:
            # A rule rejects about half its trials, and on a CPU a second measure needs no wait.
            plan = config._replace(defers_operator=True), plan[1]
        if not self.is_native:
            return PythonEngine(*plan, sweeps, method.rule())
        on_tape = method.fixed_rule if self.adapter.gpu else None  # a GPU would wait for the call
        return TapeEngine(*plan, sweeps, method.rule(), on_tape)


@record
class SolveState:
    """The parts of a solve that change. Only `Solve.commit` replaces them."""

    engine: Engine
    schedule: Schedule
    kind: RunKind
    learner: Learner | None = None  # None if the solve learns no preconditioner
    kept: Curvature | None = None  # from before a restart, or from an earlier solve
    is_warm: bool = False  # the first direction is to come from the kept curvature
    reason: Status = Status.RUNNING  # for a stop that came from outside the loop
    asked: int | None = None  # the evaluation whose point `Solver.ask` has handed out
    aux: dict[int, Any] | None = None
    origin: Array = None  # where differences began, which sets the scale of their steps
    value_cache: ValueCache | None = None
    history: dict[float, tuple[float, ...]] | None = None  # each row under its `nfev`


class Solve:
    """The adapter's device must be the current one for every method but `of`."""

    def __init__(
        self,
        settings: Settings,
        adapter: HostAdapter,
        box: Box | None,
        x0: Array,
        schedule: Schedule,
        kind: RunKind,
        operator: Operator | None = None,
        learner: Learner | None = None,
    ) -> None:
        """Without an operator, it takes the learner's or the user's, if there is one."""
        storage = schedule.first.storage
        plan = settings.plan(schedule, adapter.layout, box is not None, kind)
        fits_on_tape = storage.pairs <= native.MAX_PAIRS and plan[0].search.can_be_recorded
        is_native = native.is_in_use() and fits_on_tape
        operator = operator or learning.operator_of(learner)
        if operator is None and settings.precondition is not None:
            operator = operator_of(adapter, settings.precondition)
        self.setup = setup = Setup(settings, adapter, box, is_native)
        sweeps = host_sweeps(adapter, x0, box, storage, settings.norm, operator, is_native)
        self.current = SolveState(setup.engine(plan, sweeps), schedule, kind, learner)
        if learner is not None:
            self.current.engine.call(Routine.postpone_try, (learning.try_at(learner, schedule),))

    @staticmethod
    def of(settings: Settings, start: Start, bounds: Any, kind: RunKind = PLAIN_RUN) -> "Solve":
        layout = start.layout
        schedule = settings.schedule(layout.size)
        refuse_large_matrices(schedule.first.storage.matrices, start)
        adapter = host_adapter(start, settings.works_on_host(schedule, layout.size))
        with adapter.on_device():
            box = None if bounds is None else adapter.pack_bounds(checked_bounds(bounds, layout))
            x0, learner = adapter.from_parts(start.parts), learning.first_learner(schedule, layout)
            return Solve(settings, adapter, box, x0, schedule, kind, learner=learner)

    def warm_started(self, x0: Array) -> "Solve":
        """A new solve that begins with this one's curvature."""
        (settings, adapter, box, *_), current = self.setup, self.current
        # These iterations count towards a larger memory, as if they were the new solve's.
        nit = current.engine.count("counts.nit")
        schedule, operator = current.schedule, self.operator
        learner = current.learner and current.learner.warm_started(nit)
        if learner and learner.in_use and operator is None:
            if schedule.first.storage.matrices:
                learner = learner.set_aside(0)
            else:
                schedule = settings.learned_schedule(adapter.size)
        schedule = schedule._replace(switch_at=max(current.schedule.switch_at - nit, 1))
        new = Solve(settings, adapter, box, x0, schedule, current.kind, operator, learner)
        if self.keeps_curvature and (found := self.curvature()).pairs:
            scale = {"trial.scale": found.leaves["trial.scale"]}
            new.commit(engine=new.current.engine.copied(**scale), kept=found, is_warm=True)
        return new

    def with_final_memory(self) -> "Solve":
        """For a long solve that has not begun: it starts with the memory that would come later."""
        (settings, adapter, box, *_), current = self.setup, self.current
        x0 = current.engine.sweeps.point(at_best=False)[0]
        schedule = Schedule(current.schedule.later or current.schedule.first)
        return Solve(settings, adapter, box, x0, schedule, current.kind, self.operator)

    # Reading, which changes nothing

    @property
    def keeps_curvature(self) -> bool:
        return self.setup.settings.keeps_curvature and self.current.schedule.first.is_quasi_newton

    @property
    def operator(self) -> Operator | None:
        """The metric in use, unless that is pointwise."""
        return self.current.engine.sweeps.operator

    @property
    def learned(self) -> LearnedPreconditioner | None:
        """The learned preconditioner, if it is the metric in use."""
        return None if self.current.learner is None else self.current.learner.in_use

    @property
    def evaluation_id(self) -> int:
        """The number of the next evaluation, from 1."""
        return self.current.engine.count("counts.njev") + 1

    @property
    def value_cache(self) -> ValueCache | None:
        cache = self.current.value_cache
        return cache if cache and cache.evaluation_id == self.evaluation_id else None

    def history(self) -> list[tuple[float, ...]] | None:
        self._add_history_row()
        return None if self.current.history is None else list(self.current.history.values())

    def result(self, is_last: bool = False) -> Result:
        """So far. Unless `is_last`, a signal handler may ask for it in the middle of a stage."""
        adapter, current = self.setup.adapter, self.current
        termination, x, gradient = self.termination(is_last)
        history = None if current.history is None else history_of(self.history())
        aux = own_copy(current.aux.get(int(termination.evaluation_id))) if current.aux else None
        x, gradient = adapter.unpack(x), adapter.unpack(gradient, True)
        result = result_of(x, float(termination.f), gradient, termination, history, aux)
        if current.learner and current.learner.operator:  # a copy, without the solve's tables
            result.preconditioner = dataclasses.replace(current.learner.operator)
        return result

    def termination(self, is_last: bool) -> tuple[Termination, Array, Array]:
        """Returns the termination, the point and its gradient, as flat vectors."""
        settings, current = self.setup.settings, self.current
        engine = current.engine if is_last else current.engine.copied()
        termination = Termination._make(engine.call(Routine.termination, (current.reason, is_last)))
        if value_cache := self.value_cache:
            termination = termination._replace(nfev=termination.nfev + len(value_cache.values))
        may_take_vectors = is_last and not settings.keeps_curvature
        x, gradient = engine.sweeps.point(termination.at_best > 0, may_take_vectors)
        return termination, x, gradient

    def curvature(self) -> Curvature:
        """The loop's current curvature, or the kept one if that has more pairs."""
        engine, kept = self.current.engine, self.current.kept
        own = Curvature.of(self.current.schedule.first, engine.state, engine.sweeps.contents())
        enough = own.storage.pairs or self.setup.adapter.size
        return kept if kept and own.pairs < min(kept.pairs, enough) else own

    def preconditioner_of(self, curvature: Curvature) -> LearnedPreconditioner | None:
        """The learned one that belongs under these pairs, even if it has been set aside since."""
        learner = self.current.learner
        return learner.operator if learner and curvature.storage.operator else None

    # Changing

    def commit(self, **changes: Any) -> None:
        self.current = replace(self.current, **changes)

    def run_stage(self, routine: Routine, numbers: tuple[float, ...] = ()) -> None:
        if (engine := self.current.engine).is_atomic:
            engine.call(routine, numbers)
        else:
            draft = engine.copied()
            draft.call(routine, numbers)
            self.commit(engine=draft)

    def receive(self, value: Array, gradient: Array, calls: int = 1) -> bool:
        """Takes f and g at the trial. Returns whether its pass is due.

        It is not if the trial has moved held unknowns. The solve then restarts without them.
        """
        engine, learner, xp = self.current.engine, self.current.learner, self.setup.adapter.xp
        if learner and learning.may_move_held(learner) and not engine.count("evaluates_iterate"):
            is_free = (gradient != 0) | (engine.sweeps.contents().gradient != 0)
            if not xp.all(is_free):
                counts = {"counts.nfev": calls, "counts.njev": 1}
                counts = {name: engine.count(name) + more for name, more in counts.items()}
                self._change_metric(learner.holding_zeros(), counts, is_free)
                return False
            if xp.all(xp.isfinite(gradient)):
                self.commit(learner=learner._replace(may_move_held=False))
        engine.sweeps.receive(value, gradient)
        return True

    def extend_budget(self, budget: Budget) -> None:
        """Allows so many more iterations and evaluations."""
        self.run_stage(Routine.extend_budget, budget.as_tuple())

    def advance(self) -> int:
        """Runs every stage that needs no evaluation. Returns the stage that is then due."""
        self._add_history_row()
        while True:
            current = self.current
            stage, learner = current.engine.stage, current.learner
            may_have_failed = stage != PASS and self.learned
            if learner and may_have_failed and learning.must_set_aside(current.engine):
                new = learner.set_aside(current.engine.count("counts.nit"))
                self._change_metric(new, learning.second_chance(current.engine.state))
            elif stage == RESTART:
                self._keep_curvature()
                self.run_stage(Routine.restart)
            elif stage == SWITCH_MEMORY:
                self._switch_or_try()
            elif current.is_warm and current.kept and _awaits_first_direction(current.engine):
                engine, kept = with_first_direction(current.engine, current.kept)
                self.commit(engine=engine, kept=kept, is_warm=False)
            else:
                return stage

    def reconfigure(self, kind: RunKind) -> None:
        """Changes to an engine for this kind of run, with the same state."""
        if kind != (current := self.current).kind:
            plan = self.setup.plan(current.schedule, kind)
            engine = self.setup.engine(plan, current.engine.sweeps)
            engine.state = with_leaves(engine.state, named_leaves(current.engine.state))
            cache = current.value_cache if kind.differences == current.kind.differences else None
            self.commit(engine=engine, kind=kind, value_cache=cache)

    def switch(
        self,
        schedule: Schedule,
        operator: Operator | None,
        learner: Learner | None = None,
        changes: dict[str, Any] | None = None,
    ) -> None:
        """Changes the memory or the metric, between two line searches. A restart is then due.

        The operator is given if, and only if, the new storage has room for one. `changes` are
        leaves of the state.
        """
        current, storage, kept = self.current, schedule.first.storage, self.current.kept
        assert storage.operator == (operator is not None)
        if kept and operator is not self.operator:  # its rows of M Y are stale
            kept = replace(kept, vectors=replace(kept.vectors, z_rows=None))
        sweeps = switched_sweeps(
            current.engine.sweeps, storage, self.setup.settings.norm, operator, self.setup.is_native
        )
        engine = self.setup.engine(self.setup.plan(schedule, current.kind), sweeps)
        leaves = named_leaves(current.engine.state)
        leaves = {k: v for k, v in leaves.items() if not k.startswith("direction.memory")}
        leaves |= {"stage": RESTART, "try_at": learning.try_at(learner, schedule)}
        engine.state = with_leaves(engine.state, leaves | (changes or {}))
        self.commit(engine=engine, schedule=schedule, kept=kept, learner=learner)

    def _switch_or_try(self) -> None:
        """Looks at the metric if that is due. Otherwise it is the larger memory's turn."""
        current = self.current
        engine, learner, nit = current.engine, current.learner, current.engine.count("counts.nit")
        if learner and nit >= engine.count("try_at"):
            new = learning.after_try(learner, engine)
            if new.in_use is not learner.in_use:
                return self._change_metric(new, {})
            draft = engine.copied()
            draft.call(Routine.postpone_try, (new.try_at,))
            return self.commit(engine=draft, learner=new)
        assert current.schedule.later is not None
        self._keep_curvature()
        if learner and learner.in_use:
            later, new = Schedule(current.schedule.later), learner.set_aside(nit)
            return self.switch(later, None, new, learning.NO_STEPS)
        return self.switch(Schedule(current.schedule.later), self.operator, learner)

    def _change_metric(
        self, learner: Learner, changes: dict[str, Any], is_free: Array = None
    ) -> None:
        settings, size = self.setup.settings, self.setup.adapter.size
        schedule = settings.learned_schedule(size) if learner.in_use else settings.schedule(size)
        schedule = schedule._replace(switch_at=self.current.schedule.switch_at)
        self._keep_curvature()
        if old := self.learned:
            old.release()
        operator = learning.operator_of(learner)
        if learner.in_use and is_free is not None:
            operator = learning.holding_operator(learner.in_use, is_free)
        self.switch(schedule, operator, learner, learning.NO_STEPS | changes)

    def _keep_curvature(self) -> None:
        """Copies the curvature before a restart clears it. The last restart does not."""
        if not self.keeps_curvature:
            return
        state = self.current.engine.state
        if state.counts.nit > 0 and not verdict.is_solved(state):
            found = self.curvature()
            if found is not self.current.kept:
                self.commit(kept=found.copied(self.setup.adapter))

    def _add_history_row(self) -> None:
        """Give the history the last pass's row. Doing so twice does no harm."""
        if (history := self.current.history) is not None:
            report = self.current.engine.report
            if report.stepped or report.is_start:
                history[report.nfev] = tuple(report.history_row().values())


def _awaits_first_direction(engine: Engine) -> bool:
    state = engine.state
    return not (state.evaluates_iterate or state.is_checking) and state.status == Status.RUNNING
