"""One partial derivative with an error estimate, from central differences at several step sizes.

Two neighbouring step sizes disagree by about the error of the shorter, whether truncation or noise
causes it. Starting from the usual step, longer steps are tried and then shorter ones, for as long
as that might lower the error. Equal values of f do not count as a zero slope while a longer step
remains.

Far from the origin, the usual step can be wider than a dip that x lies in. Its neighbours then all
agree on the slope of the background. So pairs of far shorter steps are tried too. If such a pair
agrees within itself but not with the long steps, its slope is taken.

Where two curvatures agree, they also show how far f can still decrease along this unknown.
"""

from dataclasses import dataclass

from xcg.algorithm.objective.coordinates import Coordinates
from xcg.algorithm.objective.stencil import Axis, Parabola
from xcg_backends.scalars import (
    FALSE,
    INF,
    NAN,
    TRUE,
    ZERO,
    ZERO_COUNT,
    Count,
    Flag,
    Scalar,
    maximum,
    minimum,
    not_,
    where,
)
from xcg_backends.scalars.records import record, replace

RATIO = 12.618**0.5  # between step sizes; no simple fraction, so that rounding cannot mimic it
MAX_ERROR_GROWTH = 8.0  # an error this many times the best ends the search in that direction
WANTED_RELATIVE_ERROR = 1e-4
MAX_CALLS = 160
CURVATURE_TOLERANCE = 0.3  # two that differ by less than this share agree
MAX_LOCAL_CHANGE = 1e-3  # of f; a step that changes it by more may have left a dip
SIGNIFICANCE = 4.0  # short steps must differ from long ones by this multiple of their own error
SHORT_STEP_LEVELS = ZERO_COUNT + 2  # halfway down to the spacing of floats, and at it
BLANK = Parabola(NAN, NAN, NAN, NAN)


@record
class Estimate:
    slope: Scalar
    curvature: Scalar
    error: Scalar
    is_flat: Flag  # f did not change at any step
    change: Scalar = INF  # in f, over the step
    sure_curvature: Scalar = ZERO  # 0 unless two steps agree on it

    def remaining_decrease(self, slope: Scalar) -> Scalar:
        """The most that f can fall along the axis, with a slope of this size."""
        return where(self.sure_curvature > 0, slope * (slope / self.sure_curvature) / 4, INF)


@record
class Goal:
    """The accuracy that is wanted. An estimate is good enough if it meets either field."""

    error: Scalar
    remaining_decrease: Scalar  # the decrease in f that its error may hide


@record
class StepSearch:
    step: Scalar  # the next to try
    first: Parabola
    previous: Parabola
    best: Estimate
    noise: Scalar  # in f, as the shorter steps so far have shown it
    is_lengthening: Flag
    is_over: Flag
    calls: Count


@record
class ShortStepCheck:
    level: Count
    short: Parabola  # the first of this level's two, once it has been taken
    best: Estimate
    calls: Count


@dataclass(frozen=True)
class AdaptiveSlope:
    space: Coordinates
    axis: Axis
    step: Scalar  # the usual one
    goal: Goal
    rounding: Scalar  # of f
    budget: Count  # of evaluations

    def estimate(self, fallback: Estimate) -> tuple[Estimate, Count]:
        """The best, and the evaluations that it took. A spent budget makes its error infinite."""
        best, calls = self._best_over_steps(fallback)
        # f at x itself is in both parabolas. If they agree that well, x lies in no narrow dip.
        is_sure = best.remaining_decrease(best.error) < self.goal.remaining_decrease
        is_sure &= best.change < MAX_LOCAL_CHANGE * abs(self.axis.f)
        needs_check = (self.axis.room > 0) & (best.error < INF) & not_(is_sure)
        check = self.space.loop(
            lambda check: (check.level < SHORT_STEP_LEVELS) & (check.calls + 2 <= self.budget),
            self._look_closer,
            ShortStepCheck(where(needs_check, ZERO_COUNT, SHORT_STEP_LEVELS), BLANK, best, calls),
        )
        error = where(check.level < SHORT_STEP_LEVELS, INF, check.best.error)
        return replace(check.best, error=error), check.calls

    def _look_closer(self, check: ShortStepCheck) -> ShortStepCheck:
        """One short parabola; and if the long steps do not explain it, a second to check it."""
        short, trend, eps = check.short, check.best, self.space.precision.eps
        is_second = short.step > 0
        length = maximum(self.step * eps ** ((1 + check.level) / 3), eps * abs(self.axis.x))
        new = self.axis.parabola(where(is_second, RATIO * short.step, length))
        short = where(is_second, short, new)
        slope_gap = abs(short.slope - trend.slope)
        gap = slope_gap + 2 * short.step * abs(short.curvature - trend.curvature)
        noise = trend.error + self.goal.error + SIGNIFICANCE * self.rounding / short.step
        found = _estimate(short, new, FALSE, self.rounding)
        best = where(is_second & (gap > SIGNIFICANCE * found.error), found, trend)
        needs_second = (gap > noise) & (short.change > 0) & not_(is_second)
        level = check.level + not_(needs_second)
        return ShortStepCheck(level, where(needs_second, new, BLANK), best, check.calls + 2)

    def _best_over_steps(self, fallback: Estimate) -> tuple[Estimate, Count]:
        axis, goal = self.axis, self.goal
        top = minimum(maximum(maximum(abs(axis.x), 1.0), RATIO * self.step), axis.room / 2)
        bottom = 4 * self.space.precision.eps * abs(axis.x)

        def advance(search: StepSearch) -> StepSearch:
            new, is_lengthening = axis.parabola(search.step), search.is_lengthening
            first = where(search.calls == 0, new, search.first)
            short, long = where(is_lengthening, (search.previous, new), (new, search.previous))
            at_top = is_lengthening & (RATIO * new.step > top * 1.001)
            found = _estimate(short, long, at_top, self.rounding)
            found.error = maximum(found.error, search.noise / short.step)
            best = where(found.error < search.best.error, found, search.best)

            is_worse = found.error > MAX_ERROR_GROWTH * best.error
            at_bottom = (new.change == 0) | (new.step < RATIO * bottom)
            lengthening_ends = is_lengthening & (is_worse | at_top | not_(new.change < INF))
            is_over = not_(is_lengthening) & (is_worse | at_bottom)
            is_over |= best.error <= maximum(goal.error, WANTED_RELATIVE_ERROR * abs(best.slope))
            is_over |= best.remaining_decrease(best.error) < goal.remaining_decrease
            previous = where(lengthening_ends, first, new)
            is_lengthening = is_lengthening & not_(lengthening_ends)
            step = previous.step * where(is_lengthening, RATIO, 1 / RATIO)
            noise = where(is_lengthening & (found.error < INF), found.error * short.step, ZERO)
            calls = search.calls + 2
            return StepSearch(step, first, previous, best, noise, is_lengthening, is_over, calls)

        def keep_going(search: StepSearch) -> Flag:
            may_call = (search.calls + 2 <= self.budget) & (search.calls < MAX_CALLS)
            return not_(search.is_over) & may_call

        step, is_fixed = minimum(self.step, top / RATIO), not_(top > 0)
        start = StepSearch(step, BLANK, BLANK, fallback, ZERO, TRUE, is_fixed, ZERO_COUNT)
        end = self.space.loop(keep_going, advance, start)
        return where(is_fixed, Estimate(ZERO, ZERO, ZERO, TRUE, ZERO), end.best), end.calls


def _estimate(short: Parabola, long: Parabola, at_top: Flag, rounding: Scalar) -> Estimate:
    """The error is NaN or infinite where the two tell nothing."""
    disagreement = abs(short.slope - long.slope) / 2
    disagreement += 2 * short.step * abs(short.curvature - long.curvature)
    # If f did not change at all, its rounding may be as coarse as the next change seen.
    unseen = where((long.change > 0) | at_top, long.change / short.step, INF)
    error = where(short.change == 0, unseen, disagreement) + rounding / short.step
    is_smooth = abs(short.curvature - long.curvature) < CURVATURE_TOLERANCE * short.curvature
    is_smooth &= short.curvature * short.step**2 > rounding
    curvature = where(is_smooth, short.curvature, ZERO)
    return Estimate(short.slope, short.curvature, error, long.change == 0, short.change, curvature)
