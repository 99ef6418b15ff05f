"""The check's lines with few unknowns: each axis in turn, made conjugate to those before it.

So an unknown of any size is measured in its own unit, and a valley gets a line of its own. Together
the lines give a Newton step. With finite differences they use only values of f, since differences
along the axes cannot see the slope of a narrow valley.
"""

import itertools

import numpy as np

from xcg.algorithm.iteration.check import parabola
from xcg.algorithm.iteration.check.parabola import Parabola
from xcg.algorithm.iteration.check.state import Axes, Check, Samples
from xcg.algorithm.iteration.plan import Plan
from xcg_backends.scalars import (
    FALSE,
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
    unexplained: Scalar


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
        old, p, roughness = _by_values(check, check.axes, e, axis, rise)
        couplings, resolution = old.samples.couplings, where(p.rise == 0, ZERO, plan.eps * abs(check.f))
    else:
        old, y = replace(check.axes, line=e.move), e.g - e.p
        p = Parabola(dot(e.p, e.move), dot(y, e.move) / 2, rise)
        couplings, resolution = matvec(old.lines, y) * (0.5 / aim), plan.eps * abs(p.linear)

    own = dot(axis, old.line)
    length, rooms = abs(own), (dot(axis, e.room_below), dot(axis, e.room_above))
    behind, ahead = where(own > 0, rooms, rooms[::-1])
    behind = where(old.is_walled, ZERO, behind)
    least = 4 * plan.eps * abs(dot(axis, e.x)) / length
    is_sloped = maximum(abs(p.rise - p.linear), check.negligible) < abs(p.linear) / 10
    most = minimum(minimum(where(is_sloped, INF, old.reach), ahead), plan.parameters.max_step) / length
    wanted = parabola.wanted_factor(p, check, resolution)
    is_curved = (wanted < parabola.CLOSE_ENOUGH) & (p.quadratic > 0) & (p.rise < INF)

    def is_held(linear: Scalar) -> Flag:
        to_bound = maximum(where(own > 0, *rooms) - 2 * margin, ZERO) / length
        return (linear > 0) & (linear * to_bound <= check.negligible)

    is_pushed = is_held(p.linear) & (p.linear * parabola.CLOSE_ENOUGH**2 > aim) & (p.rise < INF)
    is_last = (check.trials + 1 >= parabola.MAX_TRIALS) | is_pushed | not_(length > 0)
    p.rise = where(length > 0, p.rise, ZERO)
    fits = (parabola.is_close(clip(wanted, least, most)) & (p.rise < INF)) | is_last

    weight = where(is_curved & not_(is_pushed), ONE, ZERO)
    couplings = where(weight > 0, couplings, 0 * old.slopes)
    line = old.line - matvec(old.lines.T, couplings)
    linear = p.linear - aim * dot(couplings, old.slopes)
    conjugate = Parabola(linear, p.quadratic - aim * dot(couplings, couplings), p.rise)
    has_cancelled = is_curved & (conjugate.quadratic < CANCELLATION * p.quadratic)
    is_done = fits & (is_last | not_(has_cancelled) | (old.conjugations >= 3))

    longer = sqrt(aim) / sqrt(maximum(conjugate.quadratic, p.quadratic / parabola.BLIND_FACTOR))
    reach = where(fits, minimum(old.reach, _reach(plan, length, dot(axis, e.x))), old.reach)
    factor = where(fits, minimum(longer, minimum(most, where(is_sloped, INF, reach / length))), clip(parabola.damped(wanted, check.trials), least, most))
    # Where f is not finite, the other side may be.
    is_ahead = TRUE if old.samples is None else old.samples.count == 0
    factor = where((p.rise < INF) | (behind < length), factor, where(is_ahead, -ONE, ONE))
    move = where(fits, line, old.line) * factor
    new = replace(old, reach=reach)

    is_sampled, doubt = TRUE, p.unexplained
    if (samples := old.samples) is not None:
        count = samples.count
        wanted_count = where(fits & (length > 0) & (p.rise < INF), where(weight > 0, 3 + check.line, 3), where((length > 0) & (p.rise < INF), 1, 0))
        is_sampled = (count >= wanted_count) & ((count > 0) | not_((length > 0) & (p.rise < INF)))
        is_two_sided = behind >= length
        share = where(count == 0, where(is_two_sided, -ONE, ONE / 2), where(count == 1, where(is_two_sided, ONE / 2, ONE / 4), where(is_two_sided, -ONE / 2, ONE * 0.75)))
        beside = old.line + matvec(old.lines.T, _unit(e, count - 3))
        move = where(is_sampled, move, where(count < 3, old.line * share, beside))
        new.samples = where(is_sampled, Samples(0 * old.slopes, np.zeros(4), np.zeros(4)), replace(samples, count=count + 1))
        new.reach, doubt = where(is_sampled, reach, old.reach), roughness
        is_done &= is_sampled

    is_free = is_done & not_(is_held(linear)) & (length > 0) & (p.rise < INF)
    line, conjugate = where(has_cancelled, (old.line, p), (line, conjugate))
    step, promised = where(is_free, conjugate.newton(check), (ZERO, ZERO))
    is_line = is_free & is_curved & not_(has_cancelled)
    norm = where(is_line, sqrt(aim) / sqrt(conjugate.quadratic), ZERO)
    new.lines = plus_outer(old.lines, (axis * norm, line))
    new.slopes = old.slopes + axis * where(is_line, linear / aim * norm, ZERO)
    new.is_line = old.is_line + axis * where(is_line, ONE, ZERO)
    new.newton = old.newton + line * step
    new.conjugations = old.conjugations + (fits & is_sampled)
    new.is_walled = old.is_walled | not_(p.rise < INF)
    new.reach, new.conjugations, new.is_walled = where(is_done, (INF, ZERO_COUNT, FALSE), (new.reach, new.conjugations, new.is_walled))
    return AxisStep(new, move, is_sampled, is_done, p, promised, where(fits & is_sampled & (old.conjugations == 0), doubt, ZERO))


def _reach(plan: Plan, length: Scalar, x: Scalar) -> Scalar:
    most = plan.precision.eps ** (-1 / 3)
    return clip(abs(x) / 4, length * most**0.5, length * most)


def _by_values(
    check: Check, old: Axes, e: Entries, axis: SmallArray, rise: Scalar
) -> tuple[Axes, Parabola, Scalar]:
    """The samples are at the move's end, opposite, halfway, and then beside each earlier line."""
    assert old.samples is not None
    new, count = replace(old.samples), old.samples.count
    line, place = where(count == 0, e.move, old.line), (np.arange(4) == count) * 1.0
    is_finite = (rise < INF) | (count > 3)
    new.shares = new.shares + place * (dot(axis, e.move) / dot(axis, line))
    new.rises = new.rises + place * where(rise < INF, rise, ZERO)
    s, r = new.shares, new.rises
    rough_linear = where(count > 0, _slope_at_zero(s[:2], r[:2]), ZERO)
    linear = where(count > 2, _slope_at_zero(s, r), rough_linear)
    whole = where(is_finite & (abs(linear) < INF), r[0], INF)
    p = Parabola(linear, whole - rough_linear, whole)

    # Halfway, a kink or noise lies above the parabola, and a quartic below it.
    excess = r[2] - s[2] * (rough_linear + s[2] * p.quadratic)
    roughness = where((count > 1) & (excess > abs(p.quadratic) / 10), minimum(excess, r[2]), ZERO)

    other = _unit(e, count - 4)
    coupling = ((rise - whole) / check.aim - dot(other, old.slopes + old.is_line)) / 2
    new.couplings = new.couplings + other * where((dot(other, old.is_line) > 0) & (rise < INF), coupling, ZERO)
    return replace(old, line=line, samples=new), p, roughness


def _slope_at_zero(shares: SmallArray, rises: SmallArray) -> Scalar:
    """Of the polynomial through the origin and these points, by Lagrange's formula."""
    terms = [rises[k] / shares[k] for k in range(len(shares))]
    for k, other in itertools.permutations(range(len(shares)), 2):
        terms[k] = terms[k] * (shares[other] / (shares[other] - shares[k]))
    slope: Scalar = sum(terms[1:], terms[0])
    return slope


def _unit(e: Entries, index: Count) -> SmallArray:
    """The unit vector along an axis; zeros if there is no such axis."""
    unit: SmallArray = (np.arange(len(e.x)) == index) * 1.0
    return unit
