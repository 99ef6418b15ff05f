"""When the loop needs a restart, when the solve is over, and when its budget is spent."""

from xcg.iteration.plan import Plan
from xcg.iteration.points import Point
from xcg.iteration.progress import PATIENCE
from xcg.iteration.state import HAND_OVER, PASS, RESTART, RUNNING, STOP, State
from xcg.status import Status
from xcg_backends.scalars import NONE_YET, ONE, Count, Flag, minimum, not_, where

MOST_FAILURES = 6  # in a row; a failed search counts once if it found a lower point, else thrice
NEAR = 100.0  # times the tolerance; from there, a luckier rounding may be all that is missing
EXTRA_PATIENCE = 1000  # evaluations; three times as many from a tenth as far
SLIGHT_FALL = 1e-3  # of the largest |f| so far


def is_near_tolerance(state: State, factor: float = NEAR) -> Flag:
    return minimum(state.iterate.residual, state.best.residual) <= factor * state.tolerance


def may_end_solved(state: State, point: Point) -> Flag:
    """For a solve that goes no further, f may have a little more left to gain at a bound."""
    return point.meets(state.tolerance, SLIGHT_FALL * state.progress.largest_f)


def is_stuck(state: State) -> Flag:
    point, njev, deadline = state.iterate, state.counts.njev, state.progress.deadline
    overdue = njev > deadline
    if point.gradient_error is None:
        extra = EXTRA_PATIENCE * where(is_near_tolerance(state, NEAR / 10), ONE * 3, ONE)
        overdue &= not_(is_near_tolerance(state)) | (njev > deadline + extra)
    else:  # a gradient that is lost in its own error earns little patience
        overdue |= (point.residual < point.gradient_error) & (njev > deadline - PATIENCE + 10)
    return overdue | (state.progress.failures >= MOST_FAILURES)


def is_giving_up(state: State) -> Flag:
    """Whether the solve is about to end in a way that calls for the best point seen."""
    return is_stuck(state) | (minimum(state.iterate.f, state.best.f) < state.progress.floor)


def is_out_of_range(plan: Plan, state: State) -> Flag:
    """Whether the gradient needs another scale."""
    largest = state.iterate.largest * state.trial.scale
    return (largest < plan.least_g) | (largest > plan.most_g)


def needs_restart(plan: Plan, state: State) -> Flag:
    """Whether a rare event has come, or the solve may be over."""
    return (
        state.iterate.meets(state.tolerance)
        | state.search.failed
        | is_giving_up(state)
        | is_out_of_range(plan, state)
        | not_(state.direction.is_usable)
    )


def status(plan: Plan, state: State, finite: Flag) -> Count:
    """RUNNING, or why the solve is over."""
    progress, stuck, unusable = state.progress, is_stuck(state), not_(state.direction.is_usable)
    contradicted = progress.contradicts_gradient(plan.precision) & (not plan.shape.differenced)
    indefinite = unusable & (state.iterate.largest > 0) & plan.shape.preconditioned
    return _first_that_holds(
        (not_(finite), Status.NOT_FINITE),
        (state.iterate.meets(state.tolerance), Status.CONVERGED),
        (stuck & may_end_solved(state, state.iterate), Status.CONVERGED),
        (state.iterate.f < progress.floor, Status.UNBOUNDED),
        (stuck & contradicted, Status.BAD_GRADIENT),
        (stuck & progress.blocked, Status.BLOCKED),
        (stuck, Status.STALLED),
        (indefinite, Status.BAD_PRECONDITIONER),
        (unusable & not_(state.is_at_iterate), Status.STALLED),
    )


def spent(plan: Plan, state: State) -> Count:
    """RUNNING, or which part of the budget has run out. The start is always evaluated."""
    budget, counts = state.budget, state.counts
    reason = _first_that_holds(
        (minimum(state.iterate.f, state.best.f) <= budget.f_target, Status.TARGET),
        (counts.nit >= budget.maxiter, Status.MAXITER),
        (counts.nfev > budget.maxfev - plan.numbers.cost, Status.MAXFEV),
    )
    return where(counts.njev > 0, reason, RUNNING)


def next_stage(plan: Plan, state: State, must_restart: Flag) -> Count:
    """Later directions take over between two lines, and begin with a restart."""
    should_switch = plan.directions.should_switch(state.direction.memory)
    is_due = state.is_new_line & (state.counts.nit >= plan.numbers.switch_at) & should_switch
    stage = where(is_due, HAND_OVER, PASS)
    stage = where((state.status == RUNNING) & (spent(plan, state) == RUNNING), stage, STOP)
    return where(must_restart, RESTART, stage)


def _first_that_holds(*reasons: tuple[Flag, Status]) -> Count:
    code = RUNNING
    for holds, reason in reversed(reasons):
        code = where(holds, NONE_YET + reason.value, code)
    return code
