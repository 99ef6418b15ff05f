"""Gradients by finite differences: a quick estimate, and a careful one that knows its error.

The quick estimate steers the solve but never ends it. The careful one is taken when the quick one
meets the tolerance, and at every point once the quick one has proved too coarse.
"""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from xcg.objective.careful_difference import Estimate, careful_slope
from xcg.objective.coordinates import Coordinates
from xcg.objective.gate import Valuer, own_copy
from xcg.objective.stencil import Axis
from xcg_backends.edge import Array, Box, Edge, Vector
from xcg_backends.edge.layout import is_traced
from xcg_backends.scalars import FALSE, INF, NAN, NONE_YET, TRUE, Count, Flag, Scalar, where
from xcg_backends.scalars.records import record
from xcg_backends.scalars.small import Small, with_entry

Refining = tuple[Count, Small, Small, Count, Flag]  # next index, slopes, errors, calls, all flat
COARSE_DTYPES = {"bfloat16": 2.0**-7, "float16": 2.0**-10, "float32": 2.0**-23}


@dataclass(frozen=True)
class Differences:
    central: bool

    def cost(self, size: int) -> int:
        """Evaluations for a value and a quick gradient."""
        return 1 + size * (2 if self.central else 1)

    def check_budget(self, size: int, maxfev: object) -> None:
        if isinstance(maxfev, numbers.Real) and maxfev < self.cost(size):
            raise ValueError(
                f"one finite-difference gradient takes {self.cost(size)} evaluations, more than "
                f"maxfev={maxfev}; raise maxfev or give a gradient"
            )


@dataclass(frozen=True)
class RelativeStep:
    """SciPy's `finite_diff_rel_step`, as a value of `difference_step`."""

    factor: Any


@record
class GivenSteps:
    """The user's steps. Each is a vector or None."""

    absolute: Array
    relative: Array


def checked_steps(step: Any, edge: Edge) -> GivenSteps:
    if step is None:
        return GivenSteps(None, None)
    layout, is_relative = edge.layout, isinstance(step, RelativeStep)
    step = step.factor if is_relative else step
    if isinstance(step, numbers.Real) or getattr(step, "shape", None) == ():
        forms = zip(layout.part_shapes, layout.part_dtypes, strict=True)
        ones = (layout.xp.ones(shape, dtype=dtype, device=layout.device) for shape, dtype in forms)
        parts = [part * step for part in ones]
    else:
        parts = layout.parts(step, "difference_step")
    for part in parts:
        is_valid = layout.xp.isfinite(part) & ((part != 0) | is_relative)
        if not (is_traced(is_valid) or layout.xp.all(is_valid)):
            raise ValueError(f"difference_step must be finite and not zero, but is {step!r}")
    vector = edge.from_parts(parts)
    return GivenSteps(None, vector) if is_relative else GivenSteps(vector, None)


@record
class Request:
    """How good a gradient the solve needs."""

    careful: Flag
    tolerance: Scalar
    budget: Count  # evaluations left


@record
class Effort:
    calls: Count  # of `fun`
    gradient_error: Scalar  # the gradient's error, or NaN if unknown
    stake_error: Scalar  # that of sum |g x|, or 0 if unknown


class Differencer:
    def __init__(
        self,
        scheme: Differences,
        space: Coordinates,
        objective: Valuer,
        x0: Vector,
        box: Box | None,
        given: GivenSteps,
        order: float,
        max_step: Scalar,
    ) -> None:
        self.scheme, self.space, self.objective, self.given = scheme, space, objective, given
        self.order, self.max_step = order, max_step
        xp = space.small
        self.lower: Small = xp.full(space.size, -INF) if box is None else space.to_small(box.lower)
        self.upper: Small = xp.full(space.size, INF) if box is None else space.to_small(box.upper)
        # An unknown that starts small is taken to be small, but one that starts at zero is not.
        size = abs(xp.clip(space.to_small(x0), self.lower, self.upper))
        self.typical: Small = xp.where(size > 0, xp.clip(size, space.precision.eps**2, 1), 1)

    def evaluate(
        self, new_point: Callable[[], Vector], request: Request
    ) -> tuple[Scalar, Vector, Any, Effort]:
        """f, the gradient, aux, and what they took."""
        space, xp = self.space, self.space.small
        value, aux = self.objective.value(new_point())
        x, f, aux = space.to_small(new_point()), space.as_scalar(value), own_copy(aux)
        eps = max(space.precision.eps, _eps_of(value))

        def axis(index: Count) -> Axis:
            def value_at(position: Scalar) -> Scalar:
                moved = space.from_small(with_entry(x, index, position))
                return space.as_scalar(self.objective.value(moved)[0])

            ends = self.lower[index], self.upper[index]
            return Axis(value_at, x[index], f, *ends, self.max_step, space.precision.bits)

        slopes = self._quick(axis, self._steps(x, eps ** (1 / 3 if self.scheme.central else 1 / 2)))
        sizes = abs(self._projected(x, slopes))
        is_small = (sizes.min() if self.order == -math.inf else sizes.max()) <= request.tolerance
        wanted = (request.careful | is_small) & (abs(f) < INF)

        calls = NONE_YET + self.scheme.cost(space.size)
        steps = abs(self._steps(x, eps ** (1 / 3)))
        goal = request.tolerance / (2 * space.size ** (1 / self.order))

        def refine(state: Refining) -> Refining:
            index, slopes, errors, calls, all_flat = state
            quick, left = Estimate(slopes[index], NAN, INF, FALSE), request.budget - calls
            best, spent = careful_slope(
                space, axis(index), steps[index], quick, goal, _eps_of(value), left
            )
            slopes = with_entry(slopes, index, best.slope)
            errors = with_entry(errors, index, best.error)
            return index + 1, slopes, errors, calls + spent, all_flat & best.is_flat

        start = NONE_YET, slopes, xp.zeros(space.size), calls, TRUE
        _, slopes, errors, calls, all_flat = space.loop(
            lambda state: wanted & (state[0] < space.size), refine, start
        )
        # If no step changed f, nothing tells how coarsely it is rounded.
        is_blind: Any = all_flat & (f != 0) & (self.lower < self.upper).any()
        gradient_error = where(
            wanted, where(is_blind, INF, self._gradient_error(x, slopes, errors)), NAN
        )
        is_held = ((x <= self.lower) & (slopes > errors)) | ((x >= self.upper) & (slopes < -errors))
        stake_error = xp.sum(xp.where(is_held | (x == 0), 0, errors * abs(x)))
        return f, space.from_small(slopes), aux, Effort(calls, gradient_error, stake_error)

    def _steps(self, x: Small, relative: float) -> Small:
        xp, to_small = self.space.small, self.space.to_small
        steps: Small = relative * xp.maximum(abs(x), self.typical) * xp.where(x < 0, -1.0, 1.0)
        if self.given.absolute is not None:
            given = to_small(self.given.absolute)
        elif self.given.relative is not None:
            given = to_small(self.given.relative) * x
        else:
            return steps
        moving: Small = xp.where(abs(given) > self.space.precision.eps * abs(x), given, steps)
        return moving

    def _quick(self, axis: Callable[[Count], Axis], steps: Small) -> Small:
        def add_entry(state: tuple[Count, Small]) -> tuple[Count, Small]:
            index, slopes = state
            if self.scheme.central:
                slope = axis(index).parabola(abs(steps[index])).slope
            else:
                slope = axis(index).chord(steps[index])
            return index + 1, with_entry(slopes, index, slope)

        size = self.space.size
        start = NONE_YET, self.space.small.zeros(size)
        slopes: Small = self.space.loop(lambda state: state[0] < size, add_entry, start)[1]
        return slopes

    def _projected(self, x: Small, slopes: Small) -> Small:
        projected: Small = self.space.small.clip(slopes, x - self.upper, x - self.lower)
        return projected

    def _gradient_error(self, x: Small, slopes: Small, errors: Small) -> Scalar:
        """An error does not count where the unknown is sure to be held by a bound."""
        xp, middle = self.space.small, self._projected(x, slopes)
        above, below = self._projected(x, slopes + errors), self._projected(x, slopes - errors)
        errors = xp.nan_to_num(xp.maximum(above - middle, middle - below), nan=INF, posinf=INF)
        gradient_error: Scalar = errors.max()
        if abs(self.order) < math.inf:
            relative = xp.sum((errors / gradient_error) ** self.order) ** (1 / self.order)
            gradient_error = where(
                (gradient_error > 0) & (gradient_error < INF),
                gradient_error * relative,
                gradient_error,
            )
        return gradient_error


def _eps_of(value: Array) -> float:
    name = str(getattr(value, "dtype", "")).rpartition(".")[2]
    return COARSE_DTYPES.get(name, float(np.finfo(float).eps))
