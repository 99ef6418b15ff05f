"""The scalars that the loop carries from one evaluation to the next."""

from typing import Any

from xcg.algorithm.directions.scales import Scales
from xcg.algorithm.iteration.budget import NO_LIMIT, Budget
from xcg.algorithm.iteration.check.state import Check, no_axes
from xcg.algorithm.iteration.plan import Plan
from xcg.algorithm.iteration.points import Point, no_point
from xcg.algorithm.iteration.progress import Progress
from xcg.algorithm.iteration.stretch import Stretch
from xcg.algorithm.line_searches.line import NO_LINE, Search
from xcg_backends.scalars import (
    FALSE,
    INF,
    ONE,
    TRUE,
    ZERO,
    ZERO_COUNT,
    Count,
    Flag,
    Scalar,
    maximum,
)
from xcg_backends.scalars.records import record, replace
from xcg_backends.sweeps import Trial

RUNNING: Count = ZERO_COUNT - 1  # in place of a status
# The stages. The loop runs the first two itself, and leaves the others to its caller.
PASS, RESTART, SWITCH_MEMORY, STOP = (ZERO_COUNT + stage for stage in range(4))


@record
class Direction:
    """What is known about the direction d without reading the vectors."""

    gg: Scalar  # at the iterate; this and dd are in the preconditioner's metric
    dd: Scalar
    theta: Scalar
    is_restart: Flag
    is_first_search: Flag  # the first line search since the start or a failure
    is_usable: Flag  # false only if even the steepest descent is not downhill
    memory: Any
    scales: Scales | None


@record
class StepHistory:
    """The sizes of the steps so far, which limit the first trial of the next line search."""

    last: Scalar = ZERO  # the length of the last step
    longest: Scalar = ZERO


@record
class Counts:
    nit: Count = ZERO_COUNT
    nfev: Count = ZERO_COUNT
    njev: Count = ZERO_COUNT  # passes, which count as gradients but for the next
    values_only: Count | None = None  # trials at which the check took no differences
    nrestart: Count = ZERO_COUNT


@record
class State:
    iterate: Point
    best: Point  # f is infinite unless some point is better than the iterate
    trial: Trial  # the next point to evaluate
    direction: Direction
    search: Search
    progress: Progress
    check: Check | None  # None if a tolerance is given
    stretch: Stretch | None
    step_history: StepHistory
    counts: Counts
    budget: Budget
    tolerance: Scalar
    longest_step: Scalar = INF  # what `max_step` allows along d
    bound_margin: Scalar = ZERO  # see `restart.off_singular_bounds`
    is_first_trial: Flag = TRUE  # the next trial is a search's first
    evaluates_iterate: Flag = TRUE  # the next trial is x itself, which is yet to be evaluated
    uses_adaptive_differences: Flag = FALSE  # fixed steps have proved too inaccurate
    try_at: Count = ZERO_COUNT + NO_LIMIT  # the iteration at which the host may change the metric
    stage: Count = PASS
    status: Count = RUNNING

    @property
    def is_checking(self) -> Flag:
        return FALSE if self.check is None else self.check.is_under_way

    @property
    def fall(self) -> Scalar:
        """Of f, since the start."""
        return maximum(self.progress.first_f - self.iterate.f, ZERO)


def first_state(plan: Plan) -> State:
    config, blank = plan.config, no_point(plan.config)
    axes = no_axes(config.axes, config.differenced) if config.axes else None
    return State(
        iterate=blank,
        best=blank,
        trial=Trial(step=ZERO, scale=ONE, use_diagonal=FALSE),
        direction=Direction(
            gg=ONE,
            dd=ONE,
            theta=ONE,
            is_restart=FALSE,
            is_first_search=TRUE,
            is_usable=TRUE,
            memory=plan.directions.new_memory(),
            scales=Scales() if plan.directions.storage.diagonal else None,
        ),
        search=plan.search.begin(replace(NO_LINE, eps=plan.eps), ZERO, None),
        progress=Progress(),
        check=Check(axes) if config.is_checked else None,
        stretch=Stretch() if config.tracks_stretch else None,
        step_history=StepHistory(),
        counts=Counts(values_only=ZERO_COUNT if config.differenced else None),
        budget=Budget(maxiter=ZERO_COUNT, maxfev=ZERO_COUNT),
        tolerance=plan.parameters.gtol,
    )
