"""Which decreases in f are too small to count. All are shares of what the solve has measured."""

from xcg.algorithm.iteration.check.state import Check
from xcg.algorithm.iteration.plan import Plan
from xcg.algorithm.iteration.points import Point
from xcg_backends.scalars import INF, ZERO, Flag, Scalar, clip, maximum, minimum, not_, sqrt, where
from xcg_backends.scalars.precision import Precision
from xcg_backends.scalars.records import replace

# The accuracy of a tidy answer: a share of f for each precision, or of the way that x has come.
OF_F, OF_WAY = {64: 1e-12, 32: 1e-8}, 1e-7
# An f that only approaches 0 would run until it underflows. A wild start may be 1e50 too high.
OF_FALL = 1e-60
NOISE_OF_F, NOISE_OF_FALL = 1e-6, 1e-9  # noise below either share does not matter
# A stiff term, such as a penalty, inflates the fall. So it counts as at most this many depths of
# the softest line, along which x is then right to about 1e-5 of its size.
SOFTEST_DEPTHS = 1e3
VANISHING_SHARE = 0.01  # of x's size; f is vanishing if its slope would take it to 0 so soon
CANCELLATION = 100.0  # roundings of its terms by which an f of about 0 may be off
LEAST_NOISE = 8.0  # roundings of f; a check that meets more noise raises its margin
HEADROOM = 10.0  # over a noise, for the largest of its many values to stay below
MAX_FUTILE_CHECKS = 3  # Newton's steps converge in fewer, so the rest only chase noise or kinks
AIM_SHARE = 1e-3  # of f or its depth; up to this rise, most lines are parabolas
MIN_AIM = 300.0  # times `negligible`; less would let a kink or a noisy gradient pass by chance


def wanted(check: Check, point: Point, fall: Scalar, precision: Precision) -> Scalar:
    """The decrease that may remain in a tidy problem, if rounding allows."""
    of_f = OF_F[precision.bits] * _size_of_f(check, point, fall)
    near_x = _fall_near_x(check, fall, OF_WAY**1.5)
    of_way = OF_WAY**2 * minimum(near_x, SOFTEST_DEPTHS * check.softest_depth)
    # That is a move along the stiffest line. Along a softer one, all of f may be left to gain.
    of_way = where(abs(point.f) <= of_way, of_way, ZERO)
    return maximum(maximum(of_f, of_way), OF_FALL * fall + MIN_AIM * precision.tiny)


def without_noise(check: Check, point: Point, fall: Scalar, precision: Precision) -> Scalar:
    """The decrease that is negligible if no check has met noise."""
    least = LEAST_NOISE * precision.eps * abs(point.f)
    return maximum(wanted(check, point, fall, precision), least)


def _size_of_f(check: Check, point: Point, fall: Scalar) -> Scalar:
    """A constant that is added to f inflates it, so the changes in f cap it."""
    return minimum(abs(point.f), maximum(fall, check.depth))


def _fall_near_x(check: Check, fall: Scalar, share: float) -> Scalar:
    """A wild start inflates the fall, so the depth caps it. But at the origin there is no depth."""
    is_at_origin = check.largest_x <= share * check.first_largest_x
    return where(is_at_origin, fall, minimum(fall, check.depth))


def is_f_mere_noise(check: Check, point: Point) -> Flag:
    return abs(point.f) <= CANCELLATION * check.noise


def outward_size(check: Check, point: Point, largest_x: Scalar) -> Scalar:
    """The size of the unknowns, as a multiple of x. It is 1 if f cannot tell x from 0."""
    is_at_origin = is_f_mere_noise(check, point) & (check.depth <= CANCELLATION**2 * check.noise)
    return where(is_at_origin & (largest_x > 0) & (largest_x < 1), 1 / largest_x, 1.0)


def worst_rounding(check: Check, point: Point, precision: Precision) -> Scalar:
    """With that of the residuals, in case f is a sum of their squares."""
    return point.rounding(precision.eps) + precision.eps * sqrt(abs(point.f)) * sqrt(check.depth)


def with_margins(plan: Plan, old: Check, depth: Scalar, point: Point, fall: Scalar) -> Check:
    """The margins for a check of this point."""
    precision = plan.precision
    check, eps = replace(old, depth=where(depth < INF, depth, ZERO), f=point.f), precision.eps
    strict = without_noise(check, point, fall, precision)
    of_fall = NOISE_OF_FALL * _fall_near_x(check, fall, OF_WAY**0.5)
    harmless = maximum(NOISE_OF_F * _size_of_f(check, point, fall), HEADROOM * strict)
    # If f itself is lost in its noise, its terms cancel. They are about as large as its changes.
    check.terms = maximum(old.terms, maximum(check.depth, fall))
    check.terms = terms = where(is_f_mere_noise(old, point), check.terms, ZERO)
    worst = worst_rounding(check, point, precision)
    rounding = maximum(HEADROOM * worst, max(CANCELLATION * eps, OF_F[64]) * terms)
    check.tolerable = maximum(maximum(harmless, of_fall), rounding)

    gain = old.f - point.f
    # After a wild start, the gain of one Newton step may look harmless and yet be most of f.
    is_closing_in = (gain > abs(point.f)) & (old.unfound == 0) & plan.config.checks_by_values
    is_all_rounding = (gain <= worst) & (abs(point.f) + fall <= CANCELLATION * worst)
    # The crawl to a singular minimum may be cut short, but not that along a stiff valley.
    is_harmless = (gain <= harmless) | (old.is_f_vanishing & (gain <= of_fall))
    is_futile = (is_harmless & not_(is_closing_in)) | is_all_rounding
    check.futile_checks = where(is_futile, old.futile_checks + 1, 0)
    floor = where(gain <= check.tolerable, old.noise_floor, ZERO)
    # The method may have lost the last gain again, and the two would then take turns for ever.
    chased = where(gain > 0, gain, old.promised)
    check.noise_floor = where(
        check.futile_checks >= MAX_FUTILE_CHECKS, maximum(floor, HEADROOM * chased), floor
    )
    check.negligible = maximum(strict, minimum(check.noise_floor, check.tolerable))
    # A longer line is measured more exactly. Values of f need that more than slopes do.
    parabolic = AIM_SHARE * maximum(check.depth, abs(point.f))
    check.aim = check.negligible * clip(parabolic / check.negligible, MIN_AIM, eps**-0.4)
    if plan.config.checks_by_values:
        check.aim = maximum(
            check.aim, AIM_SHARE * minimum(_size_of_f(check, point, fall), AIM_SHARE * fall)
        )
    return check
