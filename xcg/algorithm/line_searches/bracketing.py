"""The bracketing line search behind the Wolfe and exact conditions: extrapolate, then zoom."""

from abc import abstractmethod
from dataclasses import dataclass

from xcg.algorithm.line_searches.interpolation import beyond, curvature_length, inside
from xcg.algorithm.line_searches.line import (
    MAX_TRIALS,
    Line,
    LineSearch,
    Sample,
    Search,
    decreases,
    require_fractions,
)
from xcg_backends.scalars import (
    FALSE,
    INF,
    ZERO,
    ZERO_COUNT,
    Flag,
    Scalar,
    clip,
    maximum,
    minimum,
    not_,
    sqrt,
    when,
    where,
)
from xcg_backends.scalars.records import record

END_MARGIN = 1e-4  # of the bracket, kept clear at each end
REQUIRED_SHRINKAGE = 0.66  # what two trials must reduce the bracket to, or the next one bisects
WALL_FRACTION = 0.1  # an interpolated minimum this near the low end suggests a wall at the high end
TRUSTED_GROWTH = 1e4  # the most that one extrapolation may multiply the step by
FIRST_STRIDE = ZERO + 4
GRADUAL_TRIALS = 8  # after these, the step grows faster, for an x or f of an extreme scale
OPEN_END = Sample(INF, INF, INF)


@record
class Bracket:
    """f falls at `low`, and an acceptable step lies before `high`, which starts at infinity."""

    low: Sample
    high: Sample
    older_width: Scalar  # before the last trial
    stride_out: Scalar  # the factor for a longer step, when extrapolation is of no use
    stride_back: Scalar  # the divisor for a step back from a value that is not finite


class Bracketing(LineSearch):
    c1: float

    @abstractmethod
    def is_flat(self, search: Search, line: Line, sample: Sample) -> Flag:
        """The condition on the slope."""

    def begin(self, line: Line, step: Scalar, last: Search | None) -> Search:
        bracket = Bracket(Sample(ZERO, ZERO, line.slope), OPEN_END, INF, FIRST_STRIDE, FIRST_STRIDE)
        return Search(step, ZERO_COUNT, FALSE, FALSE, bracket)

    def advance(self, search: Search, line: Line, sample: Sample) -> Search:
        low_enough = decreases(line, sample, self.c1)
        accepted = low_enough & self.is_flat(search, line, sample)
        return when(
            not_(accepted), _narrow, search.with_verdict(accepted), line, sample, low_enough
        )


def _narrow(search: Search, line: Line, sample: Sample, low_enough: Flag) -> Search:
    old: Bracket = search.notes
    too_far = not_(low_enough) | (sample.slope >= 0) | (sample.rise > old.low.rise + line.noise)
    low, high = where(too_far, (old.low, sample), (sample, old.high))
    is_closed = high.step < INF
    step = when(not_(too_far), _extrapolated, ZERO, old, low, line)
    step = when(is_closed, _interpolated, step, old, low, high, line)
    trials = search.trials + 1
    has_room = (step > low.step * (1 + line.eps)) & (step < high.step * (1 - line.eps))
    out = where(trials < GRADUAL_TRIALS, old.stride_out, minimum(4 * old.stride_out, 1 / line.eps))
    back = where(high.rise == INF, minimum(4 * old.stride_back, 1 / line.eps), old.stride_back)
    back = where(is_closed, back, FIRST_STRIDE)
    bracket = Bracket(low, high, old.high.step - old.low.step, out, back)
    return Search(step, trials, FALSE, not_(has_room) | (trials >= MAX_TRIALS), bracket)


def _extrapolated(_: Scalar, old: Bracket, low: Sample, line: Line) -> Scalar:
    fraction = beyond(old.low, low, line.noise)
    modelled = old.low.step + fraction * (low.step - old.low.step)
    # The first extrapolation may be short.
    least = low.step * where(old.low.step > 0, 2.0, 1 + END_MARGIN)
    # Trust the extrapolation as far as the curvature looks constant, or as x has moved before.
    rounding = 4 * line.eps * abs(line.value) * line.scale
    trusted = maximum(line.trusted, low.step + curvature_length(old.low, low, rounding))
    by_stride = old.stride_out * low.step
    most = maximum(by_stride, minimum(trusted, TRUSTED_GROWTH * low.step))
    return minimum(where(fraction > 1, clip(modelled, least, most), by_stride), line.longest)


def _interpolated(outward: Scalar, old: Bracket, low: Sample, high: Sample, line: Line) -> Scalar:
    width = high.step - low.step
    fraction = inside(low, high, line.noise)
    modelled = low.step + clip(fraction, END_MARGIN, 1 - END_MARGIN) * width
    has_shrunk = width <= REQUIRED_SHRINKAGE * old.older_width
    usable = (high.rise < INF) & (abs(fraction - 0.5) <= 0.5) & has_shrunk
    halfway = low.step + width / 2
    # A bracket that spans many powers of ten is bisected in the logarithm.
    middle = where(high.step > 10 * low.step, sqrt(low.step) * sqrt(high.step), halfway)
    step = where(usable, modelled, where(low.step > 0, middle, high.step / old.stride_back))
    # Next to a wall, interpolation advances slowly. Extrapolating from the low end does better.
    return where(fraction < WALL_FRACTION, maximum(step, minimum(outward, halfway)), step)


@dataclass(frozen=True)
class Exact(Bracketing):
    """|slope| <= tolerance |first slope|, or a bracket as tight as rounding lets slopes tell."""

    tolerance: float = 1e-10
    c1 = 0.0

    def __post_init__(self) -> None:
        require_fractions(tolerance=self.tolerance)

    def is_flat(self, search: Search, line: Line, sample: Sample) -> Flag:
        steepness = abs(sample.slope / line.slope)
        width = search.notes.high.step - search.notes.low.step
        is_tight: Flag = (width <= sqrt(line.eps) * sample.step) & (steepness < 0.5)
        return (steepness <= maximum(64 * line.eps, self.tolerance)) | is_tight
