"""The step that a search tries first."""

from xcg.algorithm.directions.products import Products
from xcg_backends.scalars import Scalar, maximum, minimum, sqrt, where
from xcg_backends.sweeps import GradientSummary

FIRST_MOVE = 0.1  # as a share of x, and also at most
# A first trial moves at most this many times as far as any step before it. Where f is nearly
# straight or concave, as it often is between bounds, the last curvature would send it too far.
GROWTH = 10.0


class FirstStep:
    """Guesses that do not depend on the scale of f or of the direction."""

    overshoot = 1.0

    def opening(self, f: Scalar, largest_g: Scalar, summary: GradientSummary, eps: float) -> Scalar:
        """The first step of a solve, along -g. It errs on the short side, since the search can
        extend it.

        The steepest unknowns move by a tenth of their own size, but by no more than 0.1: a large x
        may only mean a distant origin. The move is never so short that x would round it away.
        """
        steepest_x = summary.largest_gx
        # The move to the minimum of a parabola whose least value is 0. It serves where x is 0.
        by_f = where(f != 0, 2 * abs(f) * (largest_g / summary.gg), FIRST_MOVE)
        by_x = FIRST_MOVE * maximum(steepest_x, minimum(by_f, eps**0.5 * summary.largest_x))
        move = minimum(where(steepest_x > 0, by_x, by_f), FIRST_MOVE)
        return maximum(move, eps**0.5 * steepest_x) / largest_g

    def following(self, last: Products, slope: Scalar, dd: Scalar, longest_move: Scalar) -> Scalar:
        """The minimum along the new direction, if its curvature were that of the last direction."""
        longest = GROWTH * longest_move / sqrt(dd)
        by_curvature = self.overshoot * last.step * (-slope / last.dy) * (last.dd / dd)
        return minimum(where(last.dy > 0, by_curvature, GROWTH * same_length(last, dd)), longest)


def same_length(last: Products, dd: Scalar) -> Scalar:
    """The step that moves x as far as the last one did."""
    return last.step * sqrt(last.dd / dd)
