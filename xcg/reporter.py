"""From the loop's state to what the user sees: the history, the callback's news, the result."""

from typing import Any

from xcg.line_searches.line import Line
from xcg.observer import Info
from xcg.points import Point
from xcg.result import Result
from xcg.settings import Settings
from xcg.state import RUNNING, State
from xcg.stopping import Stopping
from xcg_backends.base import Backend, Tree
from xcg_backends.scalars import INF, Flag, Scalar, where

HISTORY_COLUMNS = ("fun", "gradient_norm", "step", "nfev", "restarted")


class Reporter:
    def __init__(
        self,
        backend: Backend,
        settings: Settings,
        stopping: Stopping,
        observer: Any,
        well_scaled: bool,
    ) -> None:
        self.backend, self.settings, self.stopping = backend, settings, stopping
        self.observer, self.well_scaled = observer, well_scaled
        self.is_active = settings.history_rows > 0 or observer is not None

    def new_log(self) -> Any:
        rows = self.settings.history_rows
        return self.backend.new_log(rows, len(HISTORY_COLUMNS)) if rows else None

    def after_pass(
        self, state: State, accepted: Flag, first: Flag, line: Line, step: Scalar, restarted: Flag
    ) -> None:
        backend, here = self.backend, state.here
        # Undo the gradient's scale, which a direction from memory does not have.
        along_gradient = restarted | line.opening
        step = step * (where(along_gradient, line.scale, 1.0) if self.well_scaled else line.scale)
        if state.log is not None:
            entry = here.f, state.norm, step, state.passes * self.stopping.cost, restarted
            state.log = backend.write_log(state.log, accepted | first, state.nit, entry)

        def news() -> tuple[Info, Scalar]:
            x, jac = None, None
            if self.settings.has_callback:
                x, jac = backend.unpack(backend.combine((1.0, state.x))), self._gradient(here)
            return Info(x, here.f, jac, state.nit, step, restarted), state.norm

        if self.observer is not None:
            # Under vmap a finished member still runs its pass, to be thrown away.
            is_news = accepted & (state.status == RUNNING)
            state.called_off = backend.notify(is_news, self.observer, news)

    def result(self, state: State) -> Result:
        backend, here, history = self.backend, state.here, None
        if state.log is not None:
            history = dict(zip(HISTORY_COLUMNS, backend.read_log(state.log).T, strict=True))
        norm = backend.when(state.norm == INF, lambda _: self.stopping.norm(here), state.norm)
        figures = {"norm": norm, "tolerance": state.tolerance, "floor": state.watch.floor}
        return Result(
            backend.unpack(state.x),
            backend.user_value(here.f),
            self._gradient(here),
            state.status,
            state.nit,
            state.passes * self.stopping.cost,
            state.passes,
            state.nrestart,
            history,
            figures | {"maxfev": self.stopping.limits.maxfev},
        )

    def _gradient(self, point: Point) -> Tree:
        return self.backend.unpack(self.backend.combine((1 / point.scale, point.g)))
