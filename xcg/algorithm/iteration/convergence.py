"""The tests of success, and when to probe for the answer to one.

A given tolerance asks only for a small gradient norm. The default test suits any units: the
gradient must also be small for the sizes of x and f, or else x is the minimum to within rounding.
"""

from xcg.algorithm.iteration.plan import Plan
from xcg.algorithm.iteration.points import Point
from xcg.algorithm.iteration.probe import BY_SIZES, OFF_BOUNDS, Probe
from xcg.algorithm.iteration.progress import PATIENCE
from xcg.algorithm.iteration.state import State
from xcg_backends.scalars import FALSE, INF, ONE, TRUE, Flag, Scalar, maximum, minimum, not_, where
from xcg_backends.scalars.records import replace
from xcg_backends.sweeps.measures import Measures

SLIGHT_FALL = 1e-3  # of the largest |f| so far
# By bits: the shares of |f|, and of its fall so far, that sum |g x| may be.
SMALL = {64: (1e-4, 1e-8), 32: (1e-3, 1e-6)}
CAP = 1e-3
SMALL_IF_STUCK = 1e-2  # of both
NO_SLOPE = 1e-13  # of f
# What a probe may find left to gain: in roundings of f; and by bits, as a share of sum |g x|.
SLACK, SLACK_IF_STUCK = 8.0, 100.0
NEARBY = {64: 1e-5, 32: 1e-3}
SETTLED = 1e-11, 1e-9  # of |f| and of its fall; rounding keeps differences from seeing much less
MOST_FAILURES = 6  # in a row; a failed search counts once if it found a lower point, else thrice
NEAR = 100.0  # times the tolerance; from there, x may pass it by a lucky rounding
EXTRA_PATIENCE = 2.0  # there, times the work so far; three times as much from a tenth as far


def allowed_stake(plan: Plan, state: State, f: Scalar) -> Scalar:
    """A constant added to f makes |f| large, so that share is capped by the fall."""
    of_f, of_fall = SMALL[plan.precision.bits]
    fall = maximum(state.progress.first_f - f, 0.0)
    cap = CAP * (fall + of_f * abs(f))
    return minimum(of_f * abs(f), cap) + of_fall * fall


def is_small(plan: Plan, state: State, m: Measures, stake: Scalar) -> Flag:
    """Whether the trial's gradient is small for the sizes of x and f.

    An unknown's start may say nothing of its size. So the slope must also have eased along the
    line, and only a start with next to no slope passes without a search.
    """
    if plan.shape.is_tolerance_given:
        return TRUE
    has_eased = (m.slope >= 0.9 * m.first_slope) & (state.counts.njev > 0)
    is_level = maximum(m.largest, stake) <= NO_SLOPE * abs(m.f)
    return (stake <= allowed_stake(plan, state, m.f)) & (has_eased | is_level)


def may_end_solved(state: State, point: Point) -> Flag:
    """For a solve that goes no further, f may have a little more left to gain at a bound."""
    return point.is_flat(state.tolerance, SLIGHT_FALL * state.progress.largest_f) & point.is_small


def is_solved_though_stuck(state: State) -> Flag:
    point = state.iterate
    is_small = point.stake <= SMALL_IF_STUCK * (abs(point.f) + state.progress.first_f - point.f)
    return may_end_solved(state, replace(point, is_small=point.is_small | is_small))


def settled_gain(state: State, f: Scalar) -> Scalar:
    """With finite differences, a solve that has no more than this left to gain ends at once."""
    return minimum(SETTLED[0] * abs(f), SETTLED[1] * maximum(state.progress.first_f - f, 0.0))


def is_settled(plan: Plan, state: State, point: Point) -> Flag:
    if point.gain is None or plan.shape.is_tolerance_given:
        return FALSE
    return point.gain < settled_gain(state, point.f)


def negligible_gain(plan: Plan, state: State) -> Scalar:
    """The most that a probe may find left at a minimum, once the solve is stuck there."""
    point = state.iterate
    nearby = minimum(NEARBY[plan.precision.bits] * point.stake, allowed_stake(plan, state, point.f))
    by_size = where(point.is_flat(state.tolerance), nearby, 0.0)
    if point.stake_error is not None:  # where f falls to 0, they find x to within eps^(2/3)
        blurred = SLACK * plan.precision.eps ** (2 / 3) * (point.stake + point.stake_error)
        by_size = maximum(by_size, minimum(blurred, plan.eps * (state.progress.first_f - point.f)))
    return maximum(SLACK_IF_STUCK * point.rounding(plan.eps), by_size)


def is_at_rounding(plan: Plan, state: State) -> Flag:
    point, slack = state.iterate, SLACK * state.iterate.rounding(plan.eps)
    if point.gain is None:
        slack = where(is_stuck(state), negligible_gain(plan, state), slack)
        return state.probe.is_done & (state.probe.gain <= slack)
    is_idle = (state.progress.failures > 0) | (state.counts.njev > state.progress.probe_due)
    is_idle |= is_stuck(state) | (point.largest == 0)
    is_level = is_idle & (point.gain <= negligible_gain(plan, state))
    return is_settled(plan, state, point) | is_level


def is_solved(plan: Plan, state: State) -> Flag:
    solved = state.iterate.meets(state.tolerance)
    if not plan.shape.is_tolerance_given:
        solved |= is_at_rounding(plan, state)
    return solved & not_(state.probe.is_under_way)


def with_probe_if_due(plan: Plan, state: State) -> tuple[Probe, Flag]:
    """The flag says that one begins now. Under a given tolerance, it only explains the end."""
    point, probe, progress = state.iterate, state.probe, state.progress
    solved = is_solved(plan, state)
    is_due = is_stuck(state)
    if not plan.shape.is_tolerance_given:
        # A rule's search is never cut short, nor one that has found a lower point.
        is_idle = state.best.f + progress.blur(point.f, plan.eps) >= point.f
        may_cut = state.is_new_line | (is_idle & plan.directions.is_quasi_newton)
        is_due |= state.search.failed | (may_cut & (state.counts.njev > progress.probe_due))
    is_due &= not_(solved | probe.is_done | probe.is_under_way | progress.has_run_away)
    is_due &= not_(progress.is_at_start) & (point.largest < INF) & (point.largest > 0)
    is_due &= not plan.shape.differenced
    probe = replace(probe, line=where(is_due, BY_SIZES, probe.line))
    if point.is_loose is None:
        return probe, is_due
    is_lower = point.f + progress.blur(point.f, plan.eps) < probe.bounds_left_at
    leaves = solved & point.is_loose & is_lower
    return where(
        leaves, replace(probe, line=OFF_BOUNDS, bounds_left_at=point.f), probe
    ), is_due | leaves


def is_near_tolerance(state: State, factor: float = NEAR) -> Flag:
    return minimum(state.iterate.residual, state.best.residual) <= factor * state.tolerance


def is_stuck(state: State) -> Flag:
    point, njev, deadline = state.iterate, state.counts.njev, state.progress.deadline
    overdue = njev > deadline
    if point.gradient_error is None:
        extra = (
            EXTRA_PATIENCE
            * (deadline - PATIENCE)
            * where(is_near_tolerance(state, NEAR / 10), ONE * 3, ONE)
        )
        overdue &= not_(is_near_tolerance(state)) | (njev > deadline + extra)
    else:  # a gradient that is lost in its own error earns little patience
        overdue |= (point.residual < point.gradient_error) & (njev > deadline - PATIENCE + 10)
    return overdue | (state.progress.failures >= MOST_FAILURES)


def is_giving_up(state: State) -> Flag:
    """Whether the solve is about to end in a way that calls for the best point seen."""
    return (is_stuck(state) | state.progress.has_run_away) & not_(state.probe.is_under_way)
