"""Which decreases in f are too small to count. All are shares of what the solve has measured."""

from xcg.algorithm.iteration.check.state import Check
from xcg.algorithm.iteration.points import Point
from xcg_backends.scalars import INF, Flag, Scalar, clip, maximum, minimum, sqrt, where
from xcg_backends.scalars.precision import Precision
from xcg_backends.scalars.records import replace

# The accuracy of a tidy answer: a share of f for each precision, or of the way that x has come.
OF_F, OF_WAY = {64: 1e-12, 32: 1e-8}, 1e-7
# An f that only approaches 0 would run until it underflows. A start may be 1e40 times too high.
VANISHED = 1e-60
NOISE_OF_F, NOISE_OF_FALL = 1e-6, 1e-9  # noise below either share does not matter
MAX_FUTILE_CHECKS = 3  # Newton's steps reach the accuracy in fewer, so more of them mean noise


def wanted(check: Check, point: Point, fall: Scalar, precision: Precision) -> Scalar:
    """The decrease that may remain in a tidy problem, if rounding allows."""
    of_f = OF_F[precision.bits] * minimum(abs(point.f), maximum(fall, check.depth))
    of_way = OF_WAY**2 * _fall_near_x(check, fall, OF_WAY**1.5)
    return maximum(maximum(of_f, of_way), VANISHED * fall + 100 * precision.tiny)


def _fall_near_x(check: Check, fall: Scalar, share: float) -> Scalar:
    """A wild start inflates the fall, so the depth caps it. But at the origin there is no depth."""
    is_at_origin = check.largest_x <= share * check.first_largest_x
    return where(is_at_origin, fall, minimum(fall, check.depth))


def tolerable(check: Check, point: Point, fall: Scalar, precision: Precision) -> Scalar:
    """The decrease that may remain if noise hides it."""
    of_f = NOISE_OF_F * minimum(abs(point.f), maximum(fall, check.depth))
    of_fall = NOISE_OF_FALL * _fall_near_x(check, fall, OF_WAY**0.5)
    least = 10 * maximum(rounding(check, point, precision), wanted(check, point, fall, precision))
    return maximum(maximum(of_f, of_fall), least)


def rounding(check: Check, point: Point, precision: Precision) -> Scalar:
    """A sum of squares also has the rounding errors of its residuals."""
    of_residuals = precision.eps * sqrt(abs(point.f)) * sqrt(check.depth)
    return point.rounding(precision.eps) + of_residuals


def is_lenient(check: Check) -> Flag:
    return check.futile_checks >= MAX_FUTILE_CHECKS


def with_margins(
    old: Check, depth: Scalar, point: Point, fall: Scalar, precision: Precision
) -> Check:
    """The margins for a check of this point."""
    check = replace(old, depth=where(depth < INF, depth, 0.0), f=point.f)
    noise = tolerable(check, point, fall, precision)
    check.futile_checks = where(old.f - point.f <= noise, old.futile_checks + 1, 0)
    strict = maximum(wanted(check, point, fall, precision), rounding(check, point, precision))
    # If f itself is lost in the noise, its terms cancel, and they are as large as the depth.
    cancellation = max(100 * precision.eps, OF_F[64]) * maximum(check.depth, fall)
    is_lost = abs(point.f) <= 100 * old.noise
    lenient = maximum(noise, where(is_lost, cancellation, 0.0))
    check.negligible = where(is_lenient(check), lenient, strict)
    ample = 1e-3 * maximum(check.depth, abs(point.f))
    check.aim = check.negligible * clip(ample / check.negligible, 300.0, precision.eps**-0.4)
    return check
