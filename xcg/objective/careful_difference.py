"""One derivative with a bound on its error, from parabolas over a ladder of steps.

Two neighbouring steps disagree by about the error of the shorter, whether truncation or noise
causes it. The ladder is climbed from the usual step, then descended, for as long as that might
lower the error. Equal values of f are not taken for a zero slope while a longer step remains.
"""

from xcg.objective.coordinates import Coordinates
from xcg.objective.stencil import Axis, Parabola
from xcg_backends.scalars import (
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
from xcg_backends.scalars.records import record

RATIO = 12.618**0.5  # its square is far from simple fractions, so rounded values cannot mimic it
WORSE = 8.0  # an error this many times the best ends a climb or descent
GOOD_ENOUGH = 1e-4  # of the slope itself
MOST_CALLS = 160


@record
class Estimate:
    slope: Scalar
    error: Scalar
    is_flat: Flag  # f did not change at any step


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


def careful_slope(
    space: Coordinates,
    axis: Axis,
    step: Scalar,
    fallback: Estimate,
    goal: Scalar,
    value_eps: float,
    budget: Count,
) -> tuple[Estimate, Count]:
    """The best estimate, and the evaluations spent on it."""
    top = minimum(maximum(maximum(abs(axis.x), 1.0), RATIO * step), axis.room / 2)
    bottom = 4 * space.precision.eps * abs(axis.x)

    def advance(ladder: Ladder) -> Ladder:
        new, is_first, climbing = axis.parabola(ladder.step), ladder.calls == 0, ladder.climbing
        first = where(is_first, new, ladder.first)
        short, long = where(climbing, (ladder.previous, new), (new, ladder.previous))
        at_top = climbing & (RATIO * new.step > top * 1.001)
        found = _estimate(short, long, at_top, value_eps * abs(axis.f))
        found.error = maximum(found.error, ladder.noise / short.step)
        best = where(found.error < ladder.best.error, found, ladder.best)

        is_worse = found.error > WORSE * best.error
        climb_ends = climbing & (is_worse | at_top | not_(new.change < INF))
        descent_ends = not_(climbing) & (is_worse | (new.change == 0) | (new.step < RATIO * bottom))
        is_enough = best.error <= maximum(goal, GOOD_ENOUGH * abs(best.slope))
        previous, climbing = where(climb_ends, first, new), climbing & not_(climb_ends)
        step = previous.step * where(climbing, RATIO, 1 / RATIO)
        noise = where(climbing & (found.error < INF), found.error * short.step, ZERO)
        going_on = not_(is_enough | descent_ends)
        return Ladder(step, first, previous, best, noise, climbing, going_on, ladder.calls + 2)

    def keep_going(ladder: Ladder) -> Flag:
        return ladder.going_on & (ladder.calls + 2 <= budget) & (ladder.calls < MOST_CALLS)

    blank = Parabola(NAN, NAN, NAN, NAN)
    start = Ladder(
        minimum(step, top / RATIO), blank, blank, fallback, ZERO, TRUE, top > 0, NONE_YET
    )
    end = space.loop(keep_going, advance, start)
    return where(top > 0, end.best, Estimate(ZERO, ZERO, TRUE)), end.calls


def _estimate(short: Parabola, long: Parabola, at_top: Flag, rounding: Scalar) -> Estimate:
    """The error is NaN or infinite where the two tell nothing."""
    disagreement = abs(short.slope - long.slope) / 2
    disagreement += 2 * short.step * abs(short.curvature - long.curvature)
    # If f did not change at all, its rounding may be as coarse as the next change seen.
    unseen = where((long.change > 0) | at_top, long.change / short.step, INF)
    error = where(short.change == 0, unseen, disagreement) + rounding / short.step
    return Estimate(short.slope, error, long.change == 0)
