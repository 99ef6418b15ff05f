"""The scalars that the loop carries from one evaluation to the next."""

import operator
from typing import Any

from xcg.algorithm.directions.scales import Scales
from xcg.algorithm.iteration.plan import Plan
from xcg.algorithm.iteration.points import Point, no_point
from xcg.algorithm.iteration.probe import Probe
from xcg.algorithm.iteration.progress import Progress
from xcg.algorithm.line_searches.line import NO_LINE, Search
from xcg_backends.scalars import FALSE, INF, NONE_YET, ONE, TRUE, ZERO, Count, Flag, Scalar
from xcg_backends.scalars.records import record, replace
from xcg_backends.sweeps import Trial

NO_LIMIT = 2**31 - 1  # counts must fit JAX's default integers
RUNNING: Count = NONE_YET - 1  # in place of a status
# What the loop does next. Whoever runs it is left to hand over to later directions, or to stop.
PASS, RESTART, HAND_OVER, STOP = (NONE_YET + stage for stage in range(4))


@record
class Direction:
    """What is known of d without a sweep."""

    gg: Scalar  # at the iterate; this and dd are in the preconditioner's metric
    dd: Scalar
    theta: Scalar
    is_restart: Flag
    is_opening: Flag  # the first since the start or a failure
    is_usable: Flag  # false only if even the steepest descent is not downhill
    memory: Any
    scales: Scales | None


@record
class Moves:
    """The steps so far, by which the next are kept from being wild."""

    last: Scalar = ZERO  # a length
    longest: Scalar = ZERO
    largest_drop: Scalar = ZERO  # in f


@record
class Counts:
    nit: Count = NONE_YET
    nfev: Count = NONE_YET
    njev: Count = NONE_YET
    nrestart: Count = NONE_YET


@record
class Budget:
    """When to stop, whatever else holds. That changes no other state, so a solve can go on."""

    maxiter: Count = NONE_YET + NO_LIMIT
    maxfev: Count = NONE_YET + NO_LIMIT
    f_target: Scalar = -INF

    def as_tuple(self) -> tuple[Scalar, ...]:
        """In the order in which a tape takes them."""
        return _BUDGET_FIELDS(self)


_BUDGET_FIELDS = operator.attrgetter(*Budget.__annotations__)


@record
class State:
    iterate: Point
    best: Point  # f is infinite unless some point is better than the iterate
    trial: Trial  # the next
    direction: Direction
    search: Search
    progress: Progress
    probe: Probe
    moves: Moves
    counts: Counts
    budget: Budget
    tolerance: Scalar
    longest_step: Scalar = INF  # what `max_step` allows along d
    inset: Scalar = ZERO  # how far trials keep inside the bounds, once g was not finite on one
    is_new_line: Flag = TRUE  # the next trial is a search's first
    is_at_iterate: Flag = TRUE  # the next trial is x itself, which is yet to be evaluated
    is_careful: Flag = FALSE  # quick finite differences have proved too coarse
    stage: Count = PASS
    status: Count = RUNNING


def first_state(plan: Plan) -> State:
    blank = no_point(plan.shape)
    return State(
        iterate=blank,
        best=blank,
        trial=Trial(step=ZERO, scale=ONE, use_diagonal=FALSE),
        direction=Direction(
            gg=ONE,
            dd=ONE,
            theta=ONE,
            is_restart=FALSE,
            is_opening=TRUE,
            is_usable=TRUE,
            memory=plan.directions.new_memory(),
            scales=Scales() if plan.directions.storage.diagonal else None,
        ),
        search=plan.search.begin(replace(NO_LINE, eps=plan.eps), ZERO, None),
        progress=Progress(),
        probe=Probe(),
        moves=Moves(),
        counts=Counts(),
        budget=Budget(maxiter=NONE_YET, maxfev=NONE_YET),
        tolerance=plan.numbers.gtol,
    )
