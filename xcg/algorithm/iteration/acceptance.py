"""The first decision of a pass: whether to move to the trial, or where to try next."""

from xcg.algorithm.iteration.convergence import is_near_tolerance, is_settled
from xcg.algorithm.iteration.plan import Plan
from xcg.algorithm.iteration.points import Point
from xcg.algorithm.iteration.state import State
from xcg.algorithm.line_searches.line import Line, Sample, Search
from xcg_backends.scalars import INF, ONE, Flag, maximum, minimum, not_, sqrt, where
from xcg_backends.scalars.records import record, replace
from xcg_backends.sweeps.measures import Measures

KINK_C1 = 1e-4
STUCK_TRIALS = 4
LOST_TRIALS, LOST_STEP = 3, 4.0  # a search is lost after so many, within so many roundings of x


@record
class Verdict:
    point: Point  # the trial
    line: Line
    sample: Sample
    search: Search  # it never accepts a trial that is x itself
    turns: Flag  # whether there is a step, and a direction is needed after it


def judge(plan: Plan, state: State, point: Point, m: Measures) -> Verdict:
    """Give the trial to the line search, and overrule it where the search cannot know better."""
    line, step = _line(plan, state, m), state.trial.step
    rise = (m.f - line.value) * line.scale
    finite = (abs(rise) + abs(m.slope) < INF) & (m.largest * line.scale < plan.overflowing_g)
    sample = Sample(step, where(finite, rise, INF), m.slope)
    search = where(state.is_new_line, plan.search.begin(line, step, state.search), state.search)
    search = plan.search.advance(search, line, sample)

    # The slope that a recurrence promised has now been measured.
    accepted, failed = search.accepted & (line.slope < 0), search.failed | not_(line.slope < 0)
    solved = point.meets(state.tolerance)
    if plan.directions.is_quasi_newton:  # the papers' methods test only what their searches accept
        accepted |= (solved | is_settled(plan, state, point)) & (sample.rise <= line.noise)
        # Just short of the tolerance, x may be stuck on a rounding. Any other is worth a try.
        is_stuck = (search.trials >= STUCK_TRIALS) | (state.progress.failures > 0)
        is_level = (abs(sample.rise) <= line.noise) & (m.dy > 0)
        accepted |= is_stuck & is_level & is_near_tolerance(state)
    if plan.shape.bounded:
        is_flat = plan.search.is_flat_enough_at_kink(line, sample)
        accepted |= m.bent & _falls(line, sample, m) & is_flat
    if plan.shape.limits_step:
        accepted |= (step >= state.longest_step) & (m.slope < 0) & _falls(line, sample, m)
    if not plan.shape.is_tolerance_given:
        # The search is down to steps that rounding x could undo. The probe will know better.
        rounding = LOST_STEP * plan.eps * state.iterate.stake * line.scale
        failed |= (search.trials >= LOST_TRIALS) & (step * -line.slope <= rounding)
    is_searching = not_(state.is_at_iterate | state.probe.is_under_way)
    accepted &= is_searching
    search = replace(search, accepted=accepted, failed=failed & is_searching & not_(accepted))
    turns = accepted if plan.shape.keeps_curvature else accepted & not_(solved)
    return Verdict(point, line, sample, search, turns)


def _line(plan: Plan, state: State, m: Measures) -> Line:
    f, scale, length = state.iterate.f, state.trial.scale, sqrt(m.dd)
    length_in_metric = sqrt(state.direction.dd) if plan.shape.preconditioned else length
    return Line(
        value=f,
        scale=scale,
        slope=m.first_slope,
        length=length,
        trusted=state.moves.longest / length_in_metric,
        longest=minimum(plan.furthest / maximum(length, ONE), state.longest_step),
        noise=maximum(plan.relative_noise * abs(f), state.progress.noise) * scale,
        eps=plan.eps,
        opening=state.direction.is_opening,
    )


def _falls(line: Line, sample: Sample, m: Measures) -> Flag:
    """Armijo's condition for the move that was made, which a bound may have bent."""
    by_value = sample.rise <= KINK_C1 * sample.step * m.pd
    by_slopes = (abs(sample.rise) <= line.noise) & (m.dy <= -2 * (1 - KINK_C1) * m.pd)
    return (m.pd < 0) & (by_value | by_slopes)
