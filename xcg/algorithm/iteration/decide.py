"""The last decision of a pass: the new state, and what the update sweep is to do.

Like the two decisions before it, it is a pure function of scalars. So it can be run in Python,
recorded on a tape, or traced by JAX.
"""

from collections.abc import Callable
from typing import Any

from xcg.algorithm.iteration import probe as probing
from xcg.algorithm.iteration.acceptance import Acceptance
from xcg.algorithm.iteration.convergence import negligible_decrease, with_probe_if_due
from xcg.algorithm.iteration.next_direction import NextDirection
from xcg.algorithm.iteration.plan import Plan
from xcg.algorithm.iteration.points import Point, is_better
from xcg.algorithm.iteration.progress import after_failure, after_rejection, after_step, diverges
from xcg.algorithm.iteration.state import Counts, State
from xcg.algorithm.iteration.stopping import needs_restart, next_stage
from xcg_backends.scalars import FALSE, INF, Count, Flag, Scalar, is_finite, not_, sqrt, when, where
from xcg_backends.scalars.records import record, replace
from xcg_backends.sweeps import BestPoint, Update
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
    calls: Count,
    shared: Callable[[Any], Any],
) -> Decision:
    """The trial took `calls` evaluations of f. `shared` stops XLA from recomputing flags."""
    point, line, sample = acceptance.point, acceptance.line, acceptance.sample
    is_probing = state.probe.is_under_way
    probe_step = probing.ProbeStep(state.probe, proposed.step)
    probe_step = when(is_probing, _advance_probe, probe_step, plan, state, acceptance, measures)
    probe_step = shared(probe_step)
    stepped = acceptance.search.accepted | probe_step.is_step
    accepted = stepped | state.evaluates_iterate
    rejected = not_(accepted)
    counts = Counts(
        nit=state.counts.nit + stepped,
        nfev=state.counts.nfev + calls,
        njev=state.counts.njev + 1,
        nrestart=state.counts.nrestart + (stepped & state.direction.is_restart),
    )
    norm = sqrt(abs(measures.gg)) / line.scale
    progress = when(rejected & not_(is_probing), after_rejection, state.progress, line, sample)
    progress = when(stepped, after_step, progress, line, sample, point, norm, counts.njev)
    distance = sample.step * line.length
    diverges_now = diverges(progress, point.f, distance, plan.precision) & (sample.rise < INF)
    progress = replace(
        progress,
        has_diverged=progress.has_diverged | diverges_now,
        probe_due=where(is_probing, probing.due_after(counts.njev), progress.probe_due),
    )

    must_restart = state.evaluates_iterate | probe_step.ends
    if plan.config.bounded:
        is_singular = is_finite(point.f) & not_(point.largest_g < INF) & (state.bound_margin == 0)
        is_singular &= (measures.is_clipped | state.evaluates_iterate) & not_(is_probing)
        progress = replace(progress, hit_singular_bound=is_singular)
        must_restart = must_restart | is_singular

    iterate, left = where(accepted, (point, state.iterate), (state.iterate, point))
    noise = progress.f_noise(iterate.f, plan.eps)
    is_candidate = (sample.rise < INF) & not_(
        state.evaluates_iterate | probe_step.keeps_stable_entries
    )
    best, is_new_best = _best_point(state.best, iterate, left, is_candidate, noise)

    is_new_best, progress.has_diverged = shared((is_new_best, progress.has_diverged))
    found_lower = best.f + progress.f_noise(best.f, plan.eps) < iterate.f
    progress = when(acceptance.search.failed, after_failure, progress, found_lower, plan.precision)

    scales = proposed.direction.scales
    use_diagonal = FALSE if scales is None else scales.are_trusted
    new = replace(
        state,
        iterate=iterate,
        best=best,
        trial=replace(state.trial, step=probe_step.step, use_diagonal=use_diagonal),
        direction=proposed.direction,
        search=replace(acceptance.search, accepted=stepped),
        progress=progress,
        probe=replace(probe_step.probe, is_done=probe_step.probe.is_done & rejected),
        step_history=proposed.step_history,
        counts=counts,
        is_first_trial=accepted,
        evaluates_iterate=FALSE,
    )
    if point.gradient_error is not None:  # an adaptive estimate did not end the solve
        new.uses_adaptive_differences = state.uses_adaptive_differences | (
            (point.gradient_error >= 0) & (state.counts.njev > 0)
        )
    new.probe, begins_probe = with_probe_if_due(plan, new)
    new.stage = next_stage(plan, new, must_restart | begins_probe | needs_restart(plan, new))

    stored = BestPoint(
        is_trial=is_new_best & rejected, is_iterate=is_new_best & stepped, is_stored=best.f < INF
    )
    update = Update(
        state.trial,
        accepted,
        acceptance.needs_direction,
        proposed.weights,
        probe_step.step,
        stored,
        probe_step.keeps_stable_entries,
    )
    return Decision(new, update)


def _advance_probe(
    _: probing.ProbeStep, plan: Plan, state: State, acceptance: Acceptance, m: Measures
) -> probing.ProbeStep:
    probe, iterate, sample = state.probe, state.iterate, acceptance.sample
    probe_step = probing.advance(
        probe, iterate, acceptance.line, sample, m, negligible_decrease(plan, state)
    )
    if not plan.config.probes_bounds:
        return probe_step
    inward = probing.advance_off_bounds(
        probe, iterate, acceptance.point, sample, m, state.tolerance
    )
    return where(probe.line == probing.OFF_BOUNDS, inward, probe_step)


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
