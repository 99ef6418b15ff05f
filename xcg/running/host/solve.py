"""A solve on the host, which an exception may interrupt anywhere.

All that changes is one record, `Solve.now`, and each change puts a whole new one in its place. An
engine whose stages are atomic changes in place. So what belongs to one evaluation (the point that
is out, the values for a difference, aux) is filed under that evaluation's number, and lapses when
the engine counts it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from xcg.algorithm.directions.auto import Schedule
from xcg.algorithm.iteration.plan import Numbers, Shape
from xcg.algorithm.iteration.reports import Ending
from xcg.algorithm.iteration.state import Budget
from xcg.algorithm.objective.user_functions import own_copy, preconditioner
from xcg.algorithm.objective.value_cache import Journal
from xcg.algorithm.status import Status
from xcg.call.result import Result, history_of, result_of
from xcg.call.settings import PLAIN_RUN, RunKind, Settings
from xcg.running.host.curvature import Curvature, with_first_direction
from xcg.running.host.engine import HAND_OVER, RESTART, Engine, Interpreted, Routine
from xcg.running.host.tape_engine import Replayed
from xcg_backends import native
from xcg_backends.arrays import Array, Box
from xcg_backends.arrays.host import HostEdge
from xcg_backends.arrays.layout import Start
from xcg_backends.choose import host_edge, host_sweeps
from xcg_backends.memory import refuse_large_matrices
from xcg_backends.scalars.records import named_leaves, record, replace, with_leaves
from xcg_backends.sweeps.vectors import HostSweeps

ALLOW, ENDING = Routine.allow, Routine.ending  # an enum is slow to read


class Setup(NamedTuple):
    """What never changes."""

    settings: Settings
    edge: HostEdge
    box: Box | None
    times_m: Callable[[Array], Array] | None  # the preconditioner
    is_native: bool

    def plan(self, schedule: Schedule, kind: RunKind) -> tuple[Shape, Numbers]:
        return self.settings.plan(schedule, self.edge.layout, self.box is not None, kind)

    def engine(self, plan: tuple[Shape, Numbers], sweeps: HostSweeps) -> Engine:
        method = self.settings.method
        if not self.is_native:
            return Interpreted(*plan, sweeps, method.rule())
        on_tape = method.fixed_rule if self.edge.gpu else None  # a GPU would wait for the call
        return Replayed(*plan, sweeps, method.rule(), on_tape)


@record
class Standing:
    """What changes, by `Solve.commit` alone."""

    engine: Engine
    schedule: Schedule
    kind: RunKind
    kept: Curvature | None = None  # from before a restart, or from an earlier solve
    is_warm: bool = False  # the first direction is to come from the kept curvature
    reason: Status = Status.RUNNING  # for a stop that came from outside the loop
    asked: int | None = None  # the evaluation whose point `Solver.ask` has handed out
    aux: dict[int, Any] | None = None
    origin: Array = None  # where differences began, which sets the scale of their steps
    journal: Journal | None = None
    history: dict[float, tuple[float, ...]] | None = None  # each row under its `nfev`


class Solve:
    """The edge's device must be the current one for every method but `of`."""

    def __init__(
        self,
        settings: Settings,
        edge: HostEdge,
        box: Box | None,
        x0: Array,
        schedule: Schedule,
        kind: RunKind,
    ) -> None:
        storage, precondition = schedule.first.storage, settings.precondition
        plan = settings.plan(schedule, edge.layout, box is not None, kind)
        fits_on_tape = storage.pairs <= native.MOST_PAIRS and plan[0].search.can_be_recorded
        is_native = native.is_in_use() and fits_on_tape
        times_m = None if precondition is None else preconditioner(edge, precondition)
        self.setup = setup = Setup(settings, edge, box, times_m, is_native)
        sweeps = host_sweeps(edge, x0, box, storage, settings.norm, times_m, is_native)
        self.now = Standing(setup.engine(plan, sweeps), schedule, kind)

    @staticmethod
    def of(settings: Settings, start: Start, bounds: Any, kind: RunKind = PLAIN_RUN) -> "Solve":
        layout = start.layout
        schedule = settings.schedule(layout.size)
        refuse_large_matrices(schedule.first.storage.matrices, start)
        edge = host_edge(start, schedule.works_on_host(layout.size))
        with edge.on_device():
            box = None if bounds is None else edge.pack_bounds(settings.checked_box(bounds, layout))
            return Solve(settings, edge, box, edge.from_parts(start.parts), schedule, kind)

    def successor(self, x0: Array) -> "Solve":
        """A new solve that begins with this one's curvature."""
        (settings, edge, box, *_), now = self.setup, self.now
        # These iterations count towards a larger memory, as if they were the new solve's.
        left = max(now.schedule.switch_at - now.engine.count("counts.nit"), 1)
        new = Solve(settings, edge, box, x0, now.schedule._replace(switch_at=left), now.kind)
        if self.keeps_curvature and (found := self.curvature()).pairs:
            scale = {"trial.scale": found.leaves["trial.scale"]}
            new.commit(engine=new.now.engine.copied(**scale), kept=found, is_warm=True)
        return new

    def with_later_directions(self) -> "Solve":
        """For one that has not begun, and will not be short."""
        (settings, edge, box, *_), now = self.setup, self.now
        x0 = now.engine.sweeps.point(at_best=False)[0]
        return Solve(
            settings, edge, box, x0, Schedule(now.schedule.later or now.schedule.first), now.kind
        )

    # Reading, which changes nothing

    @property
    def keeps_curvature(self) -> bool:
        return self.setup.settings.keeps_curvature and self.now.schedule.first.is_quasi_newton

    @property
    def serial(self) -> int:
        """The number of the next evaluation, from 1."""
        return self.now.engine.count("counts.njev") + 1

    @property
    def journal(self) -> Journal | None:
        journal = self.now.journal
        return journal if journal is not None and journal.serial == self.serial else None

    def history(self) -> list[tuple[float, ...]] | None:
        self._log()
        return None if self.now.history is None else list(self.now.history.values())

    def result(self, is_last: bool = False) -> Result:
        """Unless it is the last, this may be in the middle of a stage, as for a signal handler."""
        edge, now = self.setup.edge, self.now
        ending, x, gradient = self.ending(is_last)
        history = None if now.history is None else history_of(self.history())
        aux = own_copy(now.aux.get(int(ending.serial))) if now.aux else None
        x, gradient = edge.unpack(x), edge.unpack(gradient, True)
        return result_of(x, float(ending.f), gradient, ending, history, aux)

    def ending(self, is_last: bool) -> tuple[Ending, Array, Array]:
        """With the point and its gradient, as flat vectors."""
        settings, now = self.setup.settings, self.now
        engine = now.engine if is_last else now.engine.copied()
        ending = Ending._make(engine.call(ENDING, (now.reason, is_last)))
        if now.journal and (journal := self.journal):
            ending = ending._replace(nfev=ending.nfev + len(journal.values))
        is_done_with = is_last and not settings.keeps_curvature
        x, gradient = engine.sweeps.point(ending.at_best > 0, is_done_with)
        return ending, x, gradient

    def curvature(self) -> Curvature:
        """The loop's own, unless a restart has left it with less than was kept."""
        engine, kept = self.now.engine, self.now.kept
        own = Curvature.of(self.now.schedule.first, engine.state, engine.sweeps.contents())
        enough = own.storage.pairs or self.setup.edge.size
        return kept if kept and own.pairs < min(kept.pairs, enough) else own

    # Changing

    def commit(self, **changes: Any) -> None:
        self.now = replace(self.now, **changes)

    def run_stage(self, routine: Routine, numbers: tuple[float, ...] = ()) -> None:
        if (engine := self.now.engine).is_atomic:
            engine.call(routine, numbers)
        else:
            draft = engine.copied()
            draft.call(routine, numbers)
            self.commit(engine=draft)

    def allow(self, budget: Budget) -> None:
        """Go on for so much more."""
        self.run_stage(ALLOW, budget.as_tuple())

    def advance(self) -> int:
        """Do all that needs no evaluation. Returns the stage that is then due."""
        self._log()
        while True:
            now = self.now
            if (stage := now.engine.stage) in (RESTART, HAND_OVER):
                if self.keeps_curvature:
                    self._keep_curvature()
                self.run_stage(Routine.restart) if stage == RESTART else self._hand_over()
            elif now.is_warm and now.kept and _awaits_first_direction(now.engine):
                engine, kept = with_first_direction(
                    now.engine, now.schedule.first.storage, now.kept, self.setup.times_m
                )
                self.commit(engine=engine, kept=kept, is_warm=False)
            else:
                return stage

    def refit(self, kind: RunKind) -> None:
        """Go on with an engine for a run of this kind."""
        if kind != (now := self.now).kind:
            engine = self.setup.engine(self.setup.plan(now.schedule, kind), now.engine.sweeps)
            engine.state = with_leaves(engine.state, named_leaves(now.engine.state))
            journal = now.journal if kind.differences == now.kind.differences else None
            self.commit(engine=engine, kind=kind, journal=journal)

    def _hand_over(self) -> None:
        now = self.now
        assert now.schedule.later is not None
        schedule = Schedule(now.schedule.later)
        sweeps = now.engine.sweeps.with_storage(schedule.first.storage)
        engine, leaves = (
            self.setup.engine(self.setup.plan(schedule, now.kind), sweeps),
            named_leaves(now.engine.state),
        )
        leaves = {k: v for k, v in leaves.items() if not k.startswith("direction.memory")}
        engine.state = with_leaves(engine.state, leaves | {"stage": RESTART})
        self.commit(engine=engine, schedule=schedule)

    def _keep_curvature(self) -> None:
        """Unless the solve is over, the coming restart clears the memory."""
        state = self.now.engine.state
        goes_on = state.probe.is_under_way or not state.iterate.meets(state.tolerance)
        if state.counts.nit > 0 and goes_on:
            found = self.curvature()
            self.commit(kept=found if found is self.now.kept else found.copied(self.setup.edge))

    def _log(self) -> None:
        """Give the history the last pass's row. Doing so twice does no harm."""
        if (history := self.now.history) is not None:
            news = self.now.engine.news
            if news.stepped or news.is_start:
                history[news.nfev] = tuple(news.history_row().values())


def _awaits_first_direction(engine: Engine) -> bool:
    return not engine.count("is_at_iterate") and engine.count("status") == Status.RUNNING
