"""Evaluated points, and which of two is the better."""

from xcg_backends.scalars import INF, NONE_YET, Count, Flag, Scalar
from xcg_backends.scalars.records import record


@record
class Point:
    f: Scalar
    norm: Scalar  # of the projected gradient; may be left infinite if it exceeds the tolerance
    residual: Scalar  # its max-norm, which is always measured
    largest: Scalar  # max |g|
    doubt: Scalar | None  # with finite differences, how far the norm may be off; NaN if unknown
    serial: Count | None  # which evaluation it was

    def meets(self, tolerance: Scalar) -> Flag:
        met = (self.norm <= tolerance) & (abs(self.f) < INF) & (self.largest < INF)
        return met if self.doubt is None else met & (self.doubt <= tolerance)


def no_point(differenced: bool, numbered: bool) -> Point:
    doubt, serial = INF if differenced else None, NONE_YET if numbered else None
    return Point(f=INF, norm=INF, residual=INF, largest=INF, doubt=doubt, serial=serial)


def is_better(a: Point, b: Point, noise: Scalar) -> Flag:
    """Lower; or, among values equal within the noise, with the smaller gradient."""
    flatter = (a.residual < b.residual) | ((a.residual == b.residual) & (a.f < b.f))
    return (a.f + noise < b.f) | ((a.f - noise <= b.f) & flatter)
