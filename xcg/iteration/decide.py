"""The algorithm: from what the first sweep measured to what the second is to do.

It is pure, and sees no vector. On the host `where` and `when` are plain choices; traced, selects.
"""

from xcg.iteration.next_direction import next_direction
from xcg.iteration.plan import Plan
from xcg.iteration.points import Point, is_better
from xcg.iteration.progress import after_rejection, after_step
from xcg.iteration.state import Counts, Moves, State
from xcg.iteration.stopping import is_near_tolerance, must_pause
from xcg.line_searches.line import Line, Sample, Search
from xcg_backends.scalars import (
    FALSE,
    INF,
    ONE,
    Count,
    Flag,
    Scalar,
    maximum,
    minimum,
    not_,
    possibly,
    sqrt,
    when,
    where,
)
from xcg_backends.scalars.records import record, replace
from xcg_backends.sweeps import BestPoint, Measures, Trial, Update

KINK_C1 = 1e-4
STUCK_TRIALS = 4


@record
class Decision:
    state: State
    best: BestPoint
    update: Update


def decide(plan: Plan, state: State, point: Point, measures: Measures, calls: Count) -> Decision:
    """Judge the trial, which is `point`, and name the next. It took `calls` evaluations of f."""
    line, sample, search = judge(plan, state, point, measures)
    stepped = search.accepted  # never so when the trial is x itself
    accepted, rejected = stepped | state.is_at_iterate, not_(stepped | state.is_at_iterate)
    old, restarted = state.counts, stepped & state.direction.is_restart
    counts = Counts(old.nit + stepped, old.nfev + calls, old.njev + 1, old.nrestart + restarted)

    progress = when(rejected, after_rejection, state.progress, line, sample)
    norm = sqrt(abs(measures.gg)) / line.scale
    progress = when(stepped, after_step, progress, line, sample, point, norm, counts.njev)
    iterate, left = where(accepted, (point, state.iterate), (state.iterate, point))
    best, is_new_best = _best_point(
        state.best, iterate, left, sample, progress.blur(iterate.f, plan.eps)
    )

    direction, moves, weights, step = state.direction, state.moves, None, search.step
    if possibly(stepped & not_(point.meets(state.tolerance))):
        moves = when(stepped, _after_move, moves, plan, state, line, sample)
        turned, weights, first_step = next_direction(plan, state, line, sample, measures, moves)
        direction, step = where(stepped, (turned, first_step), (direction, step))

    use_diagonal = FALSE if direction.scales is None else direction.scales.are_trusted
    new = State(
        iterate, best, Trial(step, line.scale, use_diagonal), direction, search, progress, moves,
        counts, state.tolerance, state.longest_step, accepted, FALSE, FALSE, FALSE,
        state.is_careful, state.status,
    )  # fmt: skip
    new.is_searching = not_(state.is_at_iterate | must_pause(plan, new))
    if point.doubt is not None:  # a careful estimate that did not end the solve
        new.is_careful = state.is_careful | ((point.doubt >= 0) & (old.njev > 0))
    stored = BestPoint(is_new_best & rejected, is_new_best & stepped, best.f < INF)
    return Decision(new, stored, Update(state.trial, accepted, weights, step))


def judge(plan: Plan, state: State, point: Point, m: Measures) -> tuple[Line, Sample, Search]:
    """Give the trial to the line search."""
    line, step = _line(plan, state, m), state.trial.step
    rise = (m.f - line.value) * line.scale
    finite = (abs(rise) + abs(m.slope) < INF) & (m.largest * line.scale < plan.overflowing_g)
    sample = Sample(step, where(finite, rise, INF), m.slope)

    search = state.search
    if possibly(state.is_new_line):
        search = where(state.is_new_line, plan.search.begin(line, step, search), search)
    search = plan.search.advance(search, line, sample)

    # The slope that a recurrence promised has now been measured.
    accepted, failed = search.accepted & (line.slope < 0), search.failed | not_(line.slope < 0)
    if plan.directions.is_quasi_newton:  # the papers' methods test only what their searches accept
        accepted |= point.meets(state.tolerance) & (sample.rise <= line.noise)
        is_stuck = (search.trials >= STUCK_TRIALS) | (state.progress.failures > 0)
        if possibly(is_stuck):
            # Just short of the tolerance, x may be stuck on a rounding. Any other is worth a try.
            is_level = (abs(sample.rise) <= line.noise) & (m.dy > 0)
            accepted |= is_stuck & is_level & is_near_tolerance(state)
    if possibly(m.bent):
        accepted |= (
            m.bent & _falls(line, sample, m) & plan.search.is_flat_enough_at_kink(line, sample)
        )
    if plan.limits.max_step is not None:
        accepted |= (step >= state.longest_step) & (m.slope < 0) & _falls(line, sample, m)
    accepted &= not_(state.is_at_iterate)
    failed &= not_(accepted | state.is_at_iterate)
    return line, sample, Search(search.step, search.trials, accepted, failed, search.notes)


def _line(plan: Plan, state: State, m: Measures) -> Line:
    f, scale, length = state.iterate.f, state.trial.scale, sqrt(m.dd)
    trusted = state.moves.longest / (sqrt(state.direction.dd) if plan.preconditioned else length)
    longest = minimum(plan.furthest / maximum(length, ONE), state.longest_step)
    noise = maximum(plan.relative_noise * abs(f), state.progress.noise) * scale
    opening = state.direction.is_opening
    return Line(f, scale, m.first_slope, length, trusted, longest, noise, plan.eps, opening)


def _falls(line: Line, sample: Sample, m: Measures) -> Flag:
    """Armijo's condition for the move that was made, which a bound may have bent."""
    by_value = sample.rise <= KINK_C1 * sample.step * m.pd
    by_slopes = (abs(sample.rise) <= line.noise) & (m.dy <= -2 * (1 - KINK_C1) * m.pd)
    return (m.pd < 0) & (by_value | by_slopes)


def _best_point(
    best: Point, iterate: Point, left: Point, sample: Sample, noise: Scalar
) -> tuple[Point, Flag]:
    """Of the trial and the old iterate one goes on. The one `left` may be worth coming back to."""
    is_new = is_better(left, iterate, noise) & (sample.rise < INF)
    if possibly(best.f < INF):
        is_new &= is_better(left, best, noise)
        best = where(is_better(best, iterate, noise), best, replace(best, f=INF))
    return where(is_new, left, best), is_new


def _after_move(moves: Moves, plan: Plan, state: State, line: Line, sample: Sample) -> Moves:
    length = sample.step * (sqrt(state.direction.dd) if plan.preconditioned else line.length)
    drop = -sample.step * line.slope / line.scale
    return Moves(length, maximum(moves.longest, length), maximum(moves.largest_drop, drop))
