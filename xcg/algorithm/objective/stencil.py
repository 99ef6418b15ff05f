"""Differences along one unknown, with every point inside the bounds."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xcg_backends.scalars import ZERO, Scalar, clip, library_of, maximum, minimum, where
from xcg_backends.scalars.records import record


@record
class Parabola:
    """The one through f at x and at two points nearby."""

    step: Scalar
    slope: Scalar
    curvature: Scalar  # half the second derivative
    change: Scalar  # the larger of the two changes in f


@dataclass(frozen=True)
class Axis:
    value_at: Callable[[Scalar], Scalar]  # f with this unknown moved
    x: Scalar
    f: Scalar
    lower: Scalar
    upper: Scalar
    max_step: Scalar
    bits: int  # of x's dtype

    @property
    def room(self) -> Scalar:
        """The furthest that a point may lie, on the side with more room."""
        return minimum(maximum(self.upper - self.x, self.x - self.lower), self.max_step)

    def chord(self, step: Scalar) -> Scalar:
        """The one-sided difference quotient. It is 0 for an unknown that its bounds fix."""
        fits = (self.x + step >= self.lower) & (self.x + step <= self.upper)
        inward = self._roomier_side() * minimum(abs(step), self.room)
        offset, change = self._change(
            where(fits, clip(step, -self.max_step, self.max_step), inward)
        )
        return where(offset != 0, change / offset, ZERO)

    def parabola(self, step: Scalar) -> Parabola:
        """Through points on both sides of x or, near a bound, on one."""
        step = minimum(step, self.room / 2)
        fits = (self.x - step >= self.lower) & (self.x + step <= self.upper)
        inward = self._roomier_side() * step
        (a, at_a), (b, at_b) = map(self._change, where(fits, (step, -step), (inward, 2 * inward)))
        curvature = (at_a / a - at_b / b) / (a - b)
        slope = (at_a / a * b - at_b / b * a) / (b - a)
        slope = where((a != 0) & (b != a), slope, where(b != 0, at_b / b, ZERO))
        return Parabola(step, slope, curvature, maximum(abs(at_a) + 0 * at_b, abs(at_b)))

    def _roomier_side(self) -> Scalar:
        return where(self.upper - self.x >= self.x - self.lower, 1.0, -1.0)

    def _change(self, offset: Scalar) -> tuple[Scalar, Scalar]:
        """The offset as x's dtype rounds it, and the change in f there."""
        position = self.x + offset
        if self.bits == 32:
            xp = library_of(position)
            position = xp.asarray(position).astype(np.float32).astype(float)[()]
        position = clip(position, self.lower, self.upper)
        return position - self.x, self.value_at(position) - self.f
