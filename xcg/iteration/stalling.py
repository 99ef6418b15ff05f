"""When a solve has gone too long without progress."""

from xcg.iteration.progress import PATIENCE
from xcg.iteration.state import State
from xcg_backends.scalars import ONE, Flag, minimum, not_, where

MOST_FAILURES = 6  # in a row; a failed search counts once if it found a lower point, else thrice
NEAR = 100.0  # times the tolerance; from there, x may pass it by a lucky rounding
EXTRA_PATIENCE = 2.0  # there, times the work so far; three times as much from a tenth as far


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
