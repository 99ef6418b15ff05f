"""The first decision of a pass: accept the trial point, or choose the next step to try."""

from xcg.algorithm.iteration import verdict
from xcg.algorithm.iteration.plan import Plan
from xcg.algorithm.iteration.points import Point
from xcg.algorithm.iteration.state import State
from xcg.algorithm.line_searches.line import Line, Sample, Search
from xcg_backends.scalars import INF, ONE, Flag, maximum, minimum, not_, sqrt, where
from xcg_backends.scalars.records import record, replace
from xcg_backends.sweeps.measures import Measures

KINK_C1 = 1e-4  # Armijo's constant, on a path that the bounds have clipped
STALLED_TRIALS = 4  # a search that needs so many is taken to be held up by rounding


@record
class Acceptance:
    point: Point  # the trial
    line: Line
    sample: Sample
    search: Search  # the line search, after this trial
    needs_direction: Flag  # the step was accepted, and the solve goes on


def assess_trial(plan: Plan, state: State, point: Point, m: Measures) -> Acceptance:
    """Passes the trial to the line search, and overrides its verdict in a few special cases."""
    line, step = _line(plan, state, m), state.trial.step
    rise = (m.f - line.value) * line.scale
    finite = (abs(rise) + abs(m.slope) < INF) & (m.largest_g * line.scale < plan.overflowing_g)
    sample = Sample(step, where(finite, rise, INF), m.slope)
    search = where(state.is_first_trial, plan.search.begin(line, step, state.search), state.search)
    search = plan.search.advance(search, line, sample)

    # The slope along d was only predicted. It has now been measured, and may not be negative.
    accepted, failed = search.accepted & (line.slope < 0), search.failed | not_(line.slope < 0)
    solved = verdict.passes(state, point)
    if plan.directions.is_quasi_newton:  # the papers' methods test only what their searches accept
        accepted |= solved & (sample.rise <= line.noise)
        # Near the tolerance, rounding may block every step. A point with the same f has other
        # rounding errors in its gradient, and may pass.
        is_stalled = (search.trials >= STALLED_TRIALS) | (state.progress.failures > 0)
        has_same_f = (abs(sample.rise) <= line.noise) & (m.dy > 0)
        accepted |= is_stalled & has_same_f & verdict.is_near_tolerance(state)
    if plan.config.bounded:  # at a kink of the path, the search's own conditions may never hold
        is_flat = plan.search.is_flat_enough_at_kink(line, sample)
        accepted |= m.is_clipped & _decreases(line, sample, m) & is_flat
    if plan.config.limits_step:  # f still falls at the longest step allowed
        accepted |= (step >= state.longest_step) & (m.slope < 0) & _decreases(line, sample, m)
    if plan.config.is_checked:  # a search that has shrunk to nothing leaves the rest to the check
        at_stake = minimum(step, abs(search.step - step)) * -line.slope
        is_futile = at_stake <= 4 * verdict.least_gain(plan, state) * line.scale
        if plan.config.differenced:
            is_futile |= (search.trials >= STALLED_TRIALS) & not_(state.uses_adaptive_differences)
        is_closing_in = (search.trials >= 2) & (search.step < 1.5 * step)
        failed |= is_closing_in & is_futile
    is_searching = not_(state.evaluates_iterate | state.is_checking)
    accepted &= is_searching
    search = replace(search, accepted=accepted, failed=failed & is_searching & not_(accepted))
    needs_direction = accepted if plan.config.keeps_curvature else accepted & not_(solved)
    return Acceptance(point, line, sample, search, needs_direction)


def _line(plan: Plan, state: State, m: Measures) -> Line:
    f, scale, length = state.iterate.f, state.trial.scale, sqrt(m.dd)
    length_in_metric = sqrt(state.direction.dd) if plan.config.preconditioned else length
    return Line(
        value=f,
        scale=scale,
        slope=m.first_slope,
        length=length,
        trusted=state.step_history.longest / length_in_metric,
        longest=minimum(plan.max_move / maximum(length, ONE), state.longest_step),
        noise=maximum(plan.relative_noise * abs(f), state.progress.noise) * scale,
        eps=plan.eps,
        opening=state.direction.is_first_search,
    )


def _decreases(line: Line, sample: Sample, m: Measures) -> Flag:
    """Armijo's condition for the actual move, which the bounds may have clipped."""
    by_value = sample.rise <= KINK_C1 * sample.step * m.pd
    by_slopes = (abs(sample.rise) <= line.noise) & (m.dy <= -2 * (1 - KINK_C1) * m.pd)
    return (m.pd < 0) & (by_value | by_slopes)
