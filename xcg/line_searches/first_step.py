"""The step that a search tries first."""

from xcg.directions.products import Products
from xcg_backends.scalars import Scalar, minimum, where


class FirstStep:
    """Guesses that do not depend on the scale of f or of the direction."""

    def opening(self, f: Scalar, gg: Scalar, largest_x: Scalar, largest_g: Scalar) -> Scalar:
        """Along -g with nothing to go by: a tenth of the size of x or, from zero, at most 1."""
        unit = 1 / largest_g
        from_zero = where(f != 0, minimum(unit, 2 * abs(f) / gg), unit)
        return where(largest_x > 0, 0.1 * largest_x * unit, from_zero)

    def following(self, last: Products, slope: Scalar, dd: Scalar) -> Scalar:
        """The minimum along the new direction, were it curved as the last one was."""
        by_curvature = last.step * (-slope / last.dy) * (last.dd / dd)
        furthest = 10 * same_length(last, dd)
        return where(last.dy > 0, minimum(by_curvature, 100 * furthest), furthest)


def same_length(last: Products, dd: Scalar) -> Scalar:
    return last.step * (last.dd / dd) ** 0.5
