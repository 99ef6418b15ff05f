"""From the loop's state to what the user sees: the history, news of each step, and the outcome."""

from collections.abc import Callable
from typing import Any

from xcg.iteration.outcome import HISTORY_COLUMNS, News, Outcome
from xcg.iteration.state import Carry, State
from xcg.objective.gate import own_copy
from xcg.settings import Limits, Settings
from xcg.status import Status
from xcg_backends.scalars import INF, Flag, not_, where
from xcg_backends.scalars.records import replace
from xcg_backends.sweeps.base import Backend

# Told whether there is news and how to get it; answers whether to stop.
Listener = Callable[[Flag, Callable[[], News]], Flag]


class Reporter:
    def __init__(
        self, backend: Backend, settings: Settings, limits: Limits, listener: Listener | None
    ) -> None:
        self.backend, self.settings, self.limits, self.listener = (
            backend,
            settings,
            limits,
            listener,
        )
        self.is_active = settings.history_rows > 0 or listener is not None

    def new_log(self) -> Any:
        rows = self.settings.history_rows
        return self.backend.new_log(rows, len(HISTORY_COLUMNS)) if rows else None

    def after_pass(self, before: State, carry: Carry) -> Carry:
        backend, state, vectors = self.backend, carry.state, carry.vectors
        point, nit, restarted = state.iterate, state.counts.nit, before.direction.is_restart
        # Undo the gradient's scale, which a quasi-Newton direction does not have.
        along_gradient = restarted | before.direction.is_opening
        is_scaled = along_gradient | (not self.settings.schedule.first.is_quasi_newton)
        step = before.trial.step * where(is_scaled, before.trial.scale, 1.0)
        # Under vmap a member that has paused still runs the pass, to be thrown away.
        stepped = state.search.accepted & before.is_searching

        def news() -> News:
            told = News(None, None, None, point.f, point.norm, nit, step, restarted)
            if self.settings.has_callback:
                told.x, told.gradient = (backend.copied(v) for v in (vectors.x, vectors.gradient))
                told.aux = own_copy(carry.aux)
            return told

        if carry.log is not None:
            entry = point.f, point.norm, step, state.counts.nfev, restarted
            is_new = stepped | (state.counts.njev == 1)
            carry = replace(carry, log=backend.write_log(carry.log, is_new, nit, entry))
        if self.listener is not None:
            stop = self.listener(stepped, news)
            state = replace(state, is_called_off=stop, is_searching=state.is_searching & not_(stop))
        return replace(carry, state=state)

    def outcome(self, carry: Carry) -> Outcome:
        state, vectors, point = carry.state, carry.vectors, carry.state.iterate
        figures = {"norm": point.norm, "tolerance": state.tolerance, "floor": state.progress.floor}
        figures["maxfev"] = self.limits.maxfev
        if point.doubt is not None:
            figures["doubt"] = point.doubt
        gradient = self.backend.detached(vectors.gradient)
        return Outcome(
            vectors.x, gradient, carry.aux, point.f, state.status, state.counts, carry.log, figures
        )

    def interrupted(self, carry: Carry) -> Outcome:
        state, has_best = carry.state, carry.state.best.f < INF
        vectors = self.backend.go_to_best(carry.vectors, has_best)
        point, aux = where(has_best, (state.best, carry.best_aux), (state.iterate, carry.aux))
        norm = self.backend.norm(vectors.x, vectors.gradient, self.settings.norm)
        point = replace(point, norm=norm)
        status = Status.CONVERGED if point.meets(state.tolerance) else Status.INTERRUPTED
        state = replace(state, iterate=point, status=status)
        return self.outcome(Carry(state, vectors, aux, None, carry.log))
