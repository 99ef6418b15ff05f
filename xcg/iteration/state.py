"""The scalars that the loop carries from one evaluation to the next."""

from typing import Any

from xcg.directions.scales import Scales
from xcg.iteration.plan import Plan
from xcg.iteration.points import Point, no_point
from xcg.iteration.progress import Progress
from xcg.line_searches.line import Line, Search
from xcg_backends.scalars import FALSE, INF, NONE_YET, ONE, TRUE, ZERO, Count, Flag, Scalar
from xcg_backends.scalars.records import record
from xcg_backends.sweeps import Trial, Vectors

RUNNING: Count = NONE_YET - 1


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
class State:
    iterate: Point
    best: Point  # f is infinite unless some point is better than the iterate
    trial: Trial  # the next
    direction: Direction
    search: Search
    progress: Progress
    moves: Moves
    counts: Counts
    tolerance: Scalar
    longest_step: Scalar  # what `max_step` allows along d
    is_new_line: Flag = TRUE  # the next trial is a search's first
    is_at_iterate: Flag = TRUE  # the next trial is x itself, which is yet to be evaluated
    is_searching: Flag = TRUE  # false once a rare event needs the outer loop
    is_called_off: Flag = FALSE  # by the callback
    is_careful: Flag = FALSE  # quick finite differences have proved too coarse
    status: Count = RUNNING


@record
class Carry:
    """The state, with all that goes along with it but is not for `decide` to see."""

    state: State
    vectors: Vectors
    aux: Any  # at the iterate
    best_aux: Any
    log: Any


def first_state(plan: Plan) -> State:
    directions, blank = plan.directions, no_point(plan.differenced)
    scales = Scales() if directions.storage.diagonal else None
    line = Line(ZERO, ONE, -ONE, ONE, ZERO, ONE, ZERO, plan.eps, TRUE)
    return State(
        blank,
        blank,
        Trial(ZERO, ONE, FALSE),
        Direction(ONE, ONE, ONE, FALSE, TRUE, TRUE, directions.new_memory(plan.small), scales),
        plan.search.begin(line, ZERO, None),
        Progress(),
        Moves(),
        Counts(),
        plan.limits.gtol,
        INF,
    )
