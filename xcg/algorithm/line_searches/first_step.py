"""The step that a search tries first."""

from xcg.algorithm.directions.products import Products
from xcg_backends.scalars import Scalar, maximum, minimum, sqrt, where
from xcg_backends.sweeps import Survey

FIRST_MOVE = 0.1
GROWTH = 10.0  # a first trial moves at most this many times as far as any step before it


class FirstStep:
    """Guesses that do not depend on the scale of f or of the direction."""

    overshoot = 1.0

    def opening(self, f: Scalar, largest_g: Scalar, survey: Survey, eps: float) -> Scalar:
        """Along -g, with nothing to go by. It errs on the short side, as the search can step out.

        The steepest unknowns move by a tenth of their own size, but by no more than 0.1: a large x
        may only mean a distant origin. The move is never so short that x would round it away.
        """
        size = survey.largest_gx
        from_zero = where(f != 0, 2 * abs(f) * (largest_g / survey.gg), FIRST_MOVE)
        by_size = FIRST_MOVE * maximum(size, minimum(from_zero, eps**0.5 * survey.largest_x))
        move = minimum(where(size > 0, by_size, from_zero), FIRST_MOVE)
        return maximum(move, eps**0.5 * size) / largest_g

    def following(self, last: Products, slope: Scalar, dd: Scalar, longest_move: Scalar) -> Scalar:
        """The minimum along the new direction, were it curved as the last one was."""
        furthest = GROWTH * longest_move / sqrt(dd)
        by_curvature = self.overshoot * last.step * (-slope / last.dy) * (last.dd / dd)
        return minimum(where(last.dy > 0, by_curvature, GROWTH * same_length(last, dd)), furthest)


def same_length(last: Products, dd: Scalar) -> Scalar:
    return last.step * sqrt(last.dd / dd)
