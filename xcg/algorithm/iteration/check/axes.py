"""The check's lines with few unknowns: each axis in turn, made conjugate to those before it.

So an unknown of any size is measured in its own unit, and a valley gets a line of its own. Together
the lines give a Newton step.
"""

from xcg.algorithm.iteration.check import parabola, samples
from xcg.algorithm.iteration.check.margins import HEADROOM
from xcg.algorithm.iteration.check.parabola import BLIND_FACTOR, LENGTH_TOLERANCE, Parabola
from xcg.algorithm.iteration.check.state import SAMPLES, Axes, Check, Line, no_axes
from xcg.algorithm.iteration.plan import Plan
from xcg_backends.scalars import (
    INF,
    ONE,
    TRUE,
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
from xcg_backends.scalars.records import record, replace
from xcg_backends.scalars.small import SmallArray, dot, matvec, plus_outer, unit_vector
from xcg_backends.sweeps import Entries

# A line that keeps less of its curvature on being made conjugate has mostly errors left. So it is
# measured again; but only so often, since in a curved valley that never ends.
KEPT_CURVATURE, MAX_CONJUGATIONS = 0.1, 3
MIN_ROUNDINGS = 4.0  # roundings of x, so that the samples of a move are distinct


@record
class AxisStep:
    axes: Axes
    move: SmallArray  # the next to try on this axis
    measured: SmallArray  # the move that `found` describes
    found: Parabola
    is_measured: Flag  # the trial completes a measurement
    is_done: Flag  # and that is the last of this axis
    promised: Scalar
    noise: Scalar
    grain: Scalar
    is_coarse: Flag


def first_move(plan: Plan, check: Check, e: Entries) -> SmallArray:
    """Along the next axis: downhill, unless a bound is near on that side."""
    axis = unit_vector(len(e.x), check.index)
    size, below, above = abs(dot(axis, e.x)), dot(axis, e.room_below), dot(axis, e.room_above)
    length = maximum(parabola.first_share(check), MIN_ROUNDINGS * plan.eps) * where(
        size > 0, size, ONE
    )
    ample = minimum(BLIND_FACTOR * length, maximum(below, above))
    goes_down = where(dot(axis, e.p) > 0, below >= ample, above < ample)
    return axis * where(goes_down, -length, length)


def advance(
    plan: Plan, check: Check, e: Entries, rise: Scalar, margin: Scalar, is_empty: Flag
) -> AxisStep:
    """Takes in a trial. Trials keep `margin` inside the bounds."""
    assert check.axes is not None
    axes, axis, aim = check.axes, unit_vector(len(e.x), check.index), check.aim
    if axes.line.samples is None:
        line, y = replace(axes.line, move=e.move), e.g - e.p
        p = Parabola.from_gradients(e, rise)
        couplings, noise = matvec(axes.lines, y) * (0.5 / aim), p.unexplained
        resolution = plan.eps * abs(p.linear)
    else:
        line, p, noise = samples.with_sample(axes, axis, e.move, rise, aim)
        assert line.samples is not None
        couplings = line.samples.couplings
        resolution = where(p.rise == 0, ZERO, plan.eps * abs(check.f))

    own, x = dot(axis, line.move), abs(dot(axis, e.x))
    length, rooms = abs(own), (dot(axis, e.room_below), dot(axis, e.room_above))
    behind, ahead = where(own > 0, rooms, rooms[::-1])
    may_turn = (behind >= length) & not_(line.is_walled)
    p.rise = where(length > 0, p.rise, ZERO)  # the bounds fix this unknown
    is_finite = p.rise < INF

    def is_at_bound(linear: Scalar) -> Flag:
        """Whether downhill is a bound, with nothing to gain on the way."""
        return (linear > 0) & (
            linear * (maximum(behind - 2 * margin, ZERO) / length) <= check.negligible
        )

    # Is the line of the right length, or as near to it as it can be?
    wanted = p.wanted_factor(check, resolution)
    is_sloped = maximum(abs(p.rise - p.linear), check.negligible) < KEPT_CURVATURE * abs(p.linear)
    room = minimum(ahead, plan.parameters.max_step)
    least, most = (
        MIN_ROUNDINGS * plan.eps * x / length,
        minimum(where(is_sloped, INF, line.reach), room) / length,
    )
    # Far out, f may overflow or take for ever. So an idle unknown is moved by its size at most.
    # Values in float32 cannot tell one from an unknown that is far too small.
    if line.samples is None or plan.precision.bits == 64:
        has_no_effect = p.promises_nothing(check, resolution) & (line.conjugations == 0)
        most = where(has_no_effect, minimum(most, maximum(maximum(x, ONE) / 2 / length, ONE)), most)
    is_pushed = is_at_bound(p.linear) & (p.linear * LENGTH_TOLERANCE**2 > aim) & is_finite
    is_coarse = (p.rise == 0) & (p.quadratic == 0) & (line.rise > aim)  # f cannot show the aim
    is_last = (
        (check.trials + 1 >= parabola.MAX_TRIALS)
        | is_coarse
        | is_pushed
        | not_(length > 0)
        | is_empty
    )
    fits = (parabola.is_close(clip(wanted, least, most)) & is_finite) | is_last

    is_curved = (wanted < LENGTH_TOLERANCE) & (p.quadratic > 0) & is_finite & not_(is_pushed)
    couplings = where(is_curved, couplings, 0 * axes.slopes)
    move = line.move - matvec(axes.lines.T, couplings)
    linear = p.linear - aim * dot(couplings, axes.slopes)
    conjugate = Parabola(linear, p.quadratic - aim * dot(couplings, couplings), p.rise)
    has_cancelled = is_curved & (conjugate.quadratic < KEPT_CURVATURE * p.quadratic)
    is_done = fits & (
        is_last
        | not_(has_cancelled)
        | (line.conjugations >= MAX_CONJUGATIONS)
        | (check.trials + MAX_CONJUGATIONS >= parabola.MAX_TRIALS)
    )

    # The next line of this axis. Beyond a wall or a jump, the other side may be smooth.
    reach = minimum(line.reach, _reach(plan, length, x))
    longer = sqrt(aim) / sqrt(maximum(conjugate.quadratic, p.quadratic / BLIND_FACTOR))
    longer = minimum(longer, minimum(most, where(is_sloped, INF, reach / length)))
    factor = clip(parabola.damped(wanted, check.trials), least, most)
    factor = where(may_turn & not_(p.unexplained < aim), -factor, factor)
    is_measured = TRUE
    if line.samples is not None:
        count, is_usable = line.samples.count, (length > 0) & is_finite
        factor = where(is_finite | (count == 0), factor, ONE)  # only the other side is a wall
        needed = where(fits & not_(is_coarse), where(is_curved, SAMPLES + check.index, SAMPLES), 2)
        is_measured = (count + 1 >= needed) | not_(is_usable)
    next_move = where(fits, move * longer, line.move * factor)
    following = replace(line, is_walled=line.is_walled | not_(is_finite))
    fits, is_done = fits & is_measured, is_done & is_measured
    following.reach, following.conjugations = (
        where(fits, reach, line.reach),
        line.conjugations + fits,
    )
    following.rise = where(is_measured & is_finite, p.rise, line.rise)
    if line.samples is not None:
        next_move = where(
            is_measured, next_move, samples.next_move(axes, line, count + 1, may_turn)
        )
        following.samples = samples.counted(line.samples, is_measured)

    is_free = is_done & not_(is_at_bound(linear)) & (length > 0) & is_finite
    move, conjugate = where(has_cancelled, (line.move, p), (move, conjugate))
    step, promised = where(is_free, conjugate.newton(check), (ZERO, ZERO))
    has_line = is_free & is_curved & not_(has_cancelled)
    norm = where(has_line, sqrt(aim) / sqrt(conjugate.quadratic), ZERO)
    new = Axes(
        plus_outer(axes.lines, (axis * norm, move)),
        axes.slopes + axis * where(has_line, linear / aim * norm, ZERO),
        axes.has_line + axis * where(has_line, ONE, ZERO),
        axes.newton + move * step,
        where(is_done, _blank_line(plan, e), following),
    )
    # On a conjugate line, what looks like noise is mostly the bend of a valley.
    noise = where(fits & (line.conjugations == 0), where(is_finite, noise, INF), ZERO)
    is_coarse &= is_done
    noise = where(is_coarse, minimum(line.rise, check.tolerable) / HEADROOM, noise)
    grain = where(fits & (wanted < least), p.quadratic * minimum(least, ONE) ** 2, ZERO)
    grain /= MIN_ROUNDINGS**2
    return AxisStep(
        new, next_move, line.move, p, is_measured, is_done, promised, noise, grain, is_coarse
    )


def _reach(plan: Plan, length: Scalar, x: Scalar) -> Scalar:
    """How long a conjugate line may grow, unless f confirms its slope.

    Along a line of minima it would grow until the rounding of f looked like a decrease.
    """
    most = plan.precision.eps ** (-1 / 3)
    return clip(x / MIN_ROUNDINGS, length * most**0.5, length * most)


def _blank_line(plan: Plan, e: Entries) -> Line:
    return no_axes(len(e.x), plan.config.differenced).line
