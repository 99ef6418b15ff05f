"""The last decision of a pass: the new state, and what the second sweep is to do.

Like `judge` and `turn`, it is pure and sees no vector. So it can be run, recorded or traced.
"""

from collections.abc import Callable
from typing import Any

from xcg.algorithm.iteration import probe as probing
from xcg.algorithm.iteration.acceptance import Verdict
from xcg.algorithm.iteration.convergence import negligible_gain, with_probe_if_due
from xcg.algorithm.iteration.next_direction import Turn
from xcg.algorithm.iteration.plan import Plan
from xcg.algorithm.iteration.points import Point, is_better
from xcg.algorithm.iteration.progress import after_failure, after_rejection, after_step, runs_away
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
    verdict: Verdict,
    turn: Turn,
    calls: Count,
    shared: Callable[[Any], Any],
) -> Decision:
    """The trial took `calls` evaluations of f. `shared` keeps XLA from recomputing flags."""
    point, line, sample = verdict.point, verdict.line, verdict.sample
    is_probing = state.probe.is_under_way
    probed = probing.Probed(state.probe, turn.step)
    probed = when(is_probing, _probed, probed, plan, state, verdict, measures)
    probed = shared(probed)
    stepped = verdict.search.accepted | probed.moves
    accepted = stepped | state.is_at_iterate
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
    is_far_down = runs_away(progress, point.f, distance, plan.precision) & (sample.rise < INF)
    progress = replace(
        progress,
        has_run_away=progress.has_run_away | is_far_down,
        probe_due=where(is_probing, probing.due_after(counts.njev), progress.probe_due),
    )

    must_restart = state.is_at_iterate | probed.ends
    if plan.shape.bounded:
        is_singular = is_finite(point.f) & not_(point.largest < INF) & (state.inset == 0)
        is_singular &= (measures.bent | state.is_at_iterate) & not_(is_probing)
        progress, must_restart = (
            replace(progress, hit_singular_bound=is_singular),
            must_restart | is_singular,
        )

    iterate, left = where(accepted, (point, state.iterate), (state.iterate, point))
    noise = progress.blur(iterate.f, plan.eps)
    is_rival = (sample.rise < INF) & not_(state.is_at_iterate | probed.keeps_steady)
    best, is_new_best = _best_point(state.best, iterate, left, is_rival, noise)

    is_new_best, progress.has_run_away = shared((is_new_best, progress.has_run_away))
    found_lower = best.f + progress.blur(best.f, plan.eps) < iterate.f
    progress = when(verdict.search.failed, after_failure, progress, found_lower, plan.precision)

    scales = turn.direction.scales
    use_diagonal = FALSE if scales is None else scales.are_trusted
    new = replace(
        state,
        iterate=iterate,
        best=best,
        trial=replace(state.trial, step=probed.step, use_diagonal=use_diagonal),
        direction=turn.direction,
        search=replace(verdict.search, accepted=stepped),
        progress=progress,
        probe=replace(probed.probe, is_done=probed.probe.is_done & rejected),
        moves=turn.moves,
        counts=counts,
        is_new_line=accepted,
        is_at_iterate=FALSE,
    )
    if point.gradient_error is not None:  # a careful estimate that did not end the solve
        new.is_careful = state.is_careful | ((point.gradient_error >= 0) & (state.counts.njev > 0))
    new.probe, begins_probe = with_probe_if_due(plan, new)
    new.stage = next_stage(plan, new, must_restart | begins_probe | needs_restart(plan, new))

    stored = BestPoint(
        is_trial=is_new_best & rejected, is_iterate=is_new_best & stepped, is_held=best.f < INF
    )
    update = Update(
        state.trial, accepted, verdict.turns, turn.weights, probed.step, stored, probed.keeps_steady
    )
    return Decision(new, update)


def _probed(
    _: probing.Probed, plan: Plan, state: State, verdict: Verdict, m: Measures
) -> probing.Probed:
    probe, iterate, sample = state.probe, state.iterate, verdict.sample
    probed = probing.advance(probe, iterate, verdict.line, sample, m, negligible_gain(plan, state))
    if not plan.shape.probes_bounds:
        return probed
    inward = probing.advance_off_bounds(probe, iterate, verdict.point, sample, m, state.tolerance)
    return where(probe.line == probing.OFF_BOUNDS, inward, probed)


def _best_point(
    best: Point, iterate: Point, left: Point, is_rival: Flag, noise: Scalar
) -> tuple[Point, Flag]:
    """Of the trial and the old iterate one goes on. The one `left` may be worth coming back to."""
    beats_best = not_(best.f < INF) | is_better(left, best, noise)
    is_new = is_rival & is_better(left, iterate, noise) & beats_best
    best = replace(best, f=where(is_better(best, iterate, noise), best.f, INF))
    return where(is_new, left, best), is_new
