"""One trial of the check. x stays where it is until a lower point is found.

1. The outward trial lengthens x by a sixteenth. A solve that has run away goes on falling there.
   Otherwise the change in f gives the scale for the margins.
2. Lines from x are measured. Few unknowns get `axes`. Many get a few lines from restarts: off the
   weakly active bounds, along -x^2 g, and along the steepest descent. Each of those is followed by
   the part of it whose slope did not change, since steeper unknowns may have hidden that.
3. If the lines promise more than a negligible decrease, the descent looks for it.

If it is not there, f is noisy or not smooth, and the check is repeated with lenient margins.
"""

from collections.abc import Callable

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
    FALSE,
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
    where,
)
from xcg_backends.scalars.records import record, replace
from xcg_backends.sweeps import Entries

OUTWARD_STEP = 1 / 16
BACKTRACK = 0.1
# With many unknowns: the number of the first line from each restart, and of one after the last.
OFF_BOUNDS, BY_SIZES, STEEPEST, LINES = 0, 4, 8, 12


@record
class Given:
    """What the check needs of the loop."""

    iterate: Point
    fall: Scalar  # of f, since the start
    best_f: Scalar
    step: Scalar  # of the trial
    longest: Scalar  # step
    along: Parabola  # f along d, from the first sweep
    is_empty: Flag  # d is 0
    bound_margin: Scalar


def advance(plan: Plan, old: Check, given: Given, entries: Callable[[], Entries]) -> CheckStep:
    e = None if old.axes is None else entries()
    measuring = _on_line(plan, old, given) if e is None else _on_axis(plan, old, given, e)
    others = where(
        old.phase == OUTWARD, _outward(plan, old, given, e), _descend(plan, old, given, e)
    )
    new = where(old.phase == MEASURING, measuring, others)
    ends = new.check.phase == PASSED
    new.check.phase, new.check.futile_checks = where(
        ends, _conclusion(new.check, given), (new.check.phase, new.check.futile_checks)
    )
    new.restarts |= ends
    new.changes_line &= not_(new.restarts)
    return new


def _conclusion(check: Check, given: Given) -> tuple[Scalar, Scalar]:
    """The phase once no line is left, and the count of futile checks."""
    is_hopeless = margins.is_lenient(check) & (given.best_f >= given.iterate.f - check.negligible)
    phase = where(not_(check.is_doubtful) & (check.noise <= check.negligible), PASSED, where(is_hopeless, FAILED, OUTWARD))
    return phase, ZERO_COUNT + margins.MAX_FUTILE_CHECKS


def _outward(plan: Plan, old: Check, given: Given, e: Entries | None) -> CheckStep:
    p = given.along
    change = abs(p.rise) if plan.config.checks_by_values else maximum(abs(p.rise), p.quadratic)
    check = margins.with_margins(
        old, change / OUTWARD_STEP**2, given.iterate, given.fall, plan.precision
    )
    check = replace(check, phase=MEASURING, trials=ZERO_COUNT, promised=ZERO, noise=ZERO, is_doubtful=FALSE)
    if e is None:
        check.line = ZERO_COUNT + (OFF_BOUNDS if plan.config.bounded else BY_SIZES)
        measuring = CheckStep(check, ONE, restarts=TRUE)
    else:
        check.line, check.axes = ZERO_COUNT, no_axes(len(e.x), plan.config.differenced)
        measuring = CheckStep(check, ONE, axes.first_move(plan, check, e, check.line), TRUE)
    further = replace(check, phase=DESCENDING, promised=-p.rise / BACKTRACK**2)
    descending = CheckStep(
        further, minimum(given.step / BACKTRACK**2, given.longest), measuring.line
    )
    return where(p.rise < -check.negligible, descending, measuring)


def _with_doubt(old: Check, p: Parabola, unexplained: Scalar, is_done: Flag) -> Check:
    doubt = maximum(old.noise, -p.rise)
    noise = where(p.rise < INF, maximum(doubt, unexplained), doubt)
    return replace(old, noise=noise, is_doubtful=old.is_doubtful | (is_done & not_(p.rise < INF)))


def _on_axis(plan: Plan, old: Check, given: Given, e: Entries) -> CheckStep:
    found = axes.advance(plan, old, e, given.along.rise, given.bound_margin)
    check, falls = _with_doubt(old, found.found, found.unexplained, found.is_done), found.found.falls_away(old)
    check.axes, check.line = found.axes, old.line + found.is_done
    check.trials = where(found.is_done, ZERO_COUNT, old.trials + found.is_sampled)
    falls &= found.is_done
    check.promised = where(falls, -found.found.rise / BACKTRACK**2, old.promised + found.promised)
    is_last = (check.line >= len(e.x)) | falls
    check.phase = where(
        is_last, where(check.promised > old.negligible, DESCENDING, PASSED), MEASURING
    )
    line = where(found.is_done, axes.first_move(plan, check, e, check.line), found.move)
    line = where(falls, found.axes.line, where(is_last, found.axes.newton, line))
    return CheckStep(check, where(falls, ONE / BACKTRACK**2, ONE), line, TRUE)


def _on_line(plan: Plan, old: Check, given: Given) -> CheckStep:
    p, most = given.along, given.longest / given.step
    wanted = parabola.wanted_factor(p, old, plan.eps * abs(p.linear))
    is_done = (parabola.is_close(minimum(wanted, most)) & (p.rise < INF)) | given.is_empty
    is_done |= old.trials + 1 >= parabola.MAX_TRIALS
    check = _with_doubt(old, p, where(is_done, p.unexplained, ZERO), is_done)
    factor = minimum(parabola.damped(wanted, old.trials), most)
    again = CheckStep(replace(check, trials=old.trials + 1), given.step * factor)

    share, promised = where(p.falls_away(old), (ONE / BACKTRACK**2, -p.rise / BACKTRACK**2), p.newton(old))
    descent = replace(check, phase=DESCENDING, trials=ZERO_COUNT, promised=promised)
    descending = CheckStep(descent, given.step * minimum(share, most))
    descends = (promised > old.negligible) & (share > 0)
    return where(is_done, where(descends, descending, _next_line(check, given)), again)


def _next_line(old: Check, given: Given) -> CheckStep:
    """With many unknowns."""
    next_restart = (old.line // BY_SIZES + 1) * BY_SIZES
    line = where(given.is_empty, next_restart, old.line + 1)
    phase = where((line >= LINES) | old.is_doubtful | (old.noise > old.negligible), PASSED, MEASURING)
    check = replace(old, phase=phase, line=line, trials=ZERO_COUNT)
    step = minimum(given.step * parabola.BLIND_FACTOR**0.5, given.longest)
    return CheckStep(check, step, changes_line=TRUE, restarts=line == next_restart)


def _descend(plan: Plan, old: Check, given: Given, e: Entries | None) -> CheckStep:
    rise, line = given.along.rise, None if e is None else e.move
    is_first = old.trials == 0
    # A Newton step that does just what it promised is better followed by another than by the method.
    is_exact = is_first & (abs(old.promised + rise) < old.promised / 10) & (e is not None)
    is_much = -rise > margins.tolerable(old, given.iterate, given.fall, plan.precision)
    is_much &= (old.line >= BY_SIZES) & (old.line != STEEPEST) & (e is None)
    check = replace(old, phase=where(is_exact, OUTWARD, IDLE), asks_for_sizes=is_much)
    found = CheckStep(check, ONE, line, restarts=TRUE, accepts=TRUE)

    # If f is the very same there, it is too coarse to show the decrease, and has none to give.
    is_level = is_first & (rise == 0)
    shorter = replace(old, trials=old.trials + 1, promised=old.promised * BACKTRACK, is_doubtful=old.is_doubtful | not_(is_level))
    goes_on = (shorter.promised > old.negligible) & (shorter.trials < parabola.MAX_TRIALS)
    again = CheckStep(shorter, given.step * BACKTRACK, line)
    not_found = (
        _next_line(shorter, given)
        if e is None
        else CheckStep(replace(shorter, phase=PASSED), ONE, line)
    )
    return where(rise < -old.negligible, found, where(goes_on & not_(is_level), again, not_found))
