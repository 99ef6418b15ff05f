"""The optimization loop, as functions from one state to the next.

`State.stage` says which is due. A pass follows each evaluation of f: it measures inner products,
decides, and updates the vectors. So the members of a batch never wait for each other's line
searches. A restart handles every rare event: the start, a failed search, a gradient that needs
rescaling, some of the check's lines, and the end.

The host runs these methods, or replays their tapes. JAX traces them.
"""

import math
from collections.abc import Callable
from typing import Any

from xcg.algorithm.directions.base import AcceptedStep
from xcg.algorithm.directions.products import RuleFunction
from xcg.algorithm.iteration import next_direction, restart, stopping, verdict
from xcg.algorithm.iteration.acceptance import Acceptance, assess_trial
from xcg.algorithm.iteration.budget import Budget
from xcg.algorithm.iteration.decide import decide, wants_value_only
from xcg.algorithm.iteration.next_direction import NextDirection
from xcg.algorithm.iteration.plan import Plan
from xcg.algorithm.iteration.points import Point
from xcg.algorithm.iteration.reports import (
    BY_CHECK,
    BY_GOOD_ENOUGH,
    BY_TOLERANCE,
    StepReport,
    Termination,
)
from xcg.algorithm.iteration.state import RESTART, RUNNING, STOP, State
from xcg.algorithm.objective.differences import DifferenceReport, DifferenceRequest
from xcg.algorithm.status import Status
from xcg_backends.scalars import (
    FALSE,
    INF,
    ONE,
    ZERO,
    ZERO_COUNT,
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

CONVERGED = ZERO_COUNT + Status.CONVERGED.value


class Loop:
    def __init__(
        self,
        plan: Plan,
        sweeps: Sweeps,
        rule: RuleFunction,
        stored: Callable[[Any], Any] = lambda scalars: scalars,
        shared: Callable[[Any], Any] = lambda flags: flags,
    ) -> None:
        """The last two are identity functions, which only JAX replaces.

        `stored` makes XLA store a decision before the sweep that reads it. `shared` stops XLA from
        recomputing flags that many later operations read.
        """
        self.plan, self.sweeps, self._rule = plan, sweeps, rule
        self._stored, self._shared = stored, shared

    def extend_budget(self, state: State, more: Budget) -> tuple[State, None]:
        """Allows so many more iterations and evaluations."""
        nit, nfev = state.counts.nit, state.counts.nfev
        budget = replace(more, maxiter=nit + more.maxiter, maxfev=nfev + more.maxfev)
        new = replace(state, budget=budget)
        new.stage = stopping.next_stage(self.plan, new, state.stage == RESTART)
        return new, None

    def postpone_try(self, state: State, until: Count) -> tuple[State, None]:
        """Sets the iteration at which the host next looks at the metric."""
        new = replace(state, try_at=until)
        new.stage = stopping.next_stage(self.plan, new, state.stage == RESTART)
        return new, None

    def request(self, state: State) -> tuple[State, DifferenceRequest]:
        """How accurate the finite differences at the next trial must be."""
        # A relative tolerance must not rest on a fixed-step estimate of the first gradient.
        is_adaptive = state.uses_adaptive_differences | (
            state.progress.is_at_start & (self.plan.parameters.rtol > 0)
        )
        request = DifferenceRequest(
            is_adaptive, state.tolerance, state.budget.maxfev - state.counts.nfev
        )
        if self.plan.config.is_checked:
            request.tolerance, request.negligible = -ONE, verdict.least_gain(self.plan, state)
            request.is_value_only = wants_value_only(self.plan, state)
            request.is_adaptive &= not_(request.is_value_only)
        return state, request

    def one_pass(
        self, state: State, difference_report: DifferenceReport | None
    ) -> tuple[State, StepReport]:
        """Processes one evaluation. The sweeps have been given f and g at the trial point."""
        plan, calls = self.plan, 1 if difference_report is None else difference_report.calls
        if plan.config.preconditioned and not plan.config.defers_operator:
            # A restart follows any other trial that is accepted, and finds its own z.
            is_searching = not_(state.evaluates_iterate | state.is_checking)
            when(is_searching, lambda _: self.sweeps.apply_operator(state.trial), None)
        measures = measured(self.sweeps.measure(state.trial))
        point = self._trial_point(state, measures, difference_report)
        acceptance = self._shared(assess_trial(plan, state, point, measures))
        direction = next_direction.same_direction(plan, state, acceptance)
        direction = when(
            acceptance.needs_direction, self._new_direction, direction, state, acceptance, measures
        )
        decision = self._stored(
            decide(plan, state, measures, acceptance, direction, self.sweeps, calls, self._shared)
        )
        self.sweeps.update(decision.update)

        new: State = decision.state
        if plan.config.limits_step:
            is_new_line = acceptance.needs_direction | decision.update.changes_line
            new = when(is_new_line, self._within_max_step, new)
        return new, self._step_report(state, new)

    def restart(self, state: State) -> tuple[State, None]:
        """Restarts along the steepest descent, from the iterate or the best point, or ends the
        solve.
        """
        state, go_back = self._stored(restart.choose_point(self.plan, state, self._shared))
        state = restart.with_norm(self.plan, state, self._norm(state.iterate, go_back))
        # Check x even at a start that meets the tolerance, since it may not be finite.
        goes_on = not_(verdict.is_solved(state)) | state.progress.is_at_start
        goes_on = self._shared(goes_on)
        solved, has_z = replace(state, status=CONVERGED, stage=STOP), FALSE
        if self.plan.config.bounded:
            state = restart.off_singular_bounds(self.plan, state)
        if self.plan.config.preconditioned:  # the operator may raise, so no vector has changed yet
            point, at = state.iterate, (go_back, state.trial.scale, state.bound_margin)
            has_z = goes_on & not_(verdict.passes(state, point)) & (point.largest_g < INF)
            when(has_z, lambda _: self.sweeps.apply_operator_at_iterate(*at), None)
        self.sweeps.go_to_best(go_back)
        return when(goes_on, self._steepest_descent_restart, solved, state, has_z), None

    def warm_start(self, state: State) -> tuple[State, None]:
        """Prepares a step of 1 along a first direction from an earlier solve's curvature."""
        direction = replace(state.direction, is_first_search=FALSE)
        new = replace(state, direction=direction, trial=replace(state.trial, step=ONE))
        self.sweeps.set_step(ONE)
        return self._within_max_step(new) if self.plan.config.limits_step else new, None

    def termination(self, state: State, reason: Count, is_last: Flag) -> tuple[State, Termination]:
        """The outcome, if the solve stops now. `reason` is an outside cause, or else RUNNING.

        A solve that is cut short succeeds if its best point passes the tests. But a `Solver` would
        resume from the iterate and not from that point, so unless `is_last` it reports the iterate.
        """
        budget_status = stopping.budget_status(self.plan, state)
        reason = where(
            (reason == RUNNING) | (budget_status == Status.TARGET.value), budget_status, reason
        )
        is_open = state.status == RUNNING
        keeps_iterate = (reason == Status.MAXITER.value) | (reason == Status.CALLBACK.value)
        keeps_iterate |= (reason == CONVERGED) | (state.iterate.f <= state.budget.f_target)
        keeps_iterate |= (
            not_(is_last)
            & (reason != Status.TARGET.value)
            & (state.best.largest_projected_g <= state.tolerance)
            & (not self.plan.config.is_checked)
        )
        at_best = is_open & (state.best.f < INF) & not_(keeps_iterate)
        point = where(at_best, state.best, state.iterate)
        norm = when(is_open, lambda _: self._norm(point, at_best), point.norm)
        passes = verdict.passes_at_last(state, replace(point, norm=norm))
        reason = where(passes & (is_last | (reason == Status.TARGET.value)), CONVERGED, reason)
        error = ZERO if point.gradient_error is None else point.gradient_error
        values_only = state.counts.values_only
        test = ZERO_COUNT + (BY_CHECK if self.plan.config.is_checked else BY_TOLERANCE)
        for place, holds in enumerate(stopping.good_enough(state), BY_GOOD_ENOUGH):
            test = where(is_open & holds, ZERO_COUNT + place, test)
        return state, Termination(
            status=where(is_open, reason, state.status),
            at_best=at_best,
            evaluation_id=ZERO_COUNT if point.evaluation_id is None else point.evaluation_id,
            f=point.f,
            nit=state.counts.nit,
            nfev=state.counts.nfev,
            njev=state.counts.njev - (0 if values_only is None else values_only),
            nrestart=state.counts.nrestart,
            norm=norm,
            tolerance=state.tolerance,
            floor=state.progress.floor,
            gradient_error=where(error >= 0, error, ZERO),
            contradictions=state.progress.contradictions,
            differenced=FALSE | self.plan.config.differenced,
            test=test,
            bits=ZERO_COUNT + self.plan.precision.bits,
        )

    def _trial_point(self, state: State, m: Measures, report: DifferenceReport | None) -> Point:
        config, sum_abs_gx = self.plan.config, m.sum_abs_gx / state.trial.scale
        if report is not None and config.is_checked:
            sum_abs_gx = where(report.gradient_error >= 0, sum_abs_gx, ZERO)
        return Point(
            f=m.f,
            norm=self._trial_norm(state, m),
            largest_projected_g=m.largest_projected_g,
            largest_g=m.largest_g,
            decrease_to_bound=m.decrease_to_bound if config.checks_decrease_to_bound else None,
            sum_abs_gx=sum_abs_gx,
            gradient_error=None if report is None else report.gradient_error,
            evaluation_id=state.counts.njev + 1 if config.tracks_evaluation_ids else None,
        )

    def _new_direction(
        self, _: NextDirection, state: State, acceptance: Acceptance, measures: Measures
    ) -> NextDirection:
        plan, sweeps = self.plan, self.sweeps
        if plan.config.defers_operator:
            sweeps.apply_operator(state.trial)
            measures = measured(sweeps.measure(state.trial))
        p = next_direction.products(plan, state, acceptance, measures)
        last_step = AcceptedStep(
            p,
            measures,
            state.trial,
            plan.precision.eps,
            self._rule,
            sweeps.run_dense,
            plan.parameters.size,
        )
        return next_direction.new_direction(plan, state, acceptance, last_step)

    def _steepest_descent_restart(self, _: State, state: State, has_z: Flag) -> State:
        point, config = state.iterate, self.plan.config
        summary = self.sweeps.restart(state.trial.scale, point.largest_g, has_z, state.bound_margin)
        new: State
        new, size_scaling = self._stored(restart.restart(self.plan, state, summary))
        self.sweeps.scale_by_sizes(size_scaling)
        self.sweeps.set_step(new.trial.step)
        return self._within_max_step(new) if config.limits_step else new

    def _within_max_step(self, state: State) -> State:
        limit, largest_entries = self.plan.parameters.max_step, self.sweeps.largest_entries()
        rounding = 4 * self.plan.eps * (limit + largest_entries.largest_x)
        longest = maximum(limit - rounding, 0.49 * limit) / largest_entries.largest_d
        trial = replace(state.trial, step=minimum(state.trial.step, longest))
        self.sweeps.set_step(trial.step)
        return replace(state, trial=trial, longest_step=longest)

    def _norm(self, point: Point, at_best: Flag) -> Scalar:
        return (
            point.largest_projected_g
            if self.plan.config.norm is None
            else self.sweeps.norm(at_best)
        )

    def _trial_norm(self, state: State, m: Measures) -> Scalar:
        """The norm at the trial, or infinity if it is too large to be worth another sweep."""
        config, scale = self.plan.config, state.trial.scale
        if config.norm is None:
            return m.largest_projected_g
        if config.shows_norm or config.norm == -math.inf:
            return self.sweeps.trial_norm()
        if config.norm == 2 and not config.bounded:
            return where(m.largest_g * scale >= self.plan.min_g, sqrt(m.gg) / scale, INF)
        return when(
            m.largest_projected_g <= state.tolerance, lambda _: self.sweeps.trial_norm(), INF
        )

    def _step_report(self, before: State, after: State) -> StepReport:
        direction, counts = before.direction, after.counts
        # Undo the gradient's scale, which a quasi-Newton direction does not have.
        along_gradient = direction.is_restart | direction.is_first_search
        is_scaled = along_gradient | (not self.plan.directions.is_quasi_newton)
        return StepReport(
            stepped=after.search.accepted,
            is_start=counts.njev == 1,
            f=after.iterate.f,
            norm=after.iterate.norm,
            step=before.trial.step * where(is_scaled, before.trial.scale, 1.0),
            nit=counts.nit,
            nfev=counts.nfev,
            restarted=direction.is_restart,
        )
