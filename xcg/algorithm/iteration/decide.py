"""The last decision of a pass: the new state, and what the update sweep is to do.

Like the two decisions before it, it is a pure function of scalars. So it can be run in Python,
recorded on a tape, or traced by JAX.
"""

from collections.abc import Callable
from typing import Any

from xcg.algorithm.iteration import stretch, verdict
from xcg.algorithm.iteration.acceptance import Acceptance
from xcg.algorithm.iteration.check import advance as checking
from xcg.algorithm.iteration.check.parabola import Parabola
from xcg.algorithm.iteration.check.state import DESCENDING, FAILED, CheckStep
from xcg.algorithm.iteration.next_direction import NextDirection
from xcg.algorithm.iteration.plan import Plan
from xcg.algorithm.iteration.points import Point, is_better
from xcg.algorithm.iteration.progress import after_failure, after_rejection, after_step, diverges
from xcg.algorithm.iteration.state import Counts, State
from xcg.algorithm.iteration.stopping import needs_restart, next_stage
from xcg_backends.scalars import (
    FALSE,
    INF,
    ZERO,
    Count,
    Flag,
    Scalar,
    is_finite,
    not_,
    sqrt,
    when,
    where,
)
from xcg_backends.scalars.records import record, replace
from xcg_backends.sweeps import BestPoint, Sweeps, Update
from xcg_backends.sweeps.measures import Measures


@record
class Decision:
    state: State
    update: Update


def decide(
    plan: Plan,
    state: State,
    measures: Measures,
    acceptance: Acceptance,
    proposed: NextDirection,
    sweeps: Sweeps,
    calls: Count,
    shared: Callable[[Any], Any],
) -> Decision:
    """The trial took `calls` evaluations of f. `shared` stops XLA from recomputing flags.

    The sweeps are only read.
    """
    point, line, sample = acceptance.point, acceptance.line, acceptance.sample
    is_checking, is_value_only = state.is_checking, wants_value_only(plan, state)
    axes = state.check and state.check.axes
    checked = CheckStep(state.check, proposed.step, axes and axes.newton)  # type: ignore[arg-type]
    checked = when(is_checking, _advance_check, checked, plan, state, acceptance, measures, sweeps)
    checked = shared(checked)
    stepped = acceptance.search.accepted | checked.accepts
    accepted = stepped | state.evaluates_iterate
    rejected = not_(accepted)
    counts = Counts(
        nit=state.counts.nit + stepped,
        nfev=state.counts.nfev + calls,
        njev=state.counts.njev + 1,
        values_only=state.counts.values_only,
        nrestart=state.counts.nrestart + (stepped & state.direction.is_restart),
    )
    if counts.values_only is not None:
        counts.values_only += is_value_only
    norm = sqrt(abs(measures.gg)) / line.scale
    progress = when(rejected & not_(is_checking), after_rejection, state.progress, line, sample)
    progress = when(stepped, after_step, progress, line, sample, point, norm, counts.njev)
    distance = sample.step * line.length
    diverges_now = diverges(progress, point.f, distance, plan.precision) & (sample.rise < INF)
    progress = replace(progress, has_diverged=progress.has_diverged | diverges_now)

    must_restart = state.evaluates_iterate | checked.restarts
    if plan.config.bounded:
        is_singular = is_finite(point.f) & not_(point.largest_g < INF) & (state.bound_margin == 0)
        is_singular &= (measures.is_clipped | state.evaluates_iterate) & not_(is_checking)
        progress = replace(progress, hit_singular_bound=is_singular)
        must_restart = must_restart | is_singular

    if plan.config.is_checked:  # the check has its own measure of noise
        progress.relative_noise = ZERO
    iterate, left = where(accepted, (point, state.iterate), (state.iterate, point))
    noise = progress.f_noise(iterate.f, plan.eps)
    is_candidate = (sample.rise < INF) & not_(state.evaluates_iterate | is_value_only)
    is_candidate &= checked.may_be_best
    best, is_new_best = _best_point(state.best, iterate, left, is_candidate, noise)

    is_new_best, progress.has_diverged = shared((is_new_best, progress.has_diverged))
    found_lower = best.f + progress.f_noise(best.f, plan.eps) < iterate.f
    counts_failure = FALSE if plan.config.is_checked else acceptance.search.failed
    progress = when(counts_failure, after_failure, progress, found_lower, plan.precision)

    scales = proposed.direction.scales
    use_diagonal = FALSE if scales is None else scales.are_trusted
    new = replace(
        state,
        iterate=iterate,
        best=best,
        trial=replace(state.trial, step=checked.step, use_diagonal=use_diagonal),
        direction=proposed.direction,
        search=replace(acceptance.search, accepted=stepped),
        progress=progress,
        check=checked.check,
        step_history=proposed.step_history,
        counts=counts,
        is_first_trial=accepted,
        evaluates_iterate=FALSE,
    )
    if point.gradient_error is not None:  # an adaptive estimate did not end the solve
        new.uses_adaptive_differences = state.uses_adaptive_differences | (
            (point.gradient_error >= 0) & (state.counts.njev > 0)
        )
    if state.stretch is not None:

        def with_step(old: stretch.Stretch) -> stretch.Stretch:
            largest = sweeps.largest_entries()
            return stretch.after_step(old, counts.nit, point.f, new.fall, sample.step, largest)

        new.stretch = when(stepped, with_step, state.stretch)
    if new.check is not None:
        has_run_away = verdict.has_run_away(plan, new)
        new.progress.has_diverged |= has_run_away
        new.check.phase = where(
            has_run_away | verdict.has_drifted(plan, new), FAILED, new.check.phase
        )
        # Differences cannot see further than f itself.
        is_blind = plan.config.differenced & (sample.rise == 0) & not_(state.evaluates_iterate)
        new.check = verdict.with_proposal(plan, new, where(is_blind, ZERO, proposed.expected))
        must_restart |= new.is_checking & not_(is_checking)
    new.stage = next_stage(plan, new, must_restart | needs_restart(plan, new))

    stored = BestPoint(
        is_trial=is_new_best & rejected, is_iterate=is_new_best & stepped, is_stored=best.f < INF
    )
    update = Update(
        state.trial,
        accepted,
        acceptance.needs_direction,
        proposed.weights,
        checked.step,
        stored,
        checked.changes_line,
        checked.line,
    )
    return Decision(new, update)


def wants_value_only(plan: Plan, state: State) -> Flag:
    """Whether the trial needs no finite differences."""
    if state.check is None or not plan.config.checks_by_values:
        return FALSE
    return state.is_checking & (state.check.phase != DESCENDING)


def _advance_check(
    old: CheckStep, plan: Plan, state: State, acceptance: Acceptance, m: Measures, sweeps: Sweeps
) -> CheckStep:
    line, sample = acceptance.line, acceptance.sample
    by = sample.step / line.scale
    along = Parabola(m.pd * by, (m.gd - m.pd) * by / 2, sample.rise / line.scale)
    given = checking.Given(
        state.iterate,
        state.fall,
        state.best.f,
        sample.step,
        sample.step * line.length,
        line.longest,
        along,
        FALSE if plan.config.axes else m.dd == 0,
        state.bound_margin,
        sweeps.entries(state.trial) if plan.config.axes else None,
    )
    return checking.advance(plan, old.check, given)


def _best_point(
    best: Point, iterate: Point, left: Point, is_candidate: Flag, noise: Scalar
) -> tuple[Point, Flag]:
    """Returns the best point, and whether it is now `left`.

    Either the trial or the old iterate becomes the new iterate. `left` is the other one.
    """
    beats_best = not_(best.f < INF) | is_better(left, best, noise)
    is_new = is_candidate & is_better(left, iterate, noise) & beats_best
    best = replace(best, f=where(is_better(best, iterate, noise), best.f, INF))
    return where(is_new, left, best), is_new
