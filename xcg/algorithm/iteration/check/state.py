"""What the check carries from one evaluation to the next."""

import numpy as np

from xcg_backends.scalars import FALSE, INF, TRUE, ZERO, ZERO_COUNT, Count, Flag, Scalar
from xcg_backends.scalars.records import record
from xcg_backends.scalars.small import SmallArray

# The phases. A check that finds a lower point becomes IDLE again, and the method goes on.
IDLE, PASSED, FAILED, OUTWARD, MEASURING, DESCENDING = (ZERO_COUNT + phase for phase in range(6))
SAMPLES = 4  # values of f on a line, which give the slope of a quartic exactly


@record
class Samples:
    """The values of f that stand in for the gradient on one line."""

    shares: SmallArray  # of the line, at which they were taken
    rises: SmallArray
    couplings: SmallArray  # with each earlier line
    count: Count = ZERO_COUNT


@record
class Line:
    """The line of the axis that is being measured."""

    move: SmallArray
    samples: Samples | None
    reach: Scalar = INF  # how far it may move its own unknown
    conjugations: Count = ZERO_COUNT
    rise: Scalar = ZERO  # at its last length
    is_walled: Flag = FALSE  # f is not finite on its other side


@record
class Axes:
    """The conjugate axes so far. At x + u @ lines, f has risen by aim * (slopes @ u + u @ u)."""

    lines: SmallArray  # a row of zeros for an axis that is held, flat or yet to come
    slopes: SmallArray
    has_line: SmallArray  # 1 for each other row
    newton: SmallArray  # the step to the minimum over all axes so far
    line: Line


def no_axes(size: int, by_values: bool) -> Axes:
    zeros = np.zeros(size)
    samples = Samples(np.zeros(SAMPLES), np.zeros(SAMPLES), zeros) if by_values else None
    return Axes(np.zeros((size, size)), zeros, zeros, zeros, Line(zeros, samples))


@record
class Check:
    axes: Axes | None  # only with few unknowns
    phase: Count = IDLE
    index: Count = ZERO_COUNT  # of the line that is being measured
    trials: Count = ZERO_COUNT  # on that line, or in the descent
    promised: Scalar = ZERO  # the decrease that the lines predict
    unfound: Scalar = ZERO  # the largest promise that the descent did not find
    noise: Scalar = ZERO  # the largest change in f that no parabola accounts for
    grain: Scalar = ZERO  # the largest rise from one rounding of an unknown, if it exceeds the aim
    # These hold from the outward trial of one check to that of the next.
    f: Scalar = INF
    depth: Scalar = INF  # how much f changes if x changes by its own size
    terms: Scalar = ZERO  # the size of those that cancel in f, if they seem to
    negligible: Scalar = ZERO  # a decrease that does not count
    tolerable: Scalar = ZERO  # the most that noise may raise `negligible` to
    aim: Scalar = ZERO  # the rise in f at which a line is measured
    noise_floor: Scalar = ZERO  # what the checks near this point have asked for
    futile_checks: Count = ZERO_COUNT  # in a row
    softest_depth: Scalar = INF  # the least depth along any line that a check has measured
    is_f_vanishing: Flag = FALSE  # the last descent along the axes pointed to a zero of f nearby
    largest_x: Scalar = ZERO
    first_largest_x: Scalar = ZERO  # at the start of the solve
    # For the method, between two checks:
    asks_for_sizes: Flag = FALSE  # it has missed much, so its scales are poor
    f_at_progress: Scalar = INF
    deadline: Count = ZERO_COUNT  # for more progress, in evaluations

    @property
    def is_under_way(self) -> Flag:
        return self.phase >= OUTWARD


@record
class CheckStep:
    """What the check wants next."""

    check: Check
    step: Scalar
    line: SmallArray | None = None  # this and the next are as in `Update`
    changes_line: Flag = FALSE
    restarts: Flag = FALSE  # the check is over, or its next line comes from a restart
    accepts: Flag = FALSE  # the trial is the lower point
    may_be_best: Flag = TRUE  # if not, a lower f there is from held unknowns or a wrong gradient
