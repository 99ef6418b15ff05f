"""Evaluated points: the iterate, and a lower one that the searches passed over."""

from xcg_backends.base import Backend, Vector
from xcg_backends.precision import Precision
from xcg_backends.records import record
from xcg_backends.scalars import FALSE, INF, TRUE, Flag, Scalar, clip, power_of_two_near


@record
class Point:
    """f and its gradient. `g` is `scale` times the gradient, so that g.g stays in range."""

    f: Scalar
    g: Vector
    gg: Scalar
    scale: Scalar  # a power of two; 1 unless the gradient is huge or tiny


@record
class Spare:
    """The lowest point seen, if the iterate is not it; otherwise `point.f` is infinite."""

    point: Point
    x: Vector  # valid once the point is off the line, so most spares never cost a pass
    step: Scalar
    on_line: Flag


def is_lower(a: Scalar, b: Scalar, precision: Precision) -> Flag:
    """Lower by more than rounding. Within it, the later point has the better gradient."""
    return a + 32 * precision.eps * abs(a) < b


def keep(spare: Spare, point: Point, step: Scalar) -> Spare:
    return Spare(Point(point.f, point.g, point.gg, point.scale), spare.x, step, TRUE)


def emptied(spare: Spare, backend: Backend) -> Spare:
    point = Point(INF, backend.release(spare.point.g), spare.point.gg, spare.point.scale)
    return Spare(point, backend.release(spare.x), spare.step, FALSE)


def take_off_line(spare: Spare, backend: Backend, x: Vector, direction: Vector) -> Spare:
    spare.x, spare.on_line = backend.point(x, spare.step, direction), FALSE
    return spare


def safe_range(precision: Precision) -> tuple[float, float]:
    """Where g.g must lie for products of two inner products to be safe."""
    return precision.tiny**0.5, precision.huge**0.5


def rescaled(backend: Backend, point: Point) -> tuple[Point, Scalar]:
    """The point with g near 1 if it was out of range, and g's largest entry."""
    low, high = safe_range(backend.precision)
    tiny = backend.precision.tiny
    largest = backend.max_abs(point.g)

    def rescale(_: tuple[Point, Scalar]) -> tuple[Point, Scalar]:
        scale = clip(point.scale / power_of_two_near(largest), tiny, 1 / tiny)
        factor = clip(scale / point.scale, tiny, 1 / tiny)
        g = backend.combine((factor, point.g))
        return Point(point.f, g, backend.dot(g, g), point.scale * factor), largest * factor

    out_of_range = (point.gg < low) | (point.gg > high)
    return backend.when(out_of_range & (largest > 0) & (largest < INF), rescale, (point, largest))
