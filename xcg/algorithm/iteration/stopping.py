"""When the loop needs a restart, when the solve is over, and when its budget is spent."""

from xcg.algorithm.iteration.convergence import (
    is_at_rounding,
    is_giving_up,
    is_solved,
    is_solved_though_stuck,
    is_stuck,
)
from xcg.algorithm.iteration.plan import Plan
from xcg.algorithm.iteration.state import HAND_OVER, PASS, RESTART, RUNNING, STOP, State
from xcg.algorithm.status import Status
from xcg_backends.scalars import (
    NONE_YET,
    Count,
    Flag,
    minimum,
    not_,
    where,
)


def is_out_of_range(plan: Plan, state: State) -> Flag:
    """Whether the gradient needs another scale."""
    largest = state.iterate.largest * state.trial.scale
    is_out = (largest < plan.least_g) | (largest > plan.most_g)
    if not plan.directions.is_quasi_newton:
        return is_out
    # A later change of scale would cost the stored pairs.
    is_far_from_one = (largest * largest < plan.least_g) | (largest * largest > plan.most_g)
    return is_out | (state.progress.is_at_start & is_far_from_one)


def needs_restart(plan: Plan, state: State) -> Flag:
    """Whether a rare event has come, or the solve may be over."""
    return not_(state.probe.is_under_way) & (
        is_solved(plan, state)
        | state.search.failed
        | is_giving_up(state)
        | is_out_of_range(plan, state)
        | not_(state.direction.is_usable)
    )


def status(plan: Plan, state: State, finite: Flag) -> Count:
    """RUNNING, or why the solve is over."""
    point, progress, is_probing = state.iterate, state.progress, state.probe.is_under_way
    stuck = is_stuck(state) & not_(is_probing)
    unusable = not_(state.direction.is_usable | is_probing)
    contradicted = progress.contradicts_gradient(plan.precision) & (not plan.shape.differenced)
    indefinite = unusable & (point.largest > 0) & plan.shape.preconditioned
    return _first_that_holds(
        (not_(finite), Status.NOT_FINITE),
        (is_solved(plan, state), Status.CONVERGED),
        (stuck & is_solved_though_stuck(state), Status.CONVERGED),
        (stuck & is_at_rounding(plan, state), Status.STALLED),
        (progress.has_run_away | (stuck & (point.f < progress.floor)), Status.UNBOUNDED),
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
