"""Evaluated points, and which of two is the better."""

from xcg.algorithm.iteration.plan import Shape
from xcg_backends.scalars import FALSE, INF, NONE_YET, TRUE, ZERO, Count, Flag, Scalar, minimum
from xcg_backends.scalars.records import record

UNSEEN_FALL = 1e-10  # of f


@record
class Point:
    f: Scalar
    norm: Scalar  # of the projected gradient; may be left infinite if it exceeds the tolerance
    residual: Scalar  # its max-norm, which is always measured
    largest: Scalar  # max |g|
    fall: Scalar | None  # what f stands to lose on the way to the bounds that are that near
    stake: Scalar  # sum |g x|: what f stands to lose if each unknown changes by its own size
    is_small: Flag  # whether g is, for the sizes of x and f; always true under a given tolerance
    is_loose: Flag | None  # whether an unknown lies on a bound that g does not push it against
    # With finite differences:
    gradient_error: Scalar | None  # how far the norm may be off; NaN if unknown
    stake_error: Scalar | None
    gain: Scalar | None  # the most that f can fall along the axes
    serial: Count | None  # which evaluation it was

    def rounding(self, eps: Scalar) -> Scalar:
        """What rounding f, or rounding x, can do to f."""
        return eps * (8 * abs(self.f) + self.stake)

    def passes_gradient_test(self, tolerance: Scalar) -> Flag:
        met = (self.norm <= tolerance) & (abs(self.f) < INF) & (self.largest < INF)
        return met if self.gradient_error is None else met & (self.gradient_error <= tolerance)

    def meets(self, tolerance: Scalar) -> Flag:
        return self.is_flat(tolerance) & self.is_small

    def is_flat(self, tolerance: Scalar, small_fall: Scalar | None = None) -> Flag:
        """The gradient test; but a bound that is merely near does not excuse a steep slope, unless
        f has next to nothing to gain on the way there.
        """
        met = self.passes_gradient_test(tolerance)
        if self.fall is None:
            return met
        small_fall = UNSEEN_FALL * abs(self.f) if small_fall is None else small_fall
        return met & ((self.largest <= tolerance) | (self.fall <= minimum(tolerance, small_fall)))


def no_point(shape: Shape) -> Point:
    return Point(
        f=INF,
        norm=INF,
        residual=INF,
        largest=INF,
        fall=INF if shape.minds_fall else None,
        stake=ZERO,
        is_small=TRUE,
        is_loose=FALSE if shape.probes_bounds else None,
        gradient_error=INF if shape.differenced else None,
        stake_error=ZERO if shape.differenced else None,
        gain=INF if shape.differenced else None,
        serial=NONE_YET if shape.numbers_points else None,
    )


def is_better(a: Point, b: Point, noise: Scalar) -> Flag:
    """Lower; or, among values equal within the noise, with the smaller gradient."""
    flatter = (a.residual < b.residual) | ((a.residual == b.residual) & (a.f < b.f))
    return (a.f + noise < b.f) | ((a.f - noise <= b.f) & flatter)
