"""The step that a search tries first."""

from xcg.algorithm.directions.products import Products
from xcg_backends.scalars import Scalar, maximum, minimum, sqrt, where
from xcg_backends.sweeps import GradientSummary

FIRST_MOVE = 0.1
GROWTH = 10.0  # a first trial moves at most this many times as far as any step before it


class FirstStep:
    """Guesses that do not depend on the scale of f or of the direction."""

    overshoot = 1.0

    def opening(self, f: Scalar, largest_g: Scalar, summary: GradientSummary, eps: float) -> Scalar:
        """The first step of a solve, along -g. It errs on the short side, since the search can
        extend it.

        The steepest unknowns move by a tenth of their own size, but by no more than 0.1: a large x
        may only mean a distant origin. The move is never so short that x would round it away.
        """
        size = summary.largest_gx
        from_zero = where(f != 0, 2 * abs(f) * (largest_g / summary.gg), FIRST_MOVE)
        by_size = FIRST_MOVE * maximum(size, minimum(from_zero, eps**0.5 * summary.largest_x))
        move = minimum(where(size > 0, by_size, from_zero), FIRST_MOVE)
        return maximum(move, eps**0.5 * size) / largest_g

    def following(self, last: Products, slope: Scalar, dd: Scalar, longest_move: Scalar) -> Scalar:
        """The minimum along the new direction, if its curvature were that of the last direction."""
        max_move = GROWTH * longest_move / sqrt(dd)
        by_curvature = self.overshoot * last.step * (-slope / last.dy) * (last.dd / dd)
        return minimum(where(last.dy > 0, by_curvature, GROWTH * same_length(last, dd)), max_move)


def same_length(last: Products, dd: Scalar) -> Scalar:
    return last.step * sqrt(last.dd / dd)
