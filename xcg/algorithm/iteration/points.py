"""Evaluated points, and which of two is the better."""

from xcg.algorithm.iteration.plan import LoopConfig
from xcg_backends.scalars import INF, ZERO, ZERO_COUNT, Count, Flag, Scalar, minimum
from xcg_backends.scalars.records import record

NEGLIGIBLE_DECREASE = 1e-10  # of f
ROUNDING = 32  # units in the last place by which any f may be off


@record
class Point:
    f: Scalar
    norm: Scalar  # of the projected gradient; may be left infinite if it exceeds the tolerance
    largest_projected_g: Scalar  # its max-norm, which is always measured
    largest_g: Scalar  # max |g|
    decrease_to_bound: Scalar | None  # predicted, if x moves to the near bounds
    sum_abs_gx: Scalar  # sum |g x|: the change in f if each unknown changed by its own size
    gradient_error: Scalar | None  # how far differences may put the norm off; NaN if unknown
    evaluation_id: Count | None  # which evaluation it was

    def rounding(self, eps: Scalar) -> Scalar:
        """The change in f that rounding f or x can cause."""
        return eps * (ROUNDING * abs(self.f) + self.sum_abs_gx)

    def passes_gradient_test(self, tolerance: Scalar) -> Flag:
        met = (self.norm <= tolerance) & (abs(self.f) < INF) & (self.largest_g < INF)
        return met if self.gradient_error is None else met & (self.gradient_error <= tolerance)

    def is_stationary(self, tolerance: Scalar, allowed_decrease: Scalar | None = None) -> Flag:
        """The gradient test, with a check on bounds that are near but not reached.

        Such a bound makes the projected gradient small even on a steep slope. That counts only if f
        would hardly decrease on the way to the bound.
        """
        met = self.passes_gradient_test(tolerance)
        if self.decrease_to_bound is None:
            return met
        allowed_decrease = (
            NEGLIGIBLE_DECREASE * abs(self.f) if allowed_decrease is None else allowed_decrease
        )
        return met & (
            (self.largest_g <= tolerance)
            | (self.decrease_to_bound <= minimum(tolerance, allowed_decrease))
        )


def no_point(config: LoopConfig) -> Point:
    return Point(
        f=INF,
        norm=INF,
        largest_projected_g=INF,
        largest_g=INF,
        decrease_to_bound=INF if config.checks_decrease_to_bound else None,
        sum_abs_gx=ZERO,
        gradient_error=INF if config.differenced else None,
        evaluation_id=ZERO_COUNT if config.tracks_evaluation_ids else None,
    )


def is_better(a: Point, b: Point, noise: Scalar) -> Flag:
    """Whether a is lower than b or, if they are equal within the noise, has a smaller gradient."""
    flatter = (a.largest_projected_g < b.largest_projected_g) | (
        (a.largest_projected_g == b.largest_projected_g) & (a.f < b.f)
    )
    return (a.f + noise < b.f) | ((a.f - noise <= b.f) & flatter)
