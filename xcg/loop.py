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
from xcg.points import Point, Spare, is_lower
from xcg.reporter import Reporter
from xcg.result import Result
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
        self.backend, self.objective = backend, objective
        self.limits, self.precision = limits, backend.precision
        self.search = settings.method.line_search
        self.navigator = Navigator(backend, settings.method, objective.precondition)
        self.stopping = Stopping(backend, settings, limits, objective.cost)
        well_scaled = self.navigator.steering.well_scaled
        self.reporter = Reporter(backend, settings, self.stopping, observer, well_scaled)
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
            return self.reporter.result(state)

    def _blank_state(self) -> State:
        """A state whose first trial is x0, at step 0 of a search that cannot succeed."""
        backend, x0 = self.backend, self.backend.start
        zeros = backend.zeros_like(x0)
        line = Line(ZERO * np.nan, ONE, -ONE, ONE, ONE, ZERO, self.eps, TRUE)
        return State(
            x0,
            Point(INF, zeros, ZERO, ONE),
            Spare(Point(INF, zeros, ZERO, ONE), x0, ZERO, FALSE),
            self.navigator.standing_still(zeros),
            line,
            self.search.begin(line, ZERO, None),
            Watch(),
            self.reporter.new_log(),
        )

    def _pass(self, state: State) -> State:
        first, line, restarted = state.passes == 0, state.line, state.heading.restarted
        trial, sample = self._evaluate(state)
        norm = self.stopping.norm_if_near(trial, state.tolerance)
        accepted = self._judge(state, sample, norm)

        if not surely(accepted & (trial.f <= state.here.f) & (state.spare.point.f == INF)):
            state.spare = self._keep_the_lowest(state, trial, sample, first)
        state = self.backend.when(accepted, self._move, state, trial, sample, norm)
        # A branch of its own, or XLA would copy the old gradient before the move reads it.
        state.here = self.backend.when(accepted, lambda _: trial, state.here)

        if not surely(state.norm <= state.tolerance):
            bottomless = (trial.f < state.watch.floor) & (sample.rise < INF)
            state = self._look_ahead(state, first, bottomless)
        if self.reporter.is_active:
            self.reporter.after_pass(state, accepted, first, line, sample.step, restarted)
        state.status = self.stopping.status(state)
        return state

    def _evaluate(self, state: State) -> tuple[Point, Sample]:
        here, step, d = state.here, state.search.step, state.heading.course.d
        value, gradient = self.objective.evaluate(lambda: self.backend.point(state.x, step, d))
        f, g, gg, slope = self.backend.measure(value, gradient, here.scale, here.g, d)
        state.passes = state.passes + 1
        rise = (f - state.line.value) * here.scale
        rise = where((abs(rise) < INF) & (gg < INF) & (abs(slope) < INF), rise, INF)
        return Point(f, g, gg, here.scale), Sample(step, rise, slope)

    def _judge(self, state: State, sample: Sample, norm: Scalar) -> Flag:
        """Whether to accept the trial."""
        search = state.search = self.search.advance(state.search, state.line, sample)
        if self.takes_any_solution:
            is_solution = (norm <= state.tolerance) & (sample.rise <= state.line.noise)
            search.accepted = search.accepted | is_solution
        rejected = not_(search.accepted)
        state.watch = when(rejected, Watch.note_rejection, state.watch, state.line, sample)
        return search.accepted

    def _keep_the_lowest(self, state: State, trial: Point, sample: Sample, first: Flag) -> Spare:
        """Of the trial and the iterate one goes on; the other may be worth coming back to."""
        backend, here, spare = self.backend, state.here, state.spare
        accepted = state.search.accepted
        f, other_f = where(accepted, (trial.f, here.f), (here.f, trial.f))
        lowest = is_lower(other_f, f, self.precision) & (other_f < spare.point.f)

        def keep(spare: Spare) -> Spare:
            return points.keep(spare, *where(accepted, (here, ZERO), (trial, sample.step)))

        spare = backend.when(first | (lowest & (sample.rise < INF)), keep, spare)
        useful = first | is_lower(spare.point.f, f, self.precision)
        spare = where(useful, spare, points.emptied(spare, backend))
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

    def _look_ahead(self, state: State, first: Flag, bottomless: Flag) -> State:
        """Unless a search is still under way, begin the next."""
        accepted, gg = state.search.accepted, state.here.gg
        out_of_range = (gg < self.least_gg) | (gg > self.most_gg)
        ending = bottomless | self.stopping.is_out_of_steam(state)
        unsolved = not_(state.norm <= state.tolerance)
        afresh = (first | state.search.failed | out_of_range | ending) & unsolved
        state = self.backend.when(afresh, self._start_afresh, state, first)
        unsound, downhill = not_(state.heading.course.sound), self.navigator.downhill
        state.heading = self.backend.when(unsound, downhill, state.heading, state.here)
        return when(accepted | afresh, self._begin_search, state, afresh)

    def _start_afresh(self, state: State, first: Flag) -> State:
        """Go to the lowest point seen, and forget the way there."""
        backend, spare = self.backend, state.spare
        has_spare = first | (spare.point.f < INF)
        d = state.heading.course.d
        spare = backend.when(spare.on_line, points.take_off_line, spare, backend, state.x, d)
        state.x, here = where(has_spare, (spare.x, spare.point), (state.x, state.here))
        state.spare = points.emptied(spare, backend)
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
        step = minimum(where(heading.step > 0, heading.step, 1 / length), longest)
        state.search = self.search.begin(state.line, step, state.search)
        return state
