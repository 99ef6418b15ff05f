"""The tests of convergence and of stalling, and when to start a probe.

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

SMALL_DECREASE = 1e-3  # of the largest |f| so far
# For each precision, sum |g x| may be this share of |f|, plus this share of the total decrease.
SMALL = {64: (1e-4, 1e-8), 32: (1e-3, 1e-6)}
CAP = 1e-3
SMALL_IF_STALLED = 1e-2  # the looser share that a stalled solve must meet
NO_SLOPE = 1e-13  # a gradient this small, relative to f, counts as zero
# The decrease that may remain at a minimum: in multiples of the rounding error of f, and for each
# precision as a share of sum |g x|.
SLACK, SLACK_IF_STALLED = 8.0, 100.0
NEARBY = {64: 1e-5, 32: 1e-3}
NEGLIGIBLE_BY_DIFFERENCES = 1e-11, 1e-9  # shares of |f| and of its total decrease
MAX_FAILURES = 6  # in a row; a failed search counts once if it found a lower point, else thrice
NEAR = 100.0  # a gradient within this factor of the tolerance may pass it by a lucky rounding
EXTRA_PATIENCE = 2.0  # the extra evaluations allowed there, as a multiple of those so far


def sum_abs_gx_limit(plan: Plan, state: State, f: Scalar) -> Scalar:
    """The most that sum |g x| may be at convergence.

    Adding a constant to f makes |f| large, so that term is capped by the total decrease.
    """
    of_f, of_fall = SMALL[plan.precision.bits]
    total_decrease = maximum(state.progress.first_f - f, 0.0)
    cap = CAP * (total_decrease + of_f * abs(f))
    return minimum(of_f * abs(f), cap) + of_fall * total_decrease


def is_relatively_small(plan: Plan, state: State, m: Measures, sum_abs_gx: Scalar) -> Flag:
    """Whether the trial's gradient is small for the sizes of x and f.

    A start may say nothing about the size of an unknown. So the slope must also have flattened
    along the line. Only a start with almost no slope passes without a line search.
    """
    if plan.config.is_tolerance_given:
        return TRUE
    has_eased = (m.slope >= 0.9 * m.first_slope) & (state.counts.njev > 0)
    is_level = maximum(m.largest_g, sum_abs_gx) <= NO_SLOPE * abs(m.f)
    return (sum_abs_gx <= sum_abs_gx_limit(plan, state, m.f)) & (has_eased | is_level)


def may_end_solved(state: State, point: Point) -> Flag:
    """The test for a solve that is ending anyway. It allows a little more decrease to a bound."""
    return (
        point.is_stationary(state.tolerance, SMALL_DECREASE * state.progress.largest_f)
        & point.is_relatively_small
    )


def is_solved_though_stalled(state: State) -> Flag:
    point = state.iterate
    is_relatively_small = point.sum_abs_gx <= SMALL_IF_STALLED * (
        abs(point.f) + state.progress.first_f - point.f
    )
    return may_end_solved(
        state, replace(point, is_relatively_small=point.is_relatively_small | is_relatively_small)
    )


def negligible_by_differences(state: State, f: Scalar) -> Scalar:
    """With finite differences, a solve ends at once if f can decrease by less than this."""
    return minimum(
        NEGLIGIBLE_BY_DIFFERENCES[0] * abs(f),
        NEGLIGIBLE_BY_DIFFERENCES[1] * maximum(state.progress.first_f - f, 0.0),
    )


def has_negligible_decrease(plan: Plan, state: State, point: Point) -> Flag:
    if point.remaining_decrease is None or plan.config.is_tolerance_given:
        return FALSE
    return point.remaining_decrease < negligible_by_differences(state, point.f)


def negligible_decrease(plan: Plan, state: State) -> Scalar:
    """The largest remaining decrease at which a stalled solve still counts as converged."""
    point = state.iterate
    nearby = minimum(
        NEARBY[plan.precision.bits] * point.sum_abs_gx, sum_abs_gx_limit(plan, state, point.f)
    )
    by_size = where(point.is_stationary(state.tolerance), nearby, 0.0)
    if point.sum_abs_gx_error is not None:  # differences find x to within eps^(2/3)
        # No slack here: in a narrow valley, f can decrease far more than it can along the axes.
        steepest = point.sum_abs_gx + point.sum_abs_gx_error
        unresolved = plan.precision.eps ** (2 / 3) * steepest / 4
        by_size = maximum(
            by_size, minimum(unresolved, plan.eps * (state.progress.first_f - point.f))
        )
    return maximum(SLACK_IF_STALLED * point.rounding(plan.eps), by_size)


def is_at_rounding(plan: Plan, state: State) -> Flag:
    point, slack = state.iterate, SLACK * state.iterate.rounding(plan.eps)
    if point.remaining_decrease is None:
        slack = where(is_stalled(state), negligible_decrease(plan, state), slack)
        return state.probe.is_done & (state.probe.remaining_decrease <= slack)
    is_idle = (state.progress.failures > 0) | (state.counts.njev > state.progress.probe_due)
    is_idle |= is_stalled(state) | (point.largest_g == 0)
    is_level = is_idle & (point.remaining_decrease <= negligible_decrease(plan, state))
    return has_negligible_decrease(plan, state, point) | is_level


def is_solved(plan: Plan, state: State) -> Flag:
    solved = state.iterate.passes_tests(state.tolerance)
    if not plan.config.is_tolerance_given:
        solved |= is_at_rounding(plan, state)
    return solved & not_(state.probe.is_under_way)


def with_probe_if_due(plan: Plan, state: State) -> tuple[Probe, Flag]:
    """Returns the probe, and whether it begins now.

    Under a given tolerance, a probe only finds the reason for a stall.
    """
    point, probe, progress = state.iterate, state.probe, state.progress
    solved = is_solved(plan, state)
    is_due = is_stalled(state)
    if not plan.config.is_tolerance_given:
        # A probe never interrupts a rule's line search, or one that has found a lower point.
        is_idle = state.best.f + progress.f_noise(point.f, plan.eps) >= point.f
        may_cut = state.is_first_trial | (is_idle & plan.directions.is_quasi_newton)
        is_due |= state.search.failed | (may_cut & (state.counts.njev > progress.probe_due))
    is_due &= not_(solved | probe.is_done | probe.is_under_way | progress.has_diverged)
    is_due &= not_(progress.is_at_start) & (point.largest_g < INF) & (point.largest_g > 0)
    is_due &= not plan.config.differenced
    probe = replace(probe, line=where(is_due, BY_SIZES, probe.line))
    if point.has_weakly_active is None:
        return probe, is_due
    is_lower = point.f + progress.f_noise(point.f, plan.eps) < probe.bounds_left_at
    leaves = solved & point.has_weakly_active & is_lower
    return where(
        leaves, replace(probe, line=OFF_BOUNDS, bounds_left_at=point.f), probe
    ), is_due | leaves


def is_near_tolerance(state: State, factor: float = NEAR) -> Flag:
    return (
        minimum(state.iterate.largest_projected_g, state.best.largest_projected_g)
        <= factor * state.tolerance
    )


def is_stalled(state: State) -> Flag:
    point, njev, stall_deadline = state.iterate, state.counts.njev, state.progress.stall_deadline
    overdue = njev > stall_deadline
    if point.gradient_error is None:
        extra = (
            EXTRA_PATIENCE
            * (stall_deadline - PATIENCE)
            * where(is_near_tolerance(state, NEAR / 10), ONE * 3, ONE)
        )
        overdue &= not_(is_near_tolerance(state)) | (njev > stall_deadline + extra)
    else:  # give up sooner if the gradient is smaller than its own error
        overdue |= (point.largest_projected_g < point.gradient_error) & (
            njev > stall_deadline - PATIENCE + 10
        )
    return overdue | (state.progress.failures >= MAX_FAILURES)


def is_giving_up(state: State) -> Flag:
    """Whether the solve is about to fail, and so should return the best point seen."""
    return (is_stalled(state) | state.progress.has_diverged) & not_(state.probe.is_under_way)
