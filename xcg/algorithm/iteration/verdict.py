"""When the loop proposes an end, and the verdict on the solve.

A given tolerance asks only for a small gradient. With none, the loop proposes an end for cheap
reasons that need not be right, and the check decides.
"""

from xcg.algorithm.iteration.check import margins
from xcg.algorithm.iteration.check.state import FAILED, IDLE, OUTWARD, PASSED, Check
from xcg.algorithm.iteration.plan import Plan
from xcg.algorithm.iteration.points import Point
from xcg.algorithm.iteration.progress import STALL_EVALUATIONS
from xcg.algorithm.iteration.state import RUNNING, State
from xcg.algorithm.status import Status
from xcg_backends.scalars import (
    FALSE,
    INF,
    ONE,
    ZERO_COUNT,
    Count,
    Flag,
    Scalar,
    maximum,
    minimum,
    not_,
    sqrt,
    where,
)
from xcg_backends.scalars.records import replace

FINAL_DECREASE_TO_BOUND = 1e-3  # of the largest |f| so far
MAX_FAILURES = 6  # in a row; a failed search counts once if it found a lower point, else thrice
LUCKY_FACTOR = (
    100.0  # a gradient within this factor of the tolerance may pass it by a lucky rounding
)
EXTRA_EVALUATIONS = 2.0  # the extra evaluations allowed there, as a multiple of those so far
# An end is proposed after so many evaluations without progress, plus this part of all so far.
IDLE_EVALUATIONS, IDLE_PARTS = 10, 4
STIFF_SHARE = 1e-6  # an f under this share of its fall may be what a stiff term has hidden
RUNAWAY_ROUNDING = (
    1e-4  # of the whole fall; in a bounded problem, even float32 rounds f by far less
)


def status(plan: Plan, state: State, finite: Flag) -> Count:
    """The verdict: RUNNING, or why the solve is over."""
    point, progress, stalled = state.iterate, state.progress, is_stalled(state)
    unusable = not_(state.direction.is_usable)
    contradicted = progress.contradicts_gradient(plan.precision) & (not plan.config.differenced)
    indefinite = unusable & (point.largest_g > 0) & plan.config.preconditioned
    return first_that_holds(
        (not_(finite), Status.NOT_FINITE),
        (is_solved(state), Status.CONVERGED),
        (stalled & passes_at_last(state, point), Status.CONVERGED),
        (progress.has_diverged | (stalled & (point.f < progress.floor)), Status.UNBOUNDED),
        (stalled & contradicted, Status.BAD_GRADIENT),
        (stalled & progress.blocked, Status.BLOCKED),
        (stalled, Status.STALLED),
        (indefinite, Status.BAD_PRECONDITIONER),
        (unusable & not_(state.evaluates_iterate | state.is_checking), Status.STALLED),
    )


def first_that_holds(*reasons: tuple[Flag, Status]) -> Count:
    code = RUNNING
    for holds, reason in reversed(reasons):
        code = where(holds, ZERO_COUNT + reason.value, code)
    return code


def is_solved(state: State) -> Flag:
    if state.check is None:
        return passes(state, state.iterate)
    return state.check.phase == PASSED


def is_stalled(state: State) -> Flag:
    if state.check is not None:
        return state.check.phase == FAILED
    point, njev, stall_deadline = state.iterate, state.counts.njev, state.progress.stall_deadline
    overdue = njev > stall_deadline - where(
        state.progress.is_contradicted, STALL_EVALUATIONS // 2, 0
    )
    if point.gradient_error is None:
        extra = (
            EXTRA_EVALUATIONS
            * (stall_deadline - STALL_EVALUATIONS)
            * where(is_near_tolerance(state, LUCKY_FACTOR / 10), ONE * 3, ONE)
        )
        may_be_lucky = is_near_tolerance(state) & not_(state.progress.is_contradicted)
        overdue &= not_(may_be_lucky) | (njev > stall_deadline + extra)
    else:  # give up sooner if the gradient is smaller than its own error
        overdue |= (point.largest_projected_g < point.gradient_error) & (
            njev > stall_deadline - STALL_EVALUATIONS + 10
        )
    return overdue | (state.progress.failures >= MAX_FAILURES)


def is_giving_up(state: State) -> Flag:
    """Whether the solve is about to fail, and so should return the best point seen."""
    return is_stalled(state) | state.progress.has_diverged


# With a tolerance


def passes(state: State, point: Point) -> Flag:
    return point.is_stationary(state.tolerance) if state.check is None else FALSE


def passes_at_last(state: State, point: Point) -> Flag:
    """The test for a solve that is ending anyway. It allows a little more decrease to a bound."""
    allowed = FINAL_DECREASE_TO_BOUND * state.progress.largest_f
    return point.is_stationary(state.tolerance, allowed) if state.check is None else FALSE


def is_near_tolerance(state: State, factor: float = LUCKY_FACTOR) -> Flag:
    flattest = minimum(state.iterate.largest_projected_g, state.best.largest_projected_g)
    return flattest <= factor * state.tolerance if state.check is None else FALSE


# With none


def least_gain(plan: Plan, state: State) -> Scalar:
    """The least decrease that the method should still work for."""
    assert state.check is not None
    check, point = state.check, state.iterate
    wanted = margins.wanted(check, point, state.fall, plan.precision)
    if plan.config.axes:  # few unknowns converge so fast that another digit takes one step
        wanted = wanted / 100
    gain = maximum(wanted, plan.eps * point.sum_abs_gx / sqrt(plan.parameters.size))
    return maximum(gain, minimum(check.noise_floor, check.tolerable))


def with_proposal(plan: Plan, state: State, expected: Scalar) -> Check:
    """The check, which begins if an end is due. The method expects this decrease from its step."""
    assert state.check is not None
    check, point, njev = replace(state.check), state.iterate, state.counts.njev
    gain = least_gain(plan, state)
    has_progressed = point.f + maximum(gain, point.rounding(plan.eps)) < check.f_at_progress
    check.f_at_progress, check.deadline = where(
        has_progressed | (check.phase != IDLE),
        (point.f, njev + IDLE_EVALUATIONS + njev // IDLE_PARTS),
        (check.f_at_progress, check.deadline),
    )
    is_overdue = state.is_first_trial & (njev > check.deadline)
    is_settled = expected <= gain
    if not plan.config.axes:
        # With unlike scales, the method pauses before it finds the soft unknowns, and the few lines
        # of the check can miss those. It then goes on until it is overdue.
        is_stiff = abs(point.f) < STIFF_SHARE * state.fall
        is_settled &= not_(is_stiff | state.trial.use_diagonal)
    # Among many unknowns the check sees less than the method, which first gets a fresh start.
    is_stuck = state.search.failed & (state.direction.is_first_search | (plan.config.axes > 0))
    is_due = is_settled | is_overdue | is_stuck | (point.largest_g == 0)
    is_due &= (check.phase == IDLE) & (point.largest_g < INF) & not_(state.progress.has_diverged)
    check.phase = where(is_due, OUTWARD, check.phase)
    return check


def has_run_away(plan: Plan, state: State) -> Flag:
    """Whether x has run so far that the check, blind with rounding, would pass."""
    if (check := state.check) is None:
        return FALSE
    point, fall = state.iterate, state.fall
    has_come_far = (check.largest_x > 2 * check.first_largest_x) & (2 * fall > abs(point.f))
    is_blind = (
        margins.worst_rounding(check, point, plan.precision) + check.grain > RUNAWAY_ROUNDING * fall
    )
    is_blind |= check.negligible > fall
    return (check.phase == PASSED) & has_come_far & is_blind


def has_drifted(plan: Plan, state: State) -> Flag:
    """Whether x has grown hugely although f does not depend on its length.

    The unknowns then have scales that the few lines of a check with many unknowns cannot sort out.
    """
    if (check := state.check) is None or plan.config.axes:
        return FALSE
    has_grown = (RUNAWAY_ROUNDING * check.largest_x > check.first_largest_x) & (
        check.first_largest_x > 0
    )
    is_free = check.depth < RUNAWAY_ROUNDING**0.5 * minimum(abs(state.iterate.f), state.fall)
    has_drifted: Flag = (check.phase == PASSED) & has_grown & is_free
    return has_drifted
