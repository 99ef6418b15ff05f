"""Models of f between two samples. Each gives its minimum as a fraction of the way across."""

from xcg.algorithm.line_searches.line import Sample
from xcg_backends.scalars import INF, Flag, Scalar, maximum, sqrt, where


def mean_slope(a: Sample, b: Sample, noise: Scalar) -> tuple[Scalar, Flag]:
    """The slope of the chord, and whether it tells more than the two slopes do.

    If it differs from their mean only by rounding, the mean takes its place.
    """
    width = b.step - a.step
    chord, mean = (b.rise - a.rise) / width, (a.slope + b.slope) / 2
    is_informative = abs((chord - mean) * width) > noise
    return where(is_informative, chord, mean), is_informative


def cubic(a: Sample, b: Sample, chord: Scalar) -> Scalar:
    """For the cubic through both samples, with a before b; NaN if it has no minimum."""
    bend = a.slope + b.slope - 3 * chord  # d1 in Nocedal and Wright's equation 3.59
    unit = abs(bend) + abs(a.slope) + abs(b.slope)  # keeps the squares in range
    root = unit * sqrt((bend / unit) ** 2 - (a.slope / unit) * (b.slope / unit))
    return (root + bend - a.slope) / (2 * root + b.slope - a.slope)


def inside(a: Sample, b: Sample, noise: Scalar) -> Scalar:
    """Interpolates by a cubic or, where f grows faster than a cubic can, by a line plus a power."""
    chord, _ = mean_slope(a, b, noise)
    slope_change = b.slope - a.slope
    power = slope_change / (chord - a.slope)
    by_power = (-a.slope / slope_change) ** (1 / maximum(power - 1, 1.0))
    return where((power > 3) & (b.slope > 0), by_power, cubic(a, b, chord))


def beyond(a: Sample, b: Sample, noise: Scalar) -> Scalar:
    """Extrapolates by a cubic, or by the secant of the slopes. At most 1 if neither has a minimum.

    If f looks like a concave quadratic, the answer is infinite. The cubic's formula would give it a
    sign that depends on rounding.
    """
    chord, is_informative = mean_slope(a, b, noise)
    by_cubic, by_secant = cubic(a, b, chord), a.slope / (a.slope - b.slope)
    by_quadratic = where(b.slope > a.slope, by_secant, INF)
    return where(is_informative, where(by_cubic > 1, by_cubic, by_secant), by_quadratic)


def curvature_length(a: Sample, b: Sample, rounding: Scalar) -> Scalar:
    """The distance over which the curvature changes by as much as itself: f'' / f'''."""
    width = b.step - a.step
    cubic_part = abs(b.rise - a.rise - width * (a.slope + b.slope) / 2) + rounding
    return width * (width * abs(b.slope - a.slope) / (12 * cubic_part))
