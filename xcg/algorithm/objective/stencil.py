"""Differences along one line, with every point inside the bounds.

The gradient and the Hessian both use these. A scalar may also be an array of them.
"""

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


def two_offsets(step: Scalar, below: Scalar, above: Scalar) -> tuple[Scalar, Scalar]:
    """One to each side or, near a bound, both inwards. `below` and `above` are the room to move."""
    inward = where(above >= below, step, -step)
    return where(step <= minimum(below, above), (step, -step), (inward, 2 * inward))


def slope_through(a: Scalar, at_a: Scalar, b: Scalar, at_b: Scalar) -> Scalar:
    """At 0, of the parabola through (0, 0), (a, at_a) and (b, at_b)."""
    return (at_a / a * b - at_b / b * a) / (b - a)


def half_curvature_through(a: Scalar, at_a: Scalar, b: Scalar, at_b: Scalar) -> Scalar:
    return (at_a / a - at_b / b) / (a - b)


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
        side = where(self.upper - self.x >= self.x - self.lower, 1.0, -1.0)
        inward = side * minimum(abs(step), self.room)
        step = where(fits, clip(step, -self.max_step, self.max_step), inward)
        offset, change = self._change(step)
        return where(offset != 0, change / offset, ZERO)

    def parabola(self, step: Scalar) -> Parabola:
        step = minimum(step, self.room / 2)
        offsets = two_offsets(step, self.x - self.lower, self.upper - self.x)
        (a, at_a), (b, at_b) = map(self._change, offsets)
        slope = slope_through(a, at_a, b, at_b)
        slope = where((a != 0) & (b != a), slope, where(b != 0, at_b / b, ZERO))
        change = maximum(abs(at_a) + 0 * at_b, abs(at_b))  # NaN if either is
        return Parabola(step, slope, half_curvature_through(a, at_a, b, at_b), change)

    def _change(self, offset: Scalar) -> tuple[Scalar, Scalar]:
        """The offset as x's dtype rounds it, and the change in f there."""
        position = self.x + offset
        if self.bits == 32:
            xp = library_of(position)
            position = xp.asarray(position).astype(np.float32).astype(float)[()]
        position = clip(position, self.lower, self.upper)
        return position - self.x, self.value_at(position) - self.f
