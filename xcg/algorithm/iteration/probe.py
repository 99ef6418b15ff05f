"""The probe: a few trials along lines from x, which show why a solve makes no progress.

Its steps are far longer than the rounding error of x, so their slopes show the true curvature. Two
curvatures in a row agree if f is smooth, but not at a kink or in noise. The curvature predicts the
remaining decrease along the line. If that is lost in rounding on two lines, x is the minimum.

1. The first line is -x^2 g, which is the same in any units.
2. The second is -g, in the entries that stayed stable along the first line. The others are
   rounding noise, and would hide an unknown that is far smaller than it should be.

A third line leads off the bounds, since f may have a maximum on a bound where its slope is zero.
With finite differences only the third is needed, since adaptive steps have probed every axis.
"""

from xcg.algorithm.iteration.points import Point
from xcg.algorithm.line_searches.line import Line, Sample
from xcg_backends.scalars import (
    FALSE,
    INF,
    ZERO,
    ZERO_COUNT,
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

NO_LINE, BY_SIZES, STABLE_ENTRIES, OFF_BOUNDS = (ZERO_COUNT + line for line in range(4))
PATIENCE = 8  # a probe is due after this many evaluations without progress, plus half of all so far
MAX_TRIALS = 5  # along one line
SLOPE_CHANGE = 8.0  # the slope must change by this multiple of itself
AGREEMENT = 0.3
MIN_FACTOR, USUAL_FACTOR = 4.0, 64.0  # between two steps
CLEARLY = 100.0


@record
class Probe:
    line: Count = NO_LINE  # the one under way
    trials: Count = ZERO_COUNT
    curvature: Scalar = ZERO  # at the last trial
    # The findings hold until x moves.
    remaining_decrease: Scalar = INF  # infinite if f is not smooth, or clearly decreases
    favours_sizes: Flag = FALSE  # f is smooth along the first line, and can decrease there
    is_done: Flag = FALSE
    bounds_left_at: Scalar = INF  # f, when the third line was last taken

    @property
    def is_under_way(self) -> Flag:
        return self.line > NO_LINE


@record
class ProbeStep:
    probe: Probe
    step: Scalar  # the next to try
    keeps_stable_entries: Flag = FALSE  # the second line begins
    ends: Flag = FALSE
    is_step: Flag = FALSE  # the solve should go on from the trial


def due_after(njev: Count, parts: int = 2) -> Count:
    return PATIENCE + njev + njev // parts


def advance(
    old: Probe, iterate: Point, line: Line, sample: Sample, m: Measures, slack: Scalar
) -> ProbeStep:
    """Takes in a trial on the first or second line. `slack` is a negligible decrease."""
    step, slope, is_finite = sample.step, -m.pd, sample.rise < INF
    curvature, promised = m.dy / step / m.dd, step * slope / line.scale
    agrees = abs(curvature - old.curvature) <= AGREEMENT * old.curvature
    has_turned = is_finite & agrees & (m.dy > 0) & (m.dy >= SLOPE_CHANGE * slope)
    is_far = is_finite & (m.dy < SLOPE_CHANGE * slope) & (promised > 8 * SLOPE_CHANGE * slack)
    is_empty = (old.line == STABLE_ENTRIES) & (line.slope == 0)
    ends = has_turned | is_far | is_empty | (old.trials + 1 >= MAX_TRIALS)

    remaining_decrease = where(has_turned, slope * (slope / m.dy) * step / 2 / line.scale, INF)
    remaining_decrease = where(is_empty, ZERO, remaining_decrease)

    # The next step aims at twice the change of slope that is needed.
    wanted_factor = where(m.dy > 0, 2 * SLOPE_CHANGE * -m.pd / m.dy, INF)
    longer = clip(wanted_factor, MIN_FACTOR, maximum(USUAL_FACTOR, 2 * slack / promised))
    shorter = clip(where(old.trials > 0, 2 * wanted_factor, INF), 1 / USUAL_FACTOR, 1 / MIN_FACTOR)
    factor = where(
        is_finite, where(wanted_factor * 2 * MIN_FACTOR < 1, shorter, longer), 1 / USUAL_FACTOR
    )
    going_on = ProbeStep(replace(old, trials=old.trials + 1, curvature=curvature), step * factor)

    blank = replace(old, trials=ZERO_COUNT, curvature=ZERO)
    move = minimum(
        where(iterate.sum_abs_gx > 0, line.eps ** (2 / 3) * iterate.sum_abs_gx, INF), slack
    )
    second_step = move / iterate.largest_g / (iterate.largest_g * line.scale)
    second = replace(
        blank,
        line=STABLE_ENTRIES,
        remaining_decrease=remaining_decrease,
        favours_sizes=is_far | (has_turned & (remaining_decrease > slack)),
    )
    done = replace(
        blank,
        line=NO_LINE,
        remaining_decrease=maximum(remaining_decrease, old.remaining_decrease),
        is_done=ends,
    )
    is_first = old.line == BY_SIZES
    ended = ProbeStep(where(is_first, second, done), second_step, is_first, ends=not_(is_first))
    return where(ends, ended, going_on)


def advance_off_bounds(
    old: Probe, iterate: Point, trial: Point, sample: Sample, m: Measures, tolerance: Scalar
) -> ProbeStep:
    """Takes in a trial on the third line.

    If f decreases inwards, the solve goes on from a point that clearly fails the convergence tests.
    """
    assert m.inward_slope is not None
    is_steep = trial.largest_projected_g > CLEARLY * (tolerance + iterate.largest_projected_g)
    is_clear = (is_steep | not_(trial.is_relatively_small)) & (
        trial.sum_abs_gx > 4 * iterate.sum_abs_gx
    )
    is_pushed_back = (m.inward_slope == 0) & (m.dy > 0) & (iterate.sum_abs_gx_error is None)
    ends = is_clear | is_pushed_back | (old.trials + 1 >= MAX_TRIALS) | not_(sample.rise < INF)
    line, trials = where(ends, (NO_LINE, ZERO_COUNT), (OFF_BOUNDS, old.trials + 1))
    is_step = is_clear & (m.inward_slope < 0) & (sample.rise < INF)
    new = replace(old, line=line, trials=trials)
    return ProbeStep(new, sample.step * USUAL_FACTOR, ends=ends, is_step=is_step)
