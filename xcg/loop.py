"""The one loop. Each pass makes one evaluation, so members of a batch never wait for a search.

Branches are written with `when` and `where`: plain `if`s on the host, traced under JAX.
"""

from typing import Any

import numpy as np

from xcg import points
from xcg.directions.auto import Auto
from xcg.line_searches.line import Line, Sample
from xcg.navigator import Navigator
from xcg.objective import Evaluator
from xcg.observer import Info
from xcg.points import Point, Spare, is_lower
from xcg.result import HISTORY_COLUMNS, Result
from xcg.settings import Limits, Settings
from xcg.state import RUNNING, State
from xcg.stopping import Stopping
from xcg.watch import Watch
from xcg_backends.base import Backend
from xcg_backends.scalars import (
    FALSE,
    INF,
    ONE,
    TRUE,
    ZERO,
    Flag,
    Scalar,
    is_finite,
    maximum,
    minimum,
    not_,
    surely,
    when,
    where,
)


class Loop:
    def __init__(
        self,
        backend: Backend,
        objective: Evaluator,
        settings: Settings,
        limits: Limits,
        observer: Any,
    ) -> None:
        self.backend, self.objective, self.observer = backend, objective, observer
        self.settings, self.limits, self.precision = settings, limits, backend.precision
        self.search = settings.method.line_search
        self.navigator = Navigator(backend, settings.method, objective.precondition)
        self.stopping = Stopping(backend, settings, limits, objective.cost)
        self.least_gg, self.most_gg = points.safe_range(self.precision)
        # The papers' methods test only the points that their searches accept.
        self.takes_any_solution = isinstance(settings.method.directions, Auto)
        self.eps = ONE * self.precision.eps
        self.rounding = self.precision.eps**self.search.noise_exponent
        self.furthest = self.precision.huge * self.precision.eps

    def run(self) -> Result:
        with np.errstate(all="ignore"):
            state = self.backend.loop(
                lambda s: s.status == RUNNING, self._pass, self._blank_state()
            )
            return self._result(state)

    def _blank_state(self) -> State:
        """A state whose first trial is x0, at step 0 of a search that cannot succeed."""
        backend, x0 = self.backend, self.backend.start
        zeros = backend.zeros_like(x0)
        line = Line(ZERO * np.nan, ONE, -ONE, ONE, ONE, ZERO, self.eps, TRUE)
        rows = self.settings.history_rows
        return State(
            x0,
            Point(INF, zeros, ZERO, ONE),
            Spare(Point(INF, zeros, ZERO, ONE), x0, ZERO, FALSE),
            self.navigator.standing_still(zeros),
            line,
            self.search.begin(line, ZERO, None),
            Watch(),
            backend.new_log(rows, len(HISTORY_COLUMNS)) if rows else None,
        )

    def _pass(self, state: State) -> State:
        backend = self.backend
        first, restarted, scale = state.passes == 0, state.heading.restarted, state.here.scale
        trial, sample = self._evaluate(state)
        state.search = self.search.advance(state.search, state.line, sample)
        norm = self.stopping.norm_if_near(trial, state.tolerance)
        if self.takes_any_solution:
            is_solution = (norm <= state.tolerance) & (sample.rise <= state.line.noise)
            state.search.accepted = state.search.accepted | is_solution
        accepted = state.search.accepted
        state.watch = when(not_(accepted), Watch.note_rejection, state.watch, state.line, sample)

        if not surely(accepted & (trial.f <= state.here.f) & (state.spare.point.f == INF)):
            state.spare = self._keep_the_lowest(state, trial, sample, first)
        state = backend.when(accepted, self._move, state, trial, sample, norm)
        state.here = backend.when(accepted, lambda _: trial, state.here)

        out_of_steam = self.stopping.is_out_of_steam(state)
        out_of_range = (state.here.gg < self.least_gg) | (state.here.gg > self.most_gg)
        bottomless = (trial.f < state.watch.floor) & (sample.rise < INF)
        afresh = first | state.search.failed | out_of_range | bottomless | out_of_steam
        afresh = afresh & not_(state.norm <= state.tolerance)
        if not surely(not_(afresh)):
            state = backend.when(afresh, self._start_afresh, state, first)
            out_of_steam = self.stopping.is_out_of_steam(state)
        if not surely(state.norm <= state.tolerance):
            unsound = not_(state.heading.course.sound)
            state.heading = backend.when(
                unsound, self.navigator.downhill, state.heading, state.here
            )
            state = when(accepted | afresh, self._begin_search, state, afresh)

        if state.log is not None or self.observer is not None:
            natural = not_(restarted) & not_(first) & self.navigator.steering.well_scaled
            self._report(
                state, accepted, first, where(natural, ONE, scale) * sample.step, restarted
            )
        state.status = self.stopping.status(state, out_of_steam)
        return state

    def _evaluate(self, state: State) -> tuple[Point, Sample]:
        here, step, d = state.here, state.search.step, state.heading.course.d
        value, gradient = self.objective.evaluate(lambda: self.backend.point(state.x, step, d))
        f, g, gg, slope = self.backend.measure(value, gradient, here.scale, here.g, d)
        state.passes = state.passes + 1
        rise = (f - state.line.value) * here.scale
        rise = where(is_finite(rise) & (gg < INF) & is_finite(slope), rise, INF)
        return Point(f, g, gg, here.scale), Sample(step, rise, slope)

    def _keep_the_lowest(self, state: State, trial: Point, sample: Sample, first: Flag) -> Spare:
        """Of the trial and the iterate one goes on; the other may be worth coming back to."""
        backend, here, spare, accepted = (
            self.backend,
            state.here,
            state.spare,
            state.search.accepted,
        )
        f, other_f = where(accepted, (trial.f, here.f), (here.f, trial.f))
        lowest = is_lower(other_f, f, self.precision) & (other_f < spare.point.f)

        def keep(spare: Spare) -> Spare:
            return points.keep(spare, *where(accepted, (here, ZERO), (trial, sample.step)))

        spare = backend.when(first | (lowest & (sample.rise < INF)), keep, spare)
        useful = first | is_lower(spare.point.f, f, self.precision)
        spare.point.f, spare.on_line = where(useful, spare.point.f, INF), spare.on_line & useful
        d = state.heading.course.d
        return backend.when(
            accepted & spare.on_line, points.take_off_line, spare, backend, state.x, d
        )

    def _move(self, state: State, trial: Point, sample: Sample, norm: Scalar) -> State:
        state.x = self.backend.point(state.x, sample.step, state.heading.course.d, reuse=True)
        state.nit, state.nrestart = state.nit + 1, state.nrestart + state.heading.restarted
        state.norm = norm
        state.watch.note_step(trial, state.passes, self.precision)
        if not surely(state.norm <= state.tolerance):
            state.heading = self.navigator.turn(
                state.heading, state.here, trial, state.line, sample
            )
        return state

    def _start_afresh(self, state: State, first: Flag) -> State:
        """Go to the lowest point seen, and forget the way there."""
        backend, spare = self.backend, state.spare
        has_spare = first | (spare.point.f < INF)
        d = state.heading.course.d
        spare = backend.when(spare.on_line, points.take_off_line, spare, backend, state.x, d)
        state.x, here = where(has_spare, (spare.x, spare.point), (state.x, state.here))
        state.spare = Spare(Point(INF, spare.point.g, ZERO, ONE), spare.x, ZERO, FALSE)
        state.here, largest_g = points.rescaled(backend, here)
        here, largest_x = state.here, backend.max_abs(state.x)

        state.norm = self.stopping.norm(here)
        state.finite = is_finite(here.f) & (largest_g < INF) & (largest_x < INF)
        relative = maximum(self.limits.gtol, self.limits.rtol * state.norm)
        state.tolerance = where(first, relative, state.tolerance)
        state.watch = when(first, Watch.start, state.watch, here, largest_x, self.precision)
        failed = state.search.failed & not_(first)
        state.watch = when(failed, Watch.note_failure, state.watch, has_spare, self.precision)
        state.heading = self.navigator.set_out(state.heading, here, largest_x, largest_g)
        state.heading.restarted = not_(first)
        return state

    def _begin_search(self, state: State, opening: Flag) -> State:
        here, heading, watch = state.here, state.heading, state.watch
        length = self.navigator.length(heading.course)
        longest = self.furthest / maximum(length, ONE)
        noise = maximum(self.rounding * abs(here.f), watch.noise) * here.scale
        state.line = Line(
            here.f, here.scale, heading.course.slope, length, longest, noise, self.eps, opening
        )
        step = where(heading.step > 0, minimum(heading.step, longest), minimum(1 / length, longest))
        state.search = self.search.begin(state.line, step, state.search)
        return state

    def _report(
        self, state: State, accepted: Flag, first: Flag, step: Scalar, restarted: Flag
    ) -> None:
        backend, here = self.backend, state.here
        if state.log is not None:
            entry = here.f, state.norm, step, state.passes * self.objective.cost, restarted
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

    def _gradient(self, point: Point) -> Any:
        return self.backend.unpack(self.backend.combine((1 / point.scale, point.g)))

    def _result(self, state: State) -> Result:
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
            state.passes * self.objective.cost,
            state.passes,
            state.nrestart,
            history,
            figures | {"maxfev": self.limits.maxfev},
        )
