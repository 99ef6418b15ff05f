"""When the loop needs a restart, when the solve is over, and when its budget is spent."""

from xcg.algorithm.iteration.convergence import (
    is_at_rounding,
    is_giving_up,
    is_solved,
    is_solved_though_stalled,
    is_stalled,
)
from xcg.algorithm.iteration.plan import Plan
from xcg.algorithm.iteration.state import PASS, RESTART, RUNNING, STOP, SWITCH_MEMORY, State
from xcg.algorithm.status import Status
from xcg_backends.scalars import ZERO_COUNT, Count, Flag, minimum, not_, where


def is_out_of_range(plan: Plan, state: State) -> Flag:
    """Whether the gradient must be rescaled, so that its inner products do not overflow."""
    largest_g = state.iterate.largest_g * state.trial.scale
    is_out = (largest_g < plan.min_g) | (largest_g > plan.max_g)
    if not plan.directions.is_quasi_newton:
        return is_out
    # Rescale early, since doing it later would discard the stored pairs.
    is_far_from_one = (largest_g * largest_g < plan.min_g) | (largest_g * largest_g > plan.max_g)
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
    stalled = is_stalled(state) & not_(is_probing)
    unusable = not_(state.direction.is_usable | is_probing)
    contradicted = progress.contradicts_gradient(plan.precision) & (not plan.config.differenced)
    indefinite = unusable & (point.largest_g > 0) & plan.config.preconditioned
    return _first_that_holds(
        (not_(finite), Status.NOT_FINITE),
        (is_solved(plan, state), Status.CONVERGED),
        (stalled & is_solved_though_stalled(state), Status.CONVERGED),
        (stalled & is_at_rounding(plan, state), Status.STALLED),
        (progress.has_diverged | (stalled & (point.f < progress.floor)), Status.UNBOUNDED),
        (stalled & contradicted, Status.BAD_GRADIENT),
        (stalled & progress.blocked, Status.BLOCKED),
        (stalled, Status.STALLED),
        (indefinite, Status.BAD_PRECONDITIONER),
        (unusable & not_(state.evaluates_iterate), Status.STALLED),
    )


def budget_status(plan: Plan, state: State) -> Count:
    """RUNNING, or which part of the budget has run out. The start is always evaluated."""
    budget, counts = state.budget, state.counts
    reason = _first_that_holds(
        (minimum(state.iterate.f, state.best.f) <= budget.f_target, Status.TARGET),
        (counts.nit >= budget.maxiter, Status.MAXITER),
        (counts.nfev > budget.maxfev - plan.parameters.cost, Status.MAXFEV),
    )
    return where(counts.njev > 0, reason, RUNNING)


def next_stage(plan: Plan, state: State, must_restart: Flag) -> Count:
    """The memory switches only between two line searches, and a restart follows."""
    should_switch = plan.directions.should_switch(state.direction.memory)
    is_due = state.is_first_trial & (state.counts.nit >= plan.parameters.switch_at) & should_switch
    stage = where(is_due, SWITCH_MEMORY, PASS)
    stage = where((state.status == RUNNING) & (budget_status(plan, state) == RUNNING), stage, STOP)
    return where(must_restart, RESTART, stage)


def _first_that_holds(*reasons: tuple[Flag, Status]) -> Count:
    code = RUNNING
    for holds, reason in reversed(reasons):
        code = where(holds, ZERO_COUNT + reason.value, code)
    return code
