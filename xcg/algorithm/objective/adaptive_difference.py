"""One derivative with a bound on its error, from parabolas over a ladder of steps.

Two neighbouring steps disagree by about the error of the shorter, whether truncation or noise
causes it. The ladder is climbed from the usual step, then descended, for as long as that might
lower the error. Equal values of f are not taken for a zero slope while a longer step remains.

Long steps can agree on a smooth trend, and miss a narrow feature that x lies in. So far shorter
steps are tried too. Where they agree with each other but not with the trend, they are believed.

Where two curvatures agree, they also tell how much f has left to gain along this unknown.
"""

from xcg.algorithm.objective.coordinates import Coordinates
from xcg.algorithm.objective.stencil import Axis, Parabola
from xcg_backends.scalars import (
    FALSE,
    INF,
    NAN,
    NONE_YET,
    TRUE,
    ZERO,
    Count,
    Flag,
    Scalar,
    maximum,
    minimum,
    not_,
    where,
)
from xcg_backends.scalars.records import record, replace

RATIO = 12.618**0.5  # its square is far from simple fractions, so rounded values cannot mimic it
WORSE = 8.0  # an error this many times the best ends a climb or descent
GOOD_ENOUGH = 1e-4  # of the slope itself
MOST_CALLS = 160
AGREEMENT = 0.3  # of two curvatures
SLIGHT = 1e-3  # of f
CLEARLY = 4.0  # times their own disagreement, by which short steps must differ from the trend
PROBES = NONE_YET + 2  # midway to the spacing of floats, and at it
BLANK = Parabola(NAN, NAN, NAN, NAN)


@record
class Estimate:
    slope: Scalar
    curvature: Scalar
    error: Scalar
    is_flat: Flag  # f did not change at any step
    change: Scalar = INF  # in f, over the step
    # f can fall by at most `spare` along the axis, or else by what this curvature allows:
    sure_curvature: Scalar = ZERO
    spare: Scalar = INF

    def gain(self, slope: Scalar) -> Scalar:
        """The most that f can fall along the axis, with a slope of this size."""
        return where(self.sure_curvature > 0, slope * (slope / self.sure_curvature) / 4, self.spare)


@record
class Goal:
    """An estimate is good enough if it meets either."""

    error: Scalar
    gain: Scalar  # what its error may hide of a fall in f


@record
class Ladder:
    step: Scalar  # the next to try
    first: Parabola
    previous: Parabola
    best: Estimate
    noise: Scalar  # in f, as the shorter steps of this climb have shown it
    climbing: Flag
    going_on: Flag
    calls: Count


@record
class Probe:
    level: Count
    short: Parabola  # the first of this level's two, once it has been taken
    best: Estimate
    calls: Count


def careful_slope(
    space: Coordinates,
    axis: Axis,
    step: Scalar,
    fallback: Estimate,
    goal: Goal,
    value_eps: float,
    budget: Count,
) -> tuple[Estimate, Count]:
    """The best estimate, and the evaluations spent on it. A budget cut short leaves it in doubt."""
    rounding, eps = value_eps * abs(axis.f), space.precision.eps

    def look_closer(probe: Probe) -> Probe:
        """One parabola; and if the trend does not explain it, a second one to check it."""
        short = probe.short
        is_second = short.step > 0
        length = maximum(step * eps ** ((1 + probe.level) / 3), eps * abs(axis.x))
        new = axis.parabola(where(is_second, RATIO * short.step, length))
        short = where(is_second, short, new)
        slope_gap, trend = abs(short.slope - probe.best.slope), probe.best
        gap = slope_gap + 2 * short.step * abs(short.curvature - trend.curvature)
        noise = trend.error + goal.error + CLEARLY * rounding / short.step
        is_odd = (gap > noise) & (short.change > 0)
        found = _estimate(short, new, FALSE, rounding, step)
        best = where(is_second & (gap > CLEARLY * found.error), found, trend)
        goes_on = is_odd & not_(is_second)
        return Probe(probe.level + not_(goes_on), where(goes_on, new, BLANK), best, probe.calls + 2)

    best, calls = _climbed(space, axis, step, fallback, goal, value_eps, budget)
    # f at x itself is in both parabolas. If they agree that well, x lies in no narrow feature.
    is_sure = (best.gain(best.error) < goal.gain) & (best.change < SLIGHT * abs(axis.f))
    looks = (axis.room > 0) & (best.error < INF) & not_(is_sure)
    start = Probe(where(looks, NONE_YET, PROBES), BLANK, best, calls)
    end = space.loop(lambda p: (p.level < PROBES) & (p.calls + 2 <= budget), look_closer, start)
    return replace(end.best, error=where(end.level < PROBES, INF, end.best.error)), end.calls


def _climbed(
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

    def advance(ladder: Ladder) -> Ladder:
        new, is_first, climbing = axis.parabola(ladder.step), ladder.calls == 0, ladder.climbing
        first = where(is_first, new, ladder.first)
        short, long = where(climbing, (ladder.previous, new), (new, ladder.previous))
        at_top = climbing & (RATIO * new.step > top * 1.001)
        found = _estimate(short, long, at_top, value_eps * abs(axis.f), first_step)
        found.error = maximum(found.error, ladder.noise / short.step)
        best = where(found.error < ladder.best.error, found, ladder.best)

        is_worse = found.error > WORSE * best.error
        climb_ends = climbing & (is_worse | at_top | not_(new.change < INF))
        descent_ends = not_(climbing) & (is_worse | (new.change == 0) | (new.step < RATIO * bottom))
        is_enough = best.error <= maximum(goal.error, GOOD_ENOUGH * abs(best.slope))
        is_enough |= best.gain(best.error) < goal.gain
        previous, climbing = where(climb_ends, first, new), climbing & not_(climb_ends)
        step = previous.step * where(climbing, RATIO, 1 / RATIO)
        noise = where(climbing & (found.error < INF), found.error * short.step, ZERO)
        going_on = not_(is_enough | descent_ends)
        return Ladder(step, first, previous, best, noise, climbing, going_on, ladder.calls + 2)

    def keep_going(ladder: Ladder) -> Flag:
        return ladder.going_on & (ladder.calls + 2 <= budget) & (ladder.calls < MOST_CALLS)

    start = Ladder(first_step, BLANK, BLANK, fallback, ZERO, TRUE, top > 0, NONE_YET)
    end = space.loop(keep_going, advance, start)
    return where(top > 0, end.best, Estimate(ZERO, ZERO, ZERO, TRUE, ZERO, ZERO, ZERO)), end.calls


def _estimate(
    short: Parabola, long: Parabola, at_top: Flag, rounding: Scalar, usual_step: Scalar
) -> Estimate:
    """The error is NaN or infinite where the two tell nothing."""
    disagreement = abs(short.slope - long.slope) / 2
    disagreement += 2 * short.step * abs(short.curvature - long.curvature)
    # If f did not change at all, its rounding may be as coarse as the next change seen.
    unseen = where((long.change > 0) | at_top, long.change / short.step, INF)
    error = where(short.change == 0, unseen, disagreement) + rounding / short.step
    is_smooth = abs(short.curvature - long.curvature) < AGREEMENT * short.curvature
    is_smooth &= short.curvature * short.step**2 > rounding
    # f rises on both sides, or is level. But a very short step changes it little even at a kink.
    rises = (long.curvature * long.step > 2 * abs(long.slope)) & (long.change > 8 * rounding)
    is_bracketed = (rises & (short.step >= usual_step)) | (at_top & (long.change == 0))
    curvature, spare = (
        where(is_smooth, short.curvature, ZERO),
        where(is_bracketed, long.change, INF),
    )
    return Estimate(
        short.slope, short.curvature, error, long.change == 0, short.change, curvature, spare
    )
