"""One trial of the check. x stays where it is until a lower point is found.

1. The outward trial lengthens x a little. A solve that has run away goes on falling there.
   Otherwise the change in f gives the scale for the margins.
2. Lines from x are measured. Few unknowns get `axes`. Many get three lines from restarts: off the
   weakly active bounds, along -x^2 g, and along the steepest descent. Each of those is followed by
   the part of it whose slope did not change, since steeper unknowns may have hidden that.
3. If the lines promise more than a negligible decrease, the descent looks for it.

If it is not there, f is noisy or not smooth. The check is then repeated with wider margins, for as
long as those are tolerable. It is repeated with narrower ones if a line proves very soft.
"""

from xcg.algorithm.iteration.check import axes, margins, parabola
from xcg.algorithm.iteration.check.parabola import Parabola
from xcg.algorithm.iteration.check.state import (
    DESCENDING,
    FAILED,
    IDLE,
    MEASURING,
    OUTWARD,
    PASSED,
    Check,
    CheckStep,
    no_axes,
)
from xcg.algorithm.iteration.plan import Plan
from xcg.algorithm.iteration.points import Point
from xcg_backends.scalars import (
    INF,
    ONE,
    TRUE,
    ZERO,
    ZERO_COUNT,
    Flag,
    Scalar,
    maximum,
    minimum,
    not_,
    sqrt,
    when,
    where,
)
from xcg_backends.scalars.records import record, replace
from xcg_backends.scalars.small import dot
from xcg_backends.sweeps import Entries

OUTWARD_STEP = 1 / 16  # far above rounding, but too short to overflow an exponential
BACKTRACK = 0.1
EXTENSION = BACKTRACK**-2  # a line that falls away is followed from this many times as far
# Long lines place the minimum more finely than f can confirm, or than differences could. So a step
# that promises this share of a negligible decrease is still taken, as the last.
POLISH_SHARE = 0.03
FAR_SHARE = 1e-3  # of the fall; a descent that gains more began far from the answer
# With many unknowns: the index of the first line from each restart, and of one after the last.
OFF_BOUNDS, BY_SIZES, STEEPEST, LINES = 0, 4, 8, 12


@record
class Given:
    """What the check needs of the loop."""

    iterate: Point
    fall: Scalar  # of f, since the start
    best_f: Scalar
    step: Scalar  # of the trial
    length: Scalar  # of its move
    longest: Scalar  # the longest step allowed
    along: Parabola  # f along d, from the first sweep
    is_empty: Flag  # d moves nothing that is free
    bound_margin: Scalar
    entries: Entries | None  # with few unknowns


def advance(plan: Plan, old: Check, given: Given) -> CheckStep:
    is_believed = TRUE
    if not plan.config.differenced:
        given = _without_held(given)
        is_believed = given.along.slopes_explain_fall
    outward = _outward(plan, old, given, is_believed)
    new = where(old.phase == OUTWARD, outward, _descend(plan, old, given, is_believed))
    measuring = _on_line(plan, old, given) if given.entries is None else _on_axis(plan, old, given)
    new = where(old.phase == MEASURING, measuring, new)
    ends = new.check.phase == PASSED
    new.check = when(ends, _concluded, new.check, plan, given)
    new.restarts |= ends
    new.changes_line &= not_(new.restarts)
    new.may_be_best = is_believed
    return new


def _without_held(given: Given) -> Given:
    """Callers hold an unknown by giving it a gradient of 0, so what it does to f must not count.

    On a line with no slope at x, and none downhill at the trial, the slopes stand in for f.
    """
    p, e = given.along, given.entries
    # A gradient that has never been anything but 0 is more likely wrong.
    has_had_slope = (given.fall > 0) | (given.iterate.largest_g > 0)
    if e is not None:  # unlike the sweeps' sums, these count the active bounds
        p = Parabola.from_gradients(e, p.rise)
        has_had_slope |= dot(e.p, e.p) > 0
    is_held = (p.linear == 0) & (p.quadratic >= 0) & (p.rise < INF) & has_had_slope
    is_empty = given.is_empty | (is_held & (p.quadratic == 0) & (p.rise != 0))
    return replace(
        given, along=replace(p, rise=where(is_held, p.quadratic, p.rise)), is_empty=is_empty
    )


def _concluded(check: Check, plan: Plan, given: Given) -> Check:
    """Once no line is left: it has passed, has failed, or begins again."""
    doubt = maximum(check.noise, check.unfound)
    has_lower = given.best_f < given.iterate.f - check.negligible
    may_cancel = margins.is_f_mere_noise(check, given.iterate) & (
        check.futile_checks < margins.MAX_FUTILE_CHECKS
    )
    phase = where((check.noise_floor < check.tolerable) | has_lower | may_cancel, OUTWARD, FAILED)
    phase = where(doubt <= check.negligible, PASSED, phase)
    floor = maximum(check.noise_floor, margins.HEADROOM * doubt)
    # If a soft line has shown that the margins were too wide, the lower points on it were no noise.
    strict = margins.without_noise(check, given.iterate, given.fall, plan.precision)
    is_too_wide = check.negligible > margins.HEADROOM * maximum(strict, check.noise_floor)
    again = replace(check, phase=OUTWARD, noise=ZERO)
    return where(is_too_wide, again, replace(check, phase=phase, noise_floor=floor))


def _size_of_x(plan: Plan, check: Check) -> Scalar:
    """At least its length, both now and at the start."""
    return maximum(check.largest_x, check.first_largest_x) * sqrt(plan.parameters.size)


def _outward(plan: Plan, old: Check, given: Given, is_believed: Flag) -> CheckStep:
    p, e = given.along, given.entries
    change = abs(p.rise) if plan.config.checks_by_values else maximum(abs(p.rise), p.quadratic)
    depth = change / OUTWARD_STEP**2
    check = margins.with_margins(plan, old, depth, given.iterate, given.fall)
    check.phase, check.index, check.trials = MEASURING, ZERO_COUNT, ZERO_COUNT
    check.promised = check.unfound = check.grain = ZERO
    # Noise that is far too large is not forgotten, or a lucky second check would pass.
    is_same_point = old.f - check.f <= check.tolerable
    is_noisy = is_same_point & (old.noise > margins.HEADROOM * check.tolerable)
    check.noise = where(is_noisy, old.noise, ZERO)
    if e is None:
        check.index = ZERO_COUNT + (OFF_BOUNDS if plan.config.bounded else BY_SIZES)
        measuring = CheckStep(check, ONE, restarts=TRUE)
    else:
        check.axes = no_axes(len(e.x), plan.config.differenced)
        measuring = CheckStep(check, ONE, axes.first_move(plan, check, e), TRUE)
    further = replace(check, phase=DESCENDING, promised=-p.rise * EXTENSION)
    descending = CheckStep(further, minimum(given.step * EXTENSION, given.longest), measuring.line)
    return where((p.rise < -check.negligible) & is_believed, descending, measuring)


def _on_axis(plan: Plan, old: Check, given: Given) -> CheckStep:
    e = given.entries
    assert e is not None
    new = axes.advance(plan, old, e, given.along.rise, given.bound_margin, given.is_empty)
    check = replace(old, axes=new.axes, index=old.index + new.is_done)
    check.noise = maximum(maximum(old.noise, -given.along.rise), new.noise)
    check.grain = maximum(old.grain, new.grain)
    depth = new.found.depth(_size_of_x(plan, old) / sqrt(dot(new.measured, new.measured)))
    check.softest_depth = minimum(old.softest_depth, where(new.is_done, depth, INF))
    check.trials = where(new.is_done, ZERO_COUNT, old.trials + new.is_measured)
    falls = new.is_done & new.found.falls_away(old)
    check.promised = where(falls, -new.found.rise * EXTENSION, old.promised + new.promised)
    is_too_coarse = new.is_coarse & (new.noise > old.negligible)
    check.promised = where(is_too_coarse, ZERO, check.promised)
    is_last = (check.index >= len(e.x)) | falls | is_too_coarse
    worth_trying = old.negligible * (POLISH_SHARE if plan.config.checks_by_values else 1.0)
    check.phase = where(
        is_last, where(check.promised > worth_trying, DESCENDING, PASSED), MEASURING
    )
    line = where(new.is_done, axes.first_move(plan, check, e), new.move)
    line = where(falls, new.measured * EXTENSION, where(is_last, new.axes.newton, line))
    return CheckStep(check, ONE, line, TRUE)


def _on_line(plan: Plan, old: Check, given: Given) -> CheckStep:
    p, most = given.along, given.longest / given.step
    wanted, is_finite = p.wanted_factor(old, plan.eps * abs(p.linear)), p.rise < INF
    is_done = (parabola.is_close(minimum(wanted, most)) & is_finite) | given.is_empty
    is_done |= old.trials + 1 >= parabola.MAX_TRIALS
    noise = where(is_done, where(is_finite, p.unexplained, INF), ZERO)
    check = replace(old, noise=maximum(maximum(old.noise, -p.rise), noise))
    depth = p.depth(_size_of_x(plan, old) / given.length)
    check.softest_depth = minimum(old.softest_depth, where(is_done, depth, INF))
    factor = minimum(parabola.damped(wanted, old.trials), most)
    again = CheckStep(replace(check, trials=old.trials + 1), given.step * factor)

    share, promised = where(
        p.falls_away(old), (ONE * EXTENSION, -p.rise * EXTENSION), p.newton(old)
    )
    descent = replace(check, phase=DESCENDING, trials=ZERO_COUNT, promised=promised)
    descending = CheckStep(descent, given.step * minimum(share, most))
    descends = (promised > old.negligible) & (share > 0)
    return where(is_done, where(descends, descending, _next_line(check, given)), again)


def _next_line(old: Check, given: Given) -> CheckStep:
    if given.entries is not None:
        return CheckStep(replace(old, phase=PASSED), ONE, given.entries.move)
    next_restart = (old.index // BY_SIZES + 1) * BY_SIZES
    index = where(given.is_empty, next_restart, old.index + 1)
    ends = (index >= LINES) | (maximum(old.noise, old.unfound) > old.negligible)
    check = replace(old, phase=where(ends, PASSED, MEASURING), index=index, trials=ZERO_COUNT)
    step = minimum(given.step * EXTENSION, given.longest)
    return CheckStep(check, step, changes_line=TRUE, restarts=index == next_restart)


def _descend(plan: Plan, old: Check, given: Given, is_believed: Flag) -> CheckStep:
    rise, is_first, has_axes = given.along.rise, old.trials == 0, given.entries is not None
    next_phase = IDLE
    if plan.config.checks_by_values:  # one adaptive gradient costs more than another check
        is_straight = is_first & (-rise > 1.5 * old.promised)  # the method runs faster down that
        # Far from the answer, Newton's steps are poor, and drift along lines of minima.
        is_far = -rise > maximum(old.tolerable, FAR_SHARE * given.fall)
        next_phase = where(is_straight | is_far, IDLE, OUTWARD)
    is_new_scale = (old.index >= BY_SIZES) & (old.index != STEEPEST) & (not has_axes)
    check = replace(old, phase=next_phase)
    check.noise = where(-rise > 2 * old.noise, ZERO, old.noise)  # those lower trials were no noise
    check.asks_for_sizes = is_new_scale & (-rise > old.tolerable)
    if has_axes:
        nearby = margins.VANISHING_SHARE * _size_of_x(plan, old)
        check.is_f_vanishing = abs(old.f) < -rise * (nearby / given.length)

    is_found = (rise < -old.negligible) & is_believed
    if plan.config.checks_by_values:
        is_polish = is_first & (old.promised <= old.negligible)
        # In a nearly exact fit, it may gain much of f. Another may then gain more.
        is_last = (-rise <= abs(old.f) / 10) | (old.futile_checks > margins.MAX_FUTILE_CHECKS)
        check.phase = where(is_polish, where(is_last, PASSED, OUTWARD), check.phase)
        is_found |= is_polish & (rise < minimum(old.negligible, given.fall / 10))

    # If f is the very same there, it is too coarse to show the decrease, and has none to give.
    is_f_unchanged = is_first & (rise == 0)
    shorter = replace(old, trials=old.trials + 1, promised=old.promised * BACKTRACK)
    shorter.unfound = where(is_f_unchanged, old.unfound, maximum(old.unfound, old.promised))
    if not plan.config.differenced:  # if it ignores even a clear slope, its terms must cancel
        clear = maximum(margins.MIN_AIM * old.negligible, margins.NOISE_OF_F * abs(old.f))
        cancels = (rise == 0) & (-given.along.linear > clear)
        shorter.noise = maximum(old.noise, where(cancels, abs(old.f) / margins.HEADROOM, ZERO))
    goes_on = (shorter.promised > old.negligible) & (shorter.trials < parabola.MAX_TRIALS)
    ended = _next_line(shorter, given)
    not_found = where(
        goes_on & not_(is_f_unchanged),
        CheckStep(shorter, given.step * BACKTRACK, ended.line),
        ended,
    )
    return where(
        is_found,
        CheckStep(check, ONE, ended.line, restarts=TRUE, accepts=TRUE),
        not_found,
    )
