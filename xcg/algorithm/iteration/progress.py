"""What the solver learns about f as it goes: its noise, and whether there is still progress."""

from xcg.algorithm.iteration.points import Point
from xcg.algorithm.iteration.probe import due_after
from xcg.algorithm.line_searches.line import Line, Sample
from xcg_backends.scalars import (
    FALSE,
    INF,
    NONE_YET,
    ZERO,
    Count,
    Flag,
    Scalar,
    maximum,
    minimum,
    not_,
    where,
)
from xcg_backends.scalars.precision import Precision
from xcg_backends.scalars.records import record, replace

PATIENCE = 100  # evaluations without progress that are always allowed
ROUNDING = 32  # units in the last place by which any f may be off


@record
class Progress:
    largest_f: Scalar = ZERO  # |f| at any iterate
    first_f: Scalar = -INF
    floor: Scalar = -INF  # below this, f may be unbounded
    horizon: Scalar = ZERO  # and it is, if a trial that far away is below the floor
    has_run_away: Flag = FALSE
    noise: Scalar = ZERO  # what a failed search has shown, beyond what searches allow anyway
    scatter: Scalar = ZERO  # the relative changes in f seen over steps too short to cause them
    unexplained: Scalar = ZERO  # the largest rise since the last progress that the slopes deny
    contradictions: Count = NONE_YET  # all trials so far that had such a rise, beyond the noise
    blocked: Flag = FALSE  # what last turned a search back was a value that is not finite
    hit_singular_bound: Flag = FALSE  # a trial on a bound had a finite f, but no finite gradient
    marked_f: Scalar = INF  # at the last progress
    marked_norm: Scalar = INF
    deadline: Count = NONE_YET + PATIENCE  # the gradient by which there must be more
    failures: Count = NONE_YET
    marked_stake: Scalar = INF
    probe_due: Count = due_after(NONE_YET)  # the same for the default test, which is less patient

    @property
    def is_at_start(self) -> Flag:
        return self.marked_f == INF

    def blur(self, f: Scalar, eps: Scalar) -> Scalar:
        """Two values near f that differ by less than this are equal, for all that is known."""
        return maximum(maximum(4 * self.scatter, ROUNDING * eps) * abs(f), self.noise)

    def contradicts_gradient(self, precision: Precision) -> Flag:
        """Whether f rose against its slope by more than rounding could account for."""
        limit: Scalar = precision.eps**0.5 * self.largest_f
        return self.unexplained > limit


def after_start(
    old: Progress, f: Scalar, slope: Scalar, size: Scalar, precision: Precision
) -> Progress:
    depth = minimum((abs(f) + slope * size) / precision.eps**2, precision.huge / 16)
    horizon = size / precision.eps**0.5
    return replace(old, first_f=f, largest_f=abs(f), floor=f - depth, horizon=horizon, marked_f=f)


def runs_away(old: Progress, f: Scalar, distance: Scalar, precision: Precision) -> Flag:
    """A long fall alone proves nothing: from far out on its tail, a bell curve has one too."""
    is_extreme: Flag = (distance > old.horizon) | (f < -(precision.huge**0.75))
    return (f < old.floor) & (f > -INF) & is_extreme


def after_rejection(old: Progress, line: Line, sample: Sample) -> Progress:
    # Where the slope has hardly changed, f must have fallen.
    straight = abs(sample.slope - line.slope) <= -0.5 * line.slope
    finite = sample.rise < INF
    rise_against_slope = where(straight & finite, sample.rise / line.scale, ZERO)
    return replace(
        old,
        scatter=_scatter(old, line, sample),
        unexplained=maximum(old.unexplained, rise_against_slope),
        contradictions=old.contradictions + (rise_against_slope * line.scale > line.noise),
        blocked=not_(finite) | (old.blocked & (sample.rise <= line.noise) & (sample.slope < 0)),
    )


def after_step(
    old: Progress, line: Line, sample: Sample, point: Point, norm: Scalar, njev: Count
) -> Progress:
    """`norm` is the 2-norm of the gradient, which falls more steadily than its largest entry."""
    size = abs(point.f)
    # A fall is no progress if rounding f, or rounding x, could have made it.
    fell = point.f + line.eps * (ROUNDING * size + point.stake) < old.marked_f
    marked_f, unexplained, blocked = where(
        fell,
        (point.f, ZERO, FALSE),
        (old.marked_f, old.unexplained, old.blocked & (sample.slope < 0)),
    )
    marked_norm, deadline = where(
        fell | (norm < 0.99 * old.marked_norm),
        (norm, _deadline(njev)),
        (old.marked_norm, old.deadline),
    )
    has_halved = point.stake < 0.5 * old.marked_stake
    marked_stake = where(fell | has_halved, point.stake, old.marked_stake)
    probe_due = where(has_halved, maximum(old.probe_due, due_after(njev, 8)), old.probe_due)
    probe_due = where(fell, due_after(njev), probe_due)
    return replace(
        old,
        marked_stake=marked_stake,
        probe_due=probe_due,
        largest_f=maximum(size, old.largest_f),
        scatter=_scatter(old, line, sample),
        unexplained=unexplained,
        blocked=blocked,
        marked_f=marked_f,
        marked_norm=marked_norm,
        deadline=deadline,
        failures=NONE_YET,
    )


def after_failure(old: Progress, found_lower: Flag, precision: Precision) -> Progress:
    noise = where(old.contradicts_gradient(precision), ZERO, 4 * old.unexplained)
    failures = old.failures + where(found_lower, 1, 3)
    return replace(old, failures=failures, noise=maximum(old.noise, noise))


def with_clean_record(old: Progress, njev: Count) -> Progress:
    """For a better gradient, which is not to blame for the failures so far."""
    deadline = _deadline(njev)
    return replace(
        old,
        failures=NONE_YET,
        deadline=deadline,
        probe_due=due_after(njev),
        unexplained=ZERO,
        noise=ZERO,
        hit_singular_bound=FALSE,
    )


def _deadline(njev: Count) -> Count:
    return PATIENCE + njev + njev // 2


def _scatter(old: Progress, line: Line, sample: Sample) -> Scalar:
    excess = abs(sample.rise) - sample.step * (abs(line.slope) + abs(sample.slope))
    relative = excess / (abs(line.value) * line.scale)
    return where(
        (excess <= line.noise) & (relative > old.scatter) & (relative < 0.01), relative, old.scatter
    )
