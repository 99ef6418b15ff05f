"""The sizes of the unknowns, taken for their units: in `auto`'s first metric, and in the probe."""

from xcg.algorithm.directions.scales import CEILING
from xcg.algorithm.iteration.plan import Plan
from xcg.algorithm.iteration.probe import OFF_BOUNDS
from xcg.algorithm.iteration.state import State
from xcg.algorithm.line_searches.first_step import FIRST_MOVE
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
from xcg_backends.sweeps import Sizing, Survey

UNLIKE = 1e-2  # max |g x| / (max |g| max |x|) is about 0.5 for unknowns of one kind
# A position far from its origin has a huge g x. Its unit is what would change f by MOST_CHANGE
# times itself; but f may be near 0 by chance, so no less than LEAST_SHARE of its size.
MOST_CHANGE, LEAST_SHARE = 10.0, 1e-4
FIRST_FALL = 0.5  # of |f|


def takes_sizes_for_units(state: State, survey: Survey) -> Flag:
    """Whether `auto` should begin anew from D = x^2.

    If the sizes are units, large unknowns have small slopes. A probe has tried both metrics, and
    knows better. A metric in which a search has just failed is not taken again.
    """
    if state.direction.scales is None:
        return FALSE
    probe = state.probe
    are_unlike = survey.largest_gx < UNLIKE * survey.largest_x
    are_unlike &= not_(state.search.failed & state.trial.use_diagonal)
    chosen = are_unlike | (probe.is_done & probe.favours_sizes)
    return chosen & (survey.largest_gx > 0) & (survey.largest_x < INF) & not_(probe.is_under_way)


def sizing(plan: Plan, state: State, survey: Survey, as_units: Flag) -> Sizing:
    line, steepest, largest = state.probe.line, survey.largest_gx, survey.largest_x
    has_sizes = steepest > 0
    steepest = where(has_sizes, steepest, where(largest > 0, largest, ONE))
    # D is 1 for the steepest unknown, unless the largest would then be out of range.
    reach = sqrt(CEILING)
    unit = maximum(steepest, largest / reach)
    least, most = where(not_(has_sizes), (steepest, steepest), (unit / reach, largest))
    leaves_bounds = FALSE
    if plan.shape.bounded:
        leaves_bounds = line == OFF_BOUNDS
        typical = minimum(where(state.moves.longest > 0, state.moves.longest, ONE), ONE)
        least, most = where(leaves_bounds, (typical, typical + largest), (least, most))
    change = MOST_CHANGE * abs(state.iterate.f) / state.iterate.largest
    return Sizing(
        is_wanted=as_units | state.probe.is_under_way,
        to_one=1 / state.iterate.largest,
        largest_gx=where(as_units, clip(change, LEAST_SHARE * steepest, steepest), steepest),
        least=least,
        most=most,
        unit=where(as_units, unit, ZERO),
        leaves_bounds=leaves_bounds,
    )


def first_step(plan: Plan, state: State, sizing: Sizing) -> Scalar:
    """Along a direction from `sizing`, where a step is a share of the sizes.

    A position far from its origin, such as a line's wavelength, must move by far less than its
    size. So the step does not promise to take more than f itself away.
    """
    point, eps = state.iterate, plan.precision.eps
    by_value = FIRST_FALL * abs(point.f) / point.largest / sizing.largest_gx
    step = clip(by_value, ONE * eps**0.5, ONE * FIRST_MOVE)
    return where(state.probe.is_under_way, ONE * eps ** (2 / 3), step)
