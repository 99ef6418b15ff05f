"""When the loop needs a restart, and when its budget is spent."""

from xcg.algorithm.iteration import verdict
from xcg.algorithm.iteration.budget import GOOD_ENOUGH
from xcg.algorithm.iteration.check.state import DESCENDING
from xcg.algorithm.iteration.plan import Plan
from xcg.algorithm.iteration.state import PASS, RESTART, RUNNING, STOP, SWITCH_MEMORY, State
from xcg.algorithm.status import Status
from xcg_backends.scalars import Count, Flag, minimum, not_, where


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
    is_lost = state.search.failed | is_out_of_range(plan, state) | not_(state.direction.is_usable)
    is_over = verdict.is_solved(state) | verdict.is_giving_up(state)
    return is_over | (is_lost & not_(state.is_checking))


def good_enough(state: State) -> list[Flag]:
    """Whether each test of `GOOD_ENOUGH` holds."""
    if state.stretch is None:
        return []
    return [test.holds(state.budget, state.stretch) for test in GOOD_ENOUGH.values()]


def budget_status(plan: Plan, state: State) -> Count:
    """RUNNING, or which part of the budget has run out. The start is always evaluated."""
    budget, counts = state.budget, state.counts
    # The check takes no step until it descends, so the last iterate still gets its verdict.
    may_step = (
        True if state.check is None else not_(state.is_checking) | (state.check.phase == DESCENDING)
    )
    reason = verdict.first_that_holds(
        *((holds, Status.CONVERGED) for holds in good_enough(state)),
        (minimum(state.iterate.f, state.best.f) <= budget.f_target, Status.TARGET),
        ((counts.nit >= budget.maxiter) & may_step, Status.MAXITER),
        (counts.nfev > budget.maxfev - plan.parameters.cost, Status.MAXFEV),
    )
    return where(counts.njev > 0, reason, RUNNING)


def next_stage(plan: Plan, state: State, must_restart: Flag) -> Count:
    """The memory and the metric switch only between two line searches."""
    should_switch = plan.directions.should_switch(state.direction.memory)
    nit = state.counts.nit
    is_due = ((nit >= plan.parameters.switch_at) & should_switch) | (nit >= state.try_at)
    stage = where(is_due & state.is_first_trial & not_(state.is_checking), SWITCH_MEMORY, PASS)
    stage = where((state.status == RUNNING) & (budget_status(plan, state) == RUNNING), stage, STOP)
    return where(must_restart, RESTART, stage)
