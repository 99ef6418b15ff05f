"""All that the loop carries from one evaluation to the next."""

from typing import Any

from xcg.line_searches.line import Line, Search
from xcg.navigator import Heading
from xcg.points import Point, Spare
from xcg.watch import Watch
from xcg_backends.base import Vector
from xcg_backends.records import record
from xcg_backends.scalars import FALSE, INF, NONE_YET, TRUE, ZERO, Flag, Scalar

RUNNING = NONE_YET - 1


@record
class State:
    x: Vector
    here: Point
    spare: Spare
    heading: Heading
    line: Line
    search: Search
    watch: Watch
    log: Any
    norm: Scalar = INF  # of the gradient; left infinite while it is sure to exceed the tolerance
    tolerance: Scalar = ZERO
    finite: Flag = TRUE  # whether the start was
    called_off: Flag = FALSE
    passes: Scalar = NONE_YET  # evaluations of f and its gradient
    nit: Scalar = NONE_YET
    nrestart: Scalar = NONE_YET
    status: Scalar = RUNNING
