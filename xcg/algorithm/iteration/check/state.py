"""What the check carries from one evaluation to the next."""

import numpy as np

from xcg_backends.scalars import FALSE, INF, ZERO, ZERO_COUNT, Count, Flag, Scalar
from xcg_backends.scalars.records import record
from xcg_backends.scalars.small import SmallArray

# The phases. A check that finds a lower point becomes IDLE again, and the method goes on.
IDLE, PASSED, FAILED, OUTWARD, MEASURING, DESCENDING = (ZERO_COUNT + phase for phase in range(6))


@record
class Samples:
    """Without a gradient, a line takes several values of f. This is what they have shown."""

    couplings: SmallArray  # with each earlier line
    shares: SmallArray  # of the line, at which f was taken
    rises: SmallArray
    count: Count = ZERO_COUNT


@record
class Axes:
    """The conjugate axes so far. At x + u @ lines, f has risen by aim * (slopes @ u + u @ u)."""

    lines: SmallArray  # a row of zeros for an axis that is held, flat or yet to come
    slopes: SmallArray
    is_line: SmallArray  # 1 for each other row
    newton: SmallArray  # the step to the minimum over all axes so far
    line: SmallArray  # the one being measured
    reach: Scalar = INF  # how far it may move its own unknown
    conjugations: Count = ZERO_COUNT
    is_walled: Flag = FALSE  # f is not finite on its other side
    samples: Samples | None = None


def no_axes(size: int, by_values: bool) -> Axes:
    zeros = np.zeros(size)
    samples = Samples(zeros, np.zeros(4), np.zeros(4)) if by_values else None
    return Axes(np.zeros((size, size)), zeros, zeros, zeros, zeros, samples=samples)


@record
class Check:
    axes: Axes | None  # only with few unknowns
    phase: Count = IDLE
    line: Count = ZERO_COUNT  # the number of the one being measured
    trials: Count = ZERO_COUNT  # on that line, or in the descent
    promised: Scalar = ZERO  # the decrease that the lines predict
    noise: Scalar = ZERO  # the largest change in f that no parabola accounts for
    is_doubtful: Flag = FALSE  # a promised decrease was not found
    # These hold from the outward trial of one check to that of the next.
    depth: Scalar = INF  # how much f changes, if x changes by its own size
    negligible: Scalar = ZERO  # a decrease that does not count
    aim: Scalar = ZERO  # the rise in f at which a line is measured
    f: Scalar = INF
    futile_checks: Count = ZERO_COUNT  # in a row
    asks_for_sizes: Flag = FALSE  # the method had missed much, so its scales are poor
    largest_x: Scalar = ZERO
    first_largest_x: Scalar = ZERO  # at the start of the solve
    # While the method runs:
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
    line: SmallArray | None = None  # as in `Update`
    changes_line: Flag = FALSE
    restarts: Flag = FALSE  # the check is over, or its next line comes from a restart
    accepts: Flag = FALSE  # the trial is the lower point
