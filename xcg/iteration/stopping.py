"""When the inner loop pauses, and whether the solve then ends."""

from xcg.iteration.plan import Plan
from xcg.iteration.progress import PATIENCE, Progress
from xcg.iteration.state import RUNNING, State
from xcg.status import Status
from xcg_backends.scalars import NONE_YET, Count, Flag, minimum, not_, possibly, where

MOST_FAILURES = 6  # in a row; a failed search counts once if it found a lower point, else thrice
NEAR = 100.0  # times the tolerance; from there, a luckier rounding may be all that is missing
EXTRA_PATIENCE = 1000  # evaluations


def is_out_of_evaluations(plan: Plan, state: State) -> Flag:
    return state.counts.nfev > plan.limits.maxfev - plan.cost


def is_unbounded(state: State) -> Flag:
    return minimum(state.iterate.f, state.best.f) < state.progress.floor


def is_near_tolerance(state: State) -> Flag:
    return minimum(state.iterate.residual, state.best.residual) <= NEAR * state.tolerance


def is_stuck(state: State) -> Flag:
    progress: Progress = state.progress
    njev = state.counts.njev
    overdue: Flag = njev > progress.deadline
    point = state.iterate
    if point.doubt is not None:  # a gradient that is lost in its own error earns little patience
        overdue |= (point.residual < point.doubt) & (njev > progress.deadline - PATIENCE + 10)
    elif possibly(overdue):
        overdue &= not_(is_near_tolerance(state)) | (njev > progress.deadline + EXTRA_PATIENCE)
    return overdue | (progress.failures >= MOST_FAILURES)


def is_giving_up(plan: Plan, state: State) -> Flag:
    """Whether the solve is about to end in a way that calls for the best point seen."""
    stuck = is_stuck(state)
    return is_out_of_evaluations(plan, state) | stuck | is_unbounded(state)


def is_out_of_range(plan: Plan, state: State) -> Flag:
    """Whether the gradient needs another scale."""
    largest = state.iterate.largest * state.trial.scale
    return (largest < plan.least_g) | (largest > plan.most_g)


def must_pause(plan: Plan, state: State) -> Flag:
    """Whether the solve may be over, or needs a restart."""
    nit = state.counts.nit
    pause = (
        state.iterate.meets(state.tolerance)
        | state.search.failed
        | (nit >= plan.limits.maxiter)
        | is_giving_up(plan, state)
        | is_out_of_range(plan, state)
        | not_(state.direction.is_usable)
    )
    return pause if plan.switch_at is None else pause | (nit >= plan.switch_at)


def status(plan: Plan, state: State, finite: Flag) -> Count:
    """RUNNING, or the first of the reasons to end that holds."""
    progress, unusable = state.progress, not_(state.direction.is_usable)
    stuck = is_stuck(state)
    contradicted = progress.contradicts_gradient(plan.precision) & (not plan.differenced)
    by_priority = (
        (not_(finite), Status.NOT_FINITE),
        (state.iterate.meets(state.tolerance), Status.CONVERGED),
        (state.iterate.f < progress.floor, Status.UNBOUNDED),
        (state.is_called_off, Status.CALLBACK),
        (stuck & contradicted, Status.BAD_GRADIENT),
        (stuck & progress.blocked, Status.BLOCKED),
        (stuck, Status.STALLED),
        (state.counts.nit >= plan.limits.maxiter, Status.MAXITER),
        (is_out_of_evaluations(plan, state), Status.MAXFEV),
        (unusable & (state.iterate.largest > 0) & plan.preconditioned, Status.BAD_PRECONDITIONER),
        (unusable & not_(state.is_at_iterate), Status.STALLED),
    )
    code = RUNNING
    for holds, reason in reversed(by_priority):
        code = where(holds, NONE_YET + reason.value, code)
    return code
