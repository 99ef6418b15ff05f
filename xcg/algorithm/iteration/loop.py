"""The one loop, as stages from one state to the next. `State.stage` names the one that is due.

A pass follows each evaluation: measure, decide, update. So members of a batch never wait for each
other's searches. A restart deals with rare events, and usually comes twice: first and last.

The host runs these methods, or replays their tapes. JAX traces them.
"""

import math
from collections.abc import Callable
from typing import Any

from xcg.algorithm.directions.base import Evidence
from xcg.algorithm.directions.products import RuleFunction
from xcg.algorithm.iteration import convergence, next_direction, restart, stopping
from xcg.algorithm.iteration.acceptance import Verdict, judge
from xcg.algorithm.iteration.decide import decide
from xcg.algorithm.iteration.next_direction import Turn
from xcg.algorithm.iteration.plan import Plan
from xcg.algorithm.iteration.points import Point
from xcg.algorithm.iteration.reports import Ending, News
from xcg.algorithm.iteration.state import RESTART, RUNNING, STOP, Budget, State
from xcg.algorithm.objective.differences import Effort, Request
from xcg.algorithm.status import Status
from xcg_backends.scalars import (
    FALSE,
    INF,
    NONE_YET,
    ONE,
    ZERO,
    Count,
    Flag,
    Scalar,
    maximum,
    minimum,
    not_,
    sqrt,
    when,
    where,
)
from xcg_backends.scalars.records import replace
from xcg_backends.sweeps import Sweeps
from xcg_backends.sweeps.measures import Measures, measured

CONVERGED = NONE_YET + Status.CONVERGED.value


class Loop:
    def __init__(
        self,
        plan: Plan,
        sweeps: Sweeps,
        rule: RuleFunction,
        stored: Callable[[Any], Any] = lambda scalars: scalars,
        shared: Callable[[Any], Any] = lambda flags: flags,
    ) -> None:
        """For a compiler that must keep them apart, `stored` is told of each decision.

        `shared` is told of the flags on which nearly all that follows turns.
        """
        self.plan, self.sweeps, self._rule = plan, sweeps, rule
        self._stored, self._shared = stored, shared

    def allow(self, state: State, more: Budget) -> tuple[State, None]:
        """Go on for so many more iterations and evaluations."""
        nit, nfev = state.counts.nit, state.counts.nfev
        budget = replace(more, maxiter=nit + more.maxiter, maxfev=nfev + more.maxfev)
        new = replace(state, budget=budget)
        new.stage = stopping.next_stage(self.plan, new, state.stage == RESTART)
        return new, None

    def request(self, state: State) -> tuple[State, Request]:
        """What the next trial needs of finite differences."""
        # A relative tolerance must not rest on a quick estimate.
        careful = state.is_careful | (state.progress.is_at_start & (self.plan.numbers.rtol > 0))
        request = Request(careful, state.tolerance, state.budget.maxfev - state.counts.nfev)
        if not self.plan.shape.is_tolerance_given:
            f = where(state.progress.is_at_start, ZERO, state.iterate.f)
            request.allowed_stake = convergence.allowed_stake(self.plan, state, f)
            request.negligible = maximum(
                convergence.settled_gain(state, f), 8 * self.plan.eps * abs(f)
            )
            request.last_f, request.last_stake = state.iterate.f, state.iterate.stake
        return state, request

    def one_pass(self, state: State, effort: Effort | None) -> tuple[State, News]:
        """The sweeps have f and g at the trial. If differences gave g, they took this effort."""
        plan, calls = self.plan, 1 if effort is None else effort.calls
        measures = measured(self.sweeps.measure(state.trial))
        stake = measures.stake / state.trial.scale
        stake_error = None if effort is None else effort.stake_error
        is_loose = None if measures.loose is None else measures.loose > 0
        sure_stake = stake if stake_error is None else stake - stake_error
        point = Point(
            f=measures.f,
            norm=self._trial_norm(state, measures),
            residual=measures.residual,
            largest=measures.largest,
            fall=measures.fall if plan.shape.minds_fall else None,
            stake=stake,
            is_small=convergence.is_small(plan, state, measures, sure_stake),
            is_loose=is_loose if plan.shape.probes_bounds else None,
            stake_error=stake_error,
            gradient_error=None if effort is None else effort.gradient_error,
            gain=None if effort is None else effort.gain,
            serial=state.counts.njev + 1 if plan.shape.numbers_points else None,
        )
        verdict = self._shared(judge(plan, state, point, measures))
        turn = next_direction.no_turn(plan, state, verdict)
        turn = when(verdict.turns, self._turn, turn, state, verdict, measures)
        decision = self._stored(decide(plan, state, measures, verdict, turn, calls, self._shared))
        self.sweeps.update(decision.update)

        new: State = decision.state
        if plan.shape.limits_step:
            new = when(verdict.turns, self._within_max_step, new)
        return new, self._news(state, new)

    def restart(self, state: State) -> tuple[State, None]:
        """Go on along the steepest descent, from the iterate or the best point; or end."""
        state, go_back = self._stored(restart.choose_point(self.plan, state, self._shared))
        state = restart.with_norm(self.plan, state, self._norm(state.iterate, go_back))
        self.sweeps.go_to_best(go_back)
        # Even a start that meets the tolerance is surveyed, since x may not be finite.
        goes_on = not_(convergence.is_solved(self.plan, state)) | state.progress.is_at_start
        goes_on = self._shared(goes_on)
        return when(
            goes_on, self._begin_anew, replace(state, status=CONVERGED, stage=STOP), state
        ), None

    def warm_start(self, state: State) -> tuple[State, None]:
        """The first direction has been replaced by one from an earlier solve's curvature."""
        direction = replace(state.direction, is_opening=FALSE)
        new = replace(state, direction=direction, trial=replace(state.trial, step=ONE))
        self.sweeps.aim(ONE)
        return self._within_max_step(new) if self.plan.shape.limits_step else new, None

    def ending(self, state: State, reason: Count, is_last: Flag) -> tuple[State, Ending]:
        """`reason` is the status for a stop that came from outside, or else RUNNING.

        A solve that is cut short succeeds if its best point happens to pass. But not if it may go
        on, which it would from elsewhere: then the iterate stands for it.
        """
        spent = stopping.spent(self.plan, state)
        reason = where((reason == RUNNING) | (spent == Status.TARGET.value), spent, reason)
        is_open = state.status == RUNNING
        keeps_iterate = (reason == Status.MAXITER.value) | (reason == Status.CALLBACK.value)
        keeps_iterate |= state.iterate.f <= state.budget.f_target
        keeps_iterate |= (
            not_(is_last)
            & (reason != Status.TARGET.value)
            & (state.best.residual <= state.tolerance)
        )
        at_best = is_open & (state.best.f < INF) & not_(keeps_iterate)
        point = where(at_best, state.best, state.iterate)
        norm = when(is_open, lambda _: self._norm(point, at_best), point.norm)
        passes = convergence.may_end_solved(state, replace(point, norm=norm))
        reason = where(passes & (is_last | (reason == Status.TARGET.value)), CONVERGED, reason)
        error = ZERO if point.gradient_error is None else point.gradient_error
        return state, Ending(
            status=where(is_open, reason, state.status),
            at_best=at_best,
            serial=NONE_YET if point.serial is None else point.serial,
            f=point.f,
            nit=state.counts.nit,
            nfev=state.counts.nfev,
            njev=state.counts.njev,
            nrestart=state.counts.nrestart,
            norm=norm,
            tolerance=state.tolerance,
            floor=state.progress.floor,
            gradient_error=where(error >= 0, error, ZERO),
            contradictions=state.progress.contradictions,
            differenced=FALSE | self.plan.shape.differenced,
            is_at_rounding=convergence.is_at_rounding(self.plan, state)
            & not_(is_open | point.meets(state.tolerance)),
            bits=NONE_YET + self.plan.precision.bits,
        )

    def _turn(self, _: Turn, state: State, verdict: Verdict, measures: Measures) -> Turn:
        plan, sweeps = self.plan, self.sweeps
        if plan.shape.preconditioned:  # it may be costly, so it sees only accepted gradients
            measures = measured(sweeps.precondition(state.trial, verdict.turns))
        p = next_direction.products(plan, state, verdict, measures)
        evidence = Evidence(
            p,
            measures,
            state.trial,
            plan.precision.eps,
            self._rule,
            sweeps.run_dense,
            plan.numbers.size,
        )
        return next_direction.turn(plan, state, verdict, evidence)

    def _begin_anew(self, _: State, state: State) -> State:
        point, shape = state.iterate, self.plan.shape
        if shape.bounded:
            state = restart.off_singular_bounds(self.plan, state)
        needs_metric = not_(point.meets(state.tolerance)) & (point.largest < INF)
        precondition = needs_metric if shape.preconditioned else FALSE
        survey = self.sweeps.restart(state.trial.scale, point.largest, precondition, state.inset)
        new: State
        new, sizing = self._stored(restart.restart(self.plan, state, survey))
        self.sweeps.use_sizes(sizing)
        self.sweeps.aim(new.trial.step)
        return self._within_max_step(new) if shape.limits_step else new

    def _within_max_step(self, state: State) -> State:
        limit, extent = self.plan.numbers.max_step, self.sweeps.extent()
        rounding = 4 * self.plan.eps * (limit + extent.largest_x)
        longest = maximum(limit - rounding, 0.49 * limit) / extent.largest_d
        trial = replace(state.trial, step=minimum(state.trial.step, longest))
        self.sweeps.aim(trial.step)
        return replace(state, trial=trial, longest_step=longest)

    def _norm(self, point: Point, at_best: Flag) -> Scalar:
        return point.residual if self.plan.shape.norm is None else self.sweeps.norm(at_best)

    def _trial_norm(self, state: State, m: Measures) -> Scalar:
        """The norm at the trial, or infinity if it is too large to be worth another sweep."""
        shape, scale = self.plan.shape, state.trial.scale
        if shape.norm is None:
            return m.residual
        if shape.shows_norm or shape.norm == -math.inf:
            return self.sweeps.trial_norm()
        if shape.norm == 2 and not shape.bounded:
            return where(m.largest * scale >= self.plan.least_g, sqrt(m.gg) / scale, INF)
        return when(m.residual <= state.tolerance, lambda _: self.sweeps.trial_norm(), INF)

    def _news(self, before: State, after: State) -> News:
        direction, counts = before.direction, after.counts
        # Undo the gradient's scale, which a quasi-Newton direction does not have.
        along_gradient = direction.is_restart | direction.is_opening
        is_scaled = along_gradient | (not self.plan.directions.is_quasi_newton)
        return News(
            stepped=after.search.accepted,
            is_start=counts.njev == 1,
            f=after.iterate.f,
            norm=after.iterate.norm,
            step=before.trial.step * where(is_scaled, before.trial.scale, 1.0),
            nit=counts.nit,
            nfev=counts.nfev,
            restarted=direction.is_restart,
        )
