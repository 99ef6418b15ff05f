"""The check's lines with few unknowns: each axis in turn, made conjugate to those before it.

So an unknown of any size is measured in its own unit, and a valley gets a line of its own. Together
the lines give a Newton step. With finite differences they use only values of f, since differences
along the axes cannot see the slope of a narrow valley.
"""

import numpy as np

from xcg.algorithm.iteration.check import parabola
from xcg.algorithm.iteration.check.parabola import Parabola
from xcg.algorithm.iteration.check.state import Axes, Check
from xcg.algorithm.iteration.plan import Plan
from xcg_backends.scalars import (
    INF,
    ONE,
    TRUE,
    ZERO,
    ZERO_COUNT,
    Count,
    Flag,
    Scalar,
    clip,
    maximum,
    minimum,
    not_,
    sqrt,
    where,
)
from xcg_backends.scalars.records import record, replace
from xcg_backends.scalars.small import SmallArray, dot, matvec, plus_outer
from xcg_backends.sweeps import Entries

CANCELLATION = (
    0.1  # a line that keeps less of its curvature on being made conjugate is measured anew
)


@record
class AxisStep:
    axes: Axes
    move: SmallArray  # the next to try on this line
    is_sampled: Flag  # the trial completes a measurement
    is_done: Flag  # and that is the line's last
    found: Parabola
    promised: Scalar


def first_move(plan: Plan, check: Check, e: Entries, index: Count) -> SmallArray:
    """Along an axis: downhill, unless a bound is near on that side."""
    axis = _unit(e, index)
    size, below, above = abs(dot(axis, e.x)), dot(axis, e.room_below), dot(axis, e.room_above)
    length = maximum(parabola.first_share(check), 4 * plan.eps) * where(size > 0, size, ONE)
    ample = minimum(parabola.BLIND_FACTOR * length, maximum(below, above))
    goes_down = where(dot(axis, e.p) > 0, below >= ample, above < ample)
    return axis * where(goes_down, -length, length)


def advance(plan: Plan, check: Check, e: Entries, rise: Scalar, margin: Scalar) -> AxisStep:
    """Takes in a trial. Trials keep `margin` inside the bounds."""
    assert check.axes is not None
    axis, aim = _unit(e, check.line), check.aim
    if plan.config.differenced:
        old, p = _by_values(check, check.axes, e, axis, rise)
        couplings, resolution = old.couplings, check.negligible
    else:
        old, y = replace(check.axes, line=e.move), e.g - e.p
        p = Parabola(dot(e.p, e.move), dot(y, e.move) / 2, rise)
        couplings, resolution = matvec(old.lines, y) * (0.5 / aim), plan.eps * abs(p.linear)
    assert couplings is not None

    own = dot(axis, old.line)
    length, rooms = abs(own), (dot(axis, e.room_below), dot(axis, e.room_above))
    behind, ahead = where(own > 0, rooms, rooms[::-1])
    least = 4 * plan.eps * abs(dot(axis, e.x)) / length
    most = minimum(minimum(old.reach, ahead), plan.parameters.max_step) / length
    wanted = parabola.wanted_factor(p, check, resolution)
    is_curved = (wanted < parabola.CLOSE_ENOUGH) & (p.quadratic > 0) & (p.rise < INF)

    def is_held(linear: Scalar) -> Flag:
        to_bound = maximum(behind - 2 * margin, ZERO) / length
        return (linear > 0) & (linear * to_bound <= check.negligible)

    is_pushed = is_held(p.linear) & (p.linear * parabola.CLOSE_ENOUGH**2 > aim) & (p.rise < INF)
    is_last = (check.trials + 1 >= parabola.MAX_TRIALS) | is_pushed | not_(length > 0)
    fits = (parabola.is_close(clip(wanted, least, most)) & (p.rise < INF)) | is_last

    weight = where(is_curved & not_(is_pushed), ONE, ZERO)
    couplings = where(weight > 0, couplings, 0 * old.slopes)
    line = old.line - matvec(old.lines.T, couplings)
    linear = p.linear - aim * dot(couplings, old.slopes)
    conjugate = Parabola(linear, p.quadratic - aim * dot(couplings, couplings), p.rise)
    has_cancelled = is_curved & (conjugate.quadratic < CANCELLATION * p.quadratic)
    is_done = fits & (is_last | not_(has_cancelled))

    longer = sqrt(aim) / sqrt(maximum(conjugate.quadratic, p.quadratic / parabola.BLIND_FACTOR))
    factor = clip(where(fits, longer, parabola.damped(wanted, check.trials)), least, most)
    # Where f is not finite, the other side may be.
    factor = where((p.rise < INF) | (behind < length), factor, -factor)
    move = where(fits, line, old.line) * factor
    reach = where(fits, minimum(old.reach, length * plan.precision.eps ** (-1 / 3)), old.reach)
    new = replace(old, reach=reach)

    is_sampled = TRUE
    if plan.config.differenced:
        is_coupled = fits & (weight > 0) & (old.sample <= check.line)
        is_sampled = not_((old.sample == 0) & (length > 0) & (rise < INF)) & not_(
            is_coupled & (old.sample > 0)
        )
        beside = old.line + matvec(old.lines.T, _unit(e, old.sample - 1))
        move = where(is_sampled, move, where(old.sample == 0, old.line * 0.5, beside))
        new.sample = where(is_sampled, ZERO_COUNT, old.sample + 1)
        new.reach = where(is_sampled, reach, old.reach)
        new.couplings = where(is_sampled, 0 * old.slopes, old.couplings)
        is_done &= is_sampled

    is_free = is_done & not_(is_held(linear)) & (length > 0) & (p.rise < INF)
    step, promised = where(is_free, conjugate.newton(check), (ZERO, ZERO))
    is_line = is_free & is_curved & not_(has_cancelled)
    norm = where(is_line, sqrt(aim) / sqrt(conjugate.quadratic), ZERO)
    new.lines = plus_outer(old.lines, (axis * norm, line))
    new.slopes = old.slopes + axis * where(is_line, linear / aim * norm, ZERO)
    new.is_line = old.is_line + axis * where(is_line, ONE, ZERO)
    new.newton = old.newton + line * step
    new.reach = where(is_done, INF, new.reach)
    return AxisStep(new, move, is_sampled, is_done, p, promised)


def _by_values(
    check: Check, old: Axes, e: Entries, axis: SmallArray, rise: Scalar
) -> tuple[Axes, Parabola]:
    """The samples are at the end of the move, halfway, and then beside it along each earlier line."""
    assert old.couplings is not None
    is_first, is_second = old.sample == 0, old.sample == 1
    line, whole = where(is_first, e.move, old.line), where(is_first, rise, old.rise)
    share = dot(axis, e.move) / dot(axis, line)
    linear = where(is_second, (rise / share - share * whole) / (1 - share), old.linear)
    linear = where(is_first, ZERO, linear)
    whole = where(abs(linear) < INF, whole, INF)

    other = _unit(e, old.sample - 2)
    coupling = ((rise - whole) / check.aim - dot(other, old.slopes + old.is_line)) / 2
    coupling = where((dot(other, old.is_line) > 0) & (rise < INF), coupling, ZERO)
    new = replace(
        old, line=line, linear=linear, rise=whole, couplings=old.couplings + other * coupling
    )
    return new, Parabola(linear, whole - linear, whole)


def _unit(e: Entries, index: Count) -> SmallArray:
    """The unit vector along an axis; zeros if there is no such axis."""
    unit: SmallArray = (np.arange(len(e.x)) == index) * 1.0
    return unit
