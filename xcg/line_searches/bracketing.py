"""The search that the Wolfe and exact conditions share: step out, then close in."""

from abc import abstractmethod

from xcg.line_searches import interpolation
from xcg.line_searches.line import MAX_TRIALS, Line, LineSearch, Sample, Search, decreases
from xcg_backends.records import record
from xcg_backends.scalars import (
    FALSE,
    INF,
    NONE_YET,
    ZERO,
    Flag,
    Scalar,
    clip,
    maximum,
    minimum,
    not_,
    when,
    where,
)

MARGIN = 1e-4  # of the bracket, kept clear at each end
SHRINK = 0.66  # what two trials must reduce the bracket to, or the next one bisects
WALL = 0.1  # a model minimum this near the low end suggests that the high end hit a wall
TRUSTED_GROWTH = 1e4  # how far out a model is believed
FIRST_STRIDE = ZERO + 4
OPEN_END = Sample(INF, INF, INF)


@record
class Bracket:
    """f falls at `low`, and an acceptable step lies before `high`, which starts at infinity."""

    low: Sample
    high: Sample
    older_width: Scalar
    stride: Scalar  # the factor for a blind step out or back; it grows with each use


class Bracketing(LineSearch):
    c1: float

    @abstractmethod
    def is_flat(self, search: Search, line: Line, sample: Sample) -> Flag:
        """The condition on the slope."""

    def begin(self, line: Line, step: Scalar, last: Search | None) -> Search:
        bracket = Bracket(Sample(ZERO, ZERO, line.slope), OPEN_END, INF, FIRST_STRIDE)
        return Search(step, NONE_YET, FALSE, FALSE, bracket)

    def advance(self, search: Search, line: Line, sample: Sample) -> Search:
        low_enough = decreases(line, sample, self.c1)
        search.accepted = low_enough & self.is_flat(search, line, sample)
        return when(not_(search.accepted), _narrow, search, line, sample, low_enough)


def _narrow(search: Search, line: Line, sample: Sample, low_enough: Flag) -> Search:
    old: Bracket = search.notes
    too_far = not_(low_enough) | (sample.slope >= 0) | (sample.rise > old.low.rise + line.noise)
    low, high = where(too_far, (old.low, sample), (sample, old.high))
    closed = high.step < INF
    step = when(not_(too_far), _step_out, ZERO, old, low, line)
    step = when(closed, _close_in, step, old, low, high, line)
    search.step, search.trials = step, search.trials + 1
    has_room = (step > low.step * (1 + line.eps)) & (step < high.step * (1 - line.eps))
    search.failed = not_(has_room) | (search.trials >= MAX_TRIALS)
    stride = where(high.rise < INF, old.stride, minimum(4 * old.stride, 1 / line.eps))
    search.notes = Bracket(low, high, old.high.step - old.low.step, stride)
    return search


def _step_out(_: Scalar, old: Bracket, low: Sample, line: Line) -> Scalar:
    fraction = interpolation.beyond(old.low, low, line.noise)
    modelled = old.low.step + fraction * (low.step - old.low.step)
    least = low.step * where(old.low.step > 0, 2.0, 1 + MARGIN)  # one short model is enough
    modelled = clip(modelled, least, low.step * maximum(old.stride, TRUSTED_GROWTH))
    return minimum(where(fraction > 1, modelled, old.stride * low.step), line.longest)


def _close_in(outward: Scalar, old: Bracket, low: Sample, high: Sample, line: Line) -> Scalar:
    width = high.step - low.step
    fraction = interpolation.inside(low, high, line.noise)
    modelled = low.step + clip(fraction, MARGIN, 1 - MARGIN) * width
    usable = (high.rise < INF) & (abs(fraction - 0.5) <= 0.5) & (width <= SHRINK * old.older_width)
    middle = where(high.step > 10 * low.step, low.step**0.5 * high.step**0.5, low.step + width / 2)
    step = where(usable, modelled, where(low.step > 0, middle, high.step / old.stride))
    # Against a wall the models creep; the slopes on the near side know better.
    return where(fraction < WALL, maximum(step, minimum(outward, low.step + width / 2)), step)
