"""What the solver learns about f as it goes: its noise, and whether there is still progress."""

from xcg.algorithm.iteration.points import ROUNDING, Point
from xcg.algorithm.line_searches.line import Line, Sample
from xcg_backends.scalars import (
    FALSE,
    INF,
    ZERO,
    ZERO_COUNT,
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

STALL_EVALUATIONS = 100  # evaluations without progress that are always allowed
MIN_GAIN_BY_RISE = (
    1e-2  # of a rise against the slope; a search that then gains less has made no progress
)


@record
class Progress:
    largest_f: Scalar = ZERO  # |f| at any iterate
    first_f: Scalar = -INF
    floor: Scalar = -INF  # below this, f may be unbounded
    divergence_distance: Scalar = ZERO  # it is, if a trial this far away is below `floor`
    has_diverged: Flag = FALSE
    noise: Scalar = ZERO  # the absolute noise in f that failed line searches have shown
    relative_noise: Scalar = ZERO  # seen over steps too short to change f
    unexplained_rise: Scalar = ZERO  # the largest on a downhill slope since progress
    search_rise: Scalar = ZERO  # the same, in the line search under way
    is_contradicted: Flag = FALSE  # a search has crept since the last progress
    contradictions: Count = ZERO_COUNT  # trials at which f rose on a downhill slope
    blocked: Flag = FALSE  # NaN or infinity last stopped the line search
    hit_singular_bound: Flag = FALSE  # a trial on a bound had a finite f, but no finite gradient
    f_at_progress: Scalar = INF  # at the last progress
    norm_at_progress: Scalar = INF
    stall_deadline: Count = ZERO_COUNT + STALL_EVALUATIONS  # in gradient evaluations
    failures: Count = ZERO_COUNT

    @property
    def is_at_start(self) -> Flag:
        return self.f_at_progress == INF

    def f_noise(self, f: Scalar, eps: Scalar) -> Scalar:
        """Two values near f that differ by less than this cannot be told apart."""
        return maximum(maximum(4 * self.relative_noise, ROUNDING * eps) * abs(f), self.noise)

    def contradicts_gradient(self, precision: Precision) -> Flag:
        """Whether f rose against its slope by more than rounding could account for."""
        limit: Scalar = precision.eps**0.5 * self.largest_f
        return self.unexplained_rise > limit


def after_start(
    old: Progress, f: Scalar, slope: Scalar, size: Scalar, precision: Precision
) -> Progress:
    depth = minimum((abs(f) + slope * size) / precision.eps**2, precision.huge / 16)
    divergence_distance = size / precision.eps**0.5
    return replace(
        old,
        first_f=f,
        largest_f=abs(f),
        floor=f - depth,
        divergence_distance=divergence_distance,
        f_at_progress=f,
    )


def diverges(old: Progress, f: Scalar, distance: Scalar, precision: Precision) -> Flag:
    """A large decrease is not enough: a bell curve has one too, from far out on its tail."""
    is_extreme: Flag = (distance > old.divergence_distance) | (f < -(precision.huge**0.75))
    return (f < old.floor) & (f > -INF) & is_extreme


def after_rejection(old: Progress, line: Line, sample: Sample) -> Progress:
    # Where the slope has hardly changed, f must have fallen.
    straight = abs(sample.slope - line.slope) <= -0.5 * line.slope
    finite = sample.rise < INF
    rise_against_slope = where(straight & finite, sample.rise / line.scale, ZERO)
    return replace(
        old,
        relative_noise=_relative_noise(old, line, sample),
        unexplained_rise=maximum(old.unexplained_rise, rise_against_slope),
        search_rise=maximum(old.search_rise, rise_against_slope),
        contradictions=old.contradictions + (rise_against_slope * line.scale > line.noise),
        blocked=not_(finite) | (old.blocked & (sample.rise <= line.noise) & (sample.slope < 0)),
    )


def after_step(
    old: Progress, line: Line, sample: Sample, point: Point, norm: Scalar, njev: Count
) -> Progress:
    """`norm` is the 2-norm of the gradient, which falls more steadily than its largest entry."""
    # A decrease is not progress if rounding f or x could have caused it.
    fell = point.f + point.rounding(line.eps) < old.f_at_progress
    # Nor if the search has only crept up to a jump, or to where f parts from its gradient.
    creeps = old.search_rise > maximum(
        line.eps**0.5 * old.largest_f, -sample.rise / line.scale / MIN_GAIN_BY_RISE
    )
    fell &= not_(creeps)
    f_at_progress, unexplained_rise, blocked = where(
        fell,
        (point.f, ZERO, FALSE),
        (old.f_at_progress, old.unexplained_rise, old.blocked & (sample.slope < 0)),
    )
    norm_at_progress, stall_deadline = where(
        fell | ((norm < 0.99 * old.norm_at_progress) & not_(creeps)),
        (norm, _stall_deadline(njev)),
        (old.norm_at_progress, old.stall_deadline),
    )
    return replace(
        old,
        largest_f=maximum(abs(point.f), old.largest_f),
        relative_noise=_relative_noise(old, line, sample),
        unexplained_rise=unexplained_rise,
        blocked=blocked,
        f_at_progress=f_at_progress,
        norm_at_progress=norm_at_progress,
        stall_deadline=stall_deadline,
        failures=ZERO_COUNT,
        search_rise=ZERO,
        is_contradicted=creeps | (old.is_contradicted & not_(fell)),
    )


def after_failure(old: Progress, found_lower: Flag, precision: Precision) -> Progress:
    noise = where(old.contradicts_gradient(precision), ZERO, 4 * old.unexplained_rise)
    failures = old.failures + where(found_lower, 1, 3)
    return replace(old, failures=failures, noise=maximum(old.noise, noise))


def with_failures_reset(old: Progress, njev: Count) -> Progress:
    """For when the gradient has been improved, so that earlier failures no longer count."""
    stall_deadline = _stall_deadline(njev)
    return replace(
        old,
        failures=ZERO_COUNT,
        stall_deadline=stall_deadline,
        unexplained_rise=ZERO,
        noise=ZERO,
        hit_singular_bound=FALSE,
    )


def _stall_deadline(njev: Count) -> Count:
    return STALL_EVALUATIONS + njev + njev // 2


def _relative_noise(old: Progress, line: Line, sample: Sample) -> Scalar:
    excess = abs(sample.rise) - sample.step * (abs(line.slope) + abs(sample.slope))
    relative = excess / (abs(line.value) * line.scale)
    return where(
        (excess <= line.noise) & (relative > old.relative_noise) & (relative < 0.01),
        relative,
        old.relative_noise,
    )
