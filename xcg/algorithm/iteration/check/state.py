"""What the check carries from one evaluation to the next."""

import numpy as np

from xcg_backends.scalars import FALSE, INF, ZERO, ZERO_COUNT, Count, Flag, Scalar
from xcg_backends.scalars.records import record
from xcg_backends.scalars.small import SmallArray

# The phases. A check that finds a lower point becomes IDLE again, and the method goes on.
IDLE, PASSED, FAILED, OUTWARD, MEASURING, DESCENDING = (ZERO_COUNT + phase for phase in range(6))


@record
class Axes:
    """The conjugate axes so far. At x + u @ lines, f has risen by aim * (slopes @ u + u @ u)."""

    lines: SmallArray  # a row of zeros for an axis that is held, flat or yet to come
    slopes: SmallArray
    is_line: SmallArray  # 1 for each other row
    newton: SmallArray  # the step to the minimum over all axes so far
    line: SmallArray  # the one being measured
    reach: Scalar = INF  # how far it may move its own unknown
    # Without a gradient, a line takes several samples. These hold what the earlier ones found.
    sample: Count = ZERO_COUNT
    linear: Scalar = ZERO
    rise: Scalar = ZERO
    couplings: SmallArray | None = None


def no_axes(size: int, by_values: bool) -> Axes:
    zeros = np.zeros(size)
    couplings = zeros if by_values else None
    return Axes(np.zeros((size, size)), zeros, zeros, zeros, zeros, couplings=couplings)


@record
class Check:
    axes: Axes | None  # only with few unknowns
    phase: Count = IDLE
    line: Count = ZERO_COUNT  # the number of the one being measured
    trials: Count = ZERO_COUNT  # on that line, or in the descent
    promised: Scalar = ZERO  # the decrease that the lines predict
    doubt: Scalar = ZERO  # a change in f that was seen or predicted, and is not accounted for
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
