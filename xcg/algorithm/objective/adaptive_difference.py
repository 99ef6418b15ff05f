"""One partial derivative with an error estimate, from central differences at several step sizes.

Two neighbouring step sizes disagree by about the error of the shorter, whether truncation or noise
causes it. Starting from the usual step, longer steps are tried and then shorter ones, for as long
as that might lower the error. Equal values of f do not count as a zero slope while a longer step
remains.

Long steps can agree on a smooth trend, and miss a narrow feature that x lies in. So far shorter
steps are tried too. If those agree with each other but not with the trend, they are used.

Where two curvatures agree, they also show how far f can still decrease along this unknown.
"""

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
WORSE = 8.0  # an error this many times the best ends the search in that direction
GOOD_ENOUGH = 1e-4  # of the slope itself
MAX_CALLS = 160
AGREEMENT = 0.3  # of two curvatures
SLIGHT = 1e-3  # of f
CLEARLY = 4.0  # short steps must differ from the trend by this multiple of their own error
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
    going_on: Flag
    calls: Count


@record
class ShortStepCheck:
    level: Count
    short: Parabola  # the first of this level's two, once it has been taken
    best: Estimate
    calls: Count


def adaptive_slope(
    space: Coordinates,
    axis: Axis,
    step: Scalar,
    fallback: Estimate,
    goal: Goal,
    value_eps: float,
    budget: Count,
) -> tuple[Estimate, Count]:
    """The best estimate, and the evaluations it took. A spent budget makes its error infinite."""
    rounding, eps = value_eps * abs(axis.f), space.precision.eps

    def look_closer(check: ShortStepCheck) -> ShortStepCheck:
        """One parabola; and if the trend does not explain it, a second one to check it."""
        short = check.short
        is_second = short.step > 0
        length = maximum(step * eps ** ((1 + check.level) / 3), eps * abs(axis.x))
        new = axis.parabola(where(is_second, RATIO * short.step, length))
        short = where(is_second, short, new)
        slope_gap, trend = abs(short.slope - check.best.slope), check.best
        gap = slope_gap + 2 * short.step * abs(short.curvature - trend.curvature)
        noise = trend.error + goal.error + CLEARLY * rounding / short.step
        is_odd = (gap > noise) & (short.change > 0)
        found = _estimate(short, new, FALSE, rounding)
        best = where(is_second & (gap > CLEARLY * found.error), found, trend)
        goes_on = is_odd & not_(is_second)
        return ShortStepCheck(
            check.level + not_(goes_on), where(goes_on, new, BLANK), best, check.calls + 2
        )

    best, calls = _best_over_steps(space, axis, step, fallback, goal, value_eps, budget)
    # f at x itself is in both parabolas. If they agree that well, x lies in no narrow feature.
    is_sure = (best.remaining_decrease(best.error) < goal.remaining_decrease) & (
        best.change < SLIGHT * abs(axis.f)
    )
    looks = (axis.room > 0) & (best.error < INF) & not_(is_sure)
    start = ShortStepCheck(where(looks, ZERO_COUNT, SHORT_STEP_LEVELS), BLANK, best, calls)
    end = space.loop(
        lambda p: (p.level < SHORT_STEP_LEVELS) & (p.calls + 2 <= budget), look_closer, start
    )
    return replace(
        end.best, error=where(end.level < SHORT_STEP_LEVELS, INF, end.best.error)
    ), end.calls


def _best_over_steps(
    space: Coordinates,
    axis: Axis,
    step: Scalar,
    fallback: Estimate,
    goal: Goal,
    value_eps: float,
    budget: Count,
) -> tuple[Estimate, Count]:
    top = minimum(maximum(maximum(abs(axis.x), 1.0), RATIO * step), axis.room / 2)
    first_step = minimum(step, top / RATIO)
    bottom = 4 * space.precision.eps * abs(axis.x)

    def advance(search: StepSearch) -> StepSearch:
        new = axis.parabola(search.step)
        is_first = search.calls == 0
        is_lengthening = search.is_lengthening
        first = where(is_first, new, search.first)
        short, long = where(is_lengthening, (search.previous, new), (new, search.previous))
        at_top = is_lengthening & (RATIO * new.step > top * 1.001)
        found = _estimate(short, long, at_top, value_eps * abs(axis.f))
        found.error = maximum(found.error, search.noise / short.step)
        best = where(found.error < search.best.error, found, search.best)

        is_worse = found.error > WORSE * best.error
        lengthening_ends = is_lengthening & (is_worse | at_top | not_(new.change < INF))
        shortening_ends = not_(is_lengthening) & (
            is_worse | (new.change == 0) | (new.step < RATIO * bottom)
        )
        is_enough = best.error <= maximum(goal.error, GOOD_ENOUGH * abs(best.slope))
        is_enough |= best.remaining_decrease(best.error) < goal.remaining_decrease
        previous = where(lengthening_ends, first, new)
        is_lengthening = is_lengthening & not_(lengthening_ends)
        step = previous.step * where(is_lengthening, RATIO, 1 / RATIO)
        noise = where(is_lengthening & (found.error < INF), found.error * short.step, ZERO)
        going_on = not_(is_enough | shortening_ends)
        return StepSearch(
            step, first, previous, best, noise, is_lengthening, going_on, search.calls + 2
        )

    def keep_going(search: StepSearch) -> Flag:
        return search.going_on & (search.calls + 2 <= budget) & (search.calls < MAX_CALLS)

    start = StepSearch(first_step, BLANK, BLANK, fallback, ZERO, TRUE, top > 0, ZERO_COUNT)
    end = space.loop(keep_going, advance, start)
    return where(top > 0, end.best, Estimate(ZERO, ZERO, ZERO, TRUE, ZERO)), end.calls


def _estimate(short: Parabola, long: Parabola, at_top: Flag, rounding: Scalar) -> Estimate:
    """The error is NaN or infinite where the two tell nothing."""
    disagreement = abs(short.slope - long.slope) / 2
    disagreement += 2 * short.step * abs(short.curvature - long.curvature)
    # If f did not change at all, its rounding may be as coarse as the next change seen.
    unseen = where((long.change > 0) | at_top, long.change / short.step, INF)
    error = where(short.change == 0, unseen, disagreement) + rounding / short.step
    is_smooth = abs(short.curvature - long.curvature) < AGREEMENT * short.curvature
    is_smooth &= short.curvature * short.step**2 > rounding
    curvature = where(is_smooth, short.curvature, ZERO)
    return Estimate(short.slope, short.curvature, error, long.change == 0, short.change, curvature)
