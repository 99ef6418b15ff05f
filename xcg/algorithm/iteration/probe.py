"""The probe: a few trials along a line from x, which tell why a solve makes no progress.

Its steps are far longer than a rounding of x, so their slopes show the true curvature. Two
curvatures in a row agree if f is smooth. At a kink, or in noise, they do not. The curvature gives
the fall that is left along the line. If that is lost in rounding along two lines, x is the minimum.

1. The first line is -x^2 g, which is the same in any units.
2. The second is -g, in those entries that the first left steady. An entry that is mere rounding
   changes many times over, and would hide an unknown that is far smaller than it should be.

A third line leads off the bounds, since f may have a maximum on a bound where its slope is zero.
Finite differences need only that one, since the careful ones have probed along every axis.
"""

from xcg.algorithm.iteration.points import Point
from xcg.algorithm.line_searches.line import Line, Sample
from xcg_backends.scalars import (
    FALSE,
    INF,
    NONE_YET,
    ZERO,
    Count,
    Flag,
    Scalar,
    clip,
    maximum,
    minimum,
    not_,
    where,
)
from xcg_backends.scalars.records import record, replace
from xcg_backends.sweeps.measures import Measures

NO_LINE, BY_SIZES, STEADY, OFF_BOUNDS = (NONE_YET + line for line in range(4))
PATIENCE = 8  # evaluations without progress before a probe, and half of all so far
MOST_TRIALS = 5  # along one line
SLOPE_CHANGE = 8.0  # times the slope at x; then the minimum lies well within the step
AGREEMENT = 0.3
LEAST_FACTOR, USUAL_FACTOR = 4.0, 64.0  # between two steps
CLEARLY = 100.0


@record
class Probe:
    line: Count = NO_LINE  # the one under way
    trials: Count = NONE_YET
    curvature: Scalar = ZERO  # at the last trial
    # The findings hold until x moves.
    gain: Scalar = INF  # the most along a line; infinite if f is not smooth, or plainly falls
    favours_sizes: Flag = FALSE  # f is smooth along the first line, and has something to gain
    is_done: Flag = FALSE
    bounds_left_at: Scalar = INF  # f, when the third line was last taken

    @property
    def is_under_way(self) -> Flag:
        return self.line > NO_LINE


@record
class Probed:
    probe: Probe
    step: Scalar  # the next to try
    keeps_steady: Flag = FALSE  # the second line begins
    ends: Flag = FALSE
    moves: Flag = FALSE  # the solve should go on from the trial


def due_after(njev: Count, parts: int = 2) -> Count:
    return PATIENCE + njev + njev // parts


def advance(
    old: Probe, iterate: Point, line: Line, sample: Sample, m: Measures, slack: Scalar
) -> Probed:
    """Along the first two lines. `slack` is the most that may be left to gain."""
    step, slope, is_finite = sample.step, -m.pd, sample.rise < INF
    curvature, promised = m.dy / step / m.dd, step * slope / line.scale
    agrees = abs(curvature - old.curvature) <= AGREEMENT * old.curvature
    has_turned = is_finite & agrees & (m.dy > 0) & (m.dy >= SLOPE_CHANGE * slope)
    is_far = is_finite & (m.dy < SLOPE_CHANGE * slope) & (promised > 8 * SLOPE_CHANGE * slack)
    is_empty = (old.line == STEADY) & (line.slope == 0)
    ends = has_turned | is_far | is_empty | (old.trials + 1 >= MOST_TRIALS)

    gain = where(has_turned, slope * (slope / m.dy) * step / 2 / line.scale, INF)
    gain = where(is_empty, ZERO, gain)

    # The next step aims at twice the change of slope that is needed.
    aim = where(m.dy > 0, 2 * SLOPE_CHANGE * -m.pd / m.dy, INF)
    longer = clip(aim, LEAST_FACTOR, maximum(USUAL_FACTOR, 2 * slack / promised))
    shorter = clip(where(old.trials > 0, 2 * aim, INF), 1 / USUAL_FACTOR, 1 / LEAST_FACTOR)
    factor = where(is_finite, where(aim * 2 * LEAST_FACTOR < 1, shorter, longer), 1 / USUAL_FACTOR)
    going_on = Probed(replace(old, trials=old.trials + 1, curvature=curvature), step * factor)

    blank = replace(old, trials=NONE_YET, curvature=ZERO)
    move = minimum(where(iterate.stake > 0, line.eps ** (2 / 3) * iterate.stake, INF), slack)
    steady_step = move / iterate.largest / (iterate.largest * line.scale)
    second = replace(
        blank, line=STEADY, gain=gain, favours_sizes=is_far | (has_turned & (gain > slack))
    )
    done = replace(blank, line=NO_LINE, gain=maximum(gain, old.gain), is_done=ends)
    is_first = old.line == BY_SIZES
    ended = Probed(where(is_first, second, done), steady_step, is_first, ends=not_(is_first))
    return where(ends, ended, going_on)


def advance_off_bounds(
    old: Probe, iterate: Point, trial: Point, sample: Sample, m: Measures, tolerance: Scalar
) -> Probed:
    """If any unknown is pulled further in, go on from where the tests of success clearly fail."""
    assert m.pull is not None
    is_steep = trial.residual > CLEARLY * (tolerance + iterate.residual)
    is_clear = (is_steep | not_(trial.is_small)) & (trial.stake > 4 * iterate.stake)
    is_pushed_back = (m.pull == 0) & (m.dy > 0) & (iterate.stake_error is None)
    ends = is_clear | is_pushed_back | (old.trials + 1 >= MOST_TRIALS) | not_(sample.rise < INF)
    line, trials = where(ends, (NO_LINE, NONE_YET), (OFF_BOUNDS, old.trials + 1))
    moves = is_clear & (m.pull < 0) & (sample.rise < INF)
    new = replace(old, line=line, trials=trials)
    return Probed(new, sample.step * USUAL_FACTOR, ends=ends, moves=moves)
