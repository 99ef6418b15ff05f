"""Taking the size of each unknown for its unit, in `auto`'s first metric and in the check."""

from xcg.algorithm.directions.scales import CEILING
from xcg.algorithm.iteration.check.advance import BY_SIZES, OUTWARD_STEP, STEEPEST
from xcg.algorithm.iteration.check.margins import outward_size
from xcg.algorithm.iteration.check.parabola import first_share
from xcg.algorithm.iteration.check.state import OUTWARD
from xcg.algorithm.iteration.plan import Plan
from xcg.algorithm.iteration.state import State
from xcg_backends.scalars import (
    FALSE,
    INF,
    ONE,
    ZERO,
    Flag,
    Scalar,
    clip,
    maximum,
    minimum,
    not_,
    sqrt,
    where,
)
from xcg_backends.scalars.records import replace
from xcg_backends.sweeps import GradientSummary, SizeScaling

MAX_SLOPE_BY_SIZE = 1e-2  # max |g x| / (max |g| max |x|) is about 0.5 for unknowns of one kind
# A position far from its origin has a huge g x. So a unit is at most the move that would change f
# by MAX_CHANGE times itself. Since f may be near 0 by chance, it is at least MIN_SHARE of x.
MAX_CHANGE, MIN_SHARE = 10.0, 1e-4


def takes_sizes_for_units(state: State, summary: GradientSummary) -> Flag:
    """Whether `auto` should restart with the diagonal D = x^2.

    If the sizes are units, large unknowns have small slopes. A check that has found much can ask
    for D too. The slopes are ignored if a line search has just failed with D.
    """
    if state.direction.scales is None:
        return FALSE
    have_unlike_units = summary.largest_gx < MAX_SLOPE_BY_SIZE * summary.largest_x
    have_unlike_units &= not_(state.search.failed & state.trial.use_diagonal)
    chosen = (
        have_unlike_units if state.check is None else have_unlike_units | state.check.asks_for_sizes
    )
    return chosen & (summary.largest_gx > 0) & (summary.largest_x < INF) & not_(state.is_checking)


def size_scaling(plan: Plan, state: State, summary: GradientSummary, as_units: Flag) -> SizeScaling:
    steepest, largest_x = summary.largest_gx, summary.largest_x
    has_sizes = steepest > 0
    steepest = where(has_sizes, steepest, where(largest_x > 0, largest_x, ONE))
    # D is 1 for the steepest unknown, unless the largest would then be out of range.
    reach = sqrt(CEILING)
    unit = maximum(steepest, largest_x / reach)
    least, most = where(not_(has_sizes), (steepest, steepest), (unit / reach, largest_x))
    change = MAX_CHANGE * abs(state.iterate.f) / state.iterate.largest_g
    return SizeScaling(
        is_wanted=as_units,
        inverse_largest_g=1 / state.iterate.largest_g,
        largest_gx=where(as_units, clip(change, MIN_SHARE * steepest, steepest), steepest),
        least=least,
        most=most,
        unit=where(as_units, unit, ZERO),
        leaves_bounds=FALSE,
        is_outward=FALSE,
    )


def for_check(
    plan: Plan, state: State, summary: GradientSummary, by_sizes: SizeScaling
) -> tuple[SizeScaling, Scalar]:
    """The line that the check takes from a restart, and its first step."""
    assert state.check is not None
    check, largest_x = state.check, summary.largest_x
    is_outward = check.phase == OUTWARD
    line = replace(by_sizes, is_wanted=is_outward | (check.index < STEEPEST), is_outward=is_outward)
    if plan.config.bounded:
        line.leaves_bounds = check.index < BY_SIZES
        longest = state.step_history.longest
        typical = where(longest > 0, minimum(longest, ONE), ONE)
        sizes = where(line.leaves_bounds, (typical, typical + largest_x), (line.least, line.most))
        line.least, line.most = sizes
    to_size = by_sizes.largest_gx / sqrt(summary.dd)  # that of the steepest unknowns
    step = first_share(check) * where(line.is_wanted | not_(to_size < INF), ONE, to_size)
    return line, where(
        is_outward, OUTWARD_STEP * outward_size(check, state.iterate, largest_x), step
    )
