"""Gradients by finite differences: a fixed-step estimate, and an adaptive one with error bounds.

The fixed-step estimate steers the solve but never ends it. The adaptive one is taken when the first
meets the tolerance, or before the check of many unknowns. Once fixed steps have proved too
inaccurate, it is taken at every point.

In a batch, each scalar here is an array over the members, and each vector has a column for each.
"""

import functools
import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xcg.algorithm.objective.adaptive_difference import AdaptiveSlope, Estimate, Goal
from xcg.algorithm.objective.coordinates import Coordinates
from xcg.algorithm.objective.stencil import Axis
from xcg.algorithm.objective.user_functions import ValueFunction, own_copy
from xcg_backends.arrays import Array, ArrayAdapter, Box, Vector
from xcg_backends.arrays.layout import is_traced
from xcg_backends.scalars import (
    FALSE,
    INF,
    NAN,
    TRUE,
    ZERO,
    ZERO_COUNT,
    Count,
    Flag,
    Scalar,
    not_,
    where,
)
from xcg_backends.scalars.records import record, replace
from xcg_backends.scalars.small import SmallArray, with_entry

COARSE_DTYPES = {"bfloat16": 2.0**-7, "float16": 2.0**-10, "float32": 2.0**-23}


@dataclass(frozen=True)
class Differences:
    central: bool

    def cost(self, size: int) -> int:
        """The evaluations for a value and a fixed-step gradient."""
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


class GivenSteps(NamedTuple):
    """The user's steps. Each is a vector or None."""

    absolute: Array
    relative: Array


def checked_steps(step: Any, adapter: ArrayAdapter) -> GivenSteps:
    if step is None:
        return GivenSteps(None, None)
    layout, is_relative = adapter.layout, isinstance(step, RelativeStep)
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
    vector = adapter.from_parts(parts)
    return GivenSteps(None, vector) if is_relative else GivenSteps(vector, None)


@record
class DifferenceRequest:
    """How good a gradient the solve needs."""

    is_adaptive: Flag
    tolerance: Scalar
    budget: Count  # evaluations left
    negligible: Scalar = ZERO  # a decrease in f that is too small to matter
    is_value_only: Flag = FALSE  # no gradient is needed


@record
class DifferenceReport:
    calls: Count = ZERO_COUNT  # of `fun`
    gradient_error: Scalar = NAN  # the gradient's error, or NaN if unknown


@record
class Ranges:
    """The bounds, the typical magnitude and any given step of each unknown."""

    lower: SmallArray
    upper: SmallArray
    typical: SmallArray  # a step is never sized for a smaller x
    steps: GivenSteps


def ranges_of(space: Coordinates, x0: Vector, box: Box | None, given: GivenSteps) -> Ranges:
    xp, x = space.xp, space.to_coordinates(x0)
    lower = xp.full(x.shape, -INF) if box is None else space.to_coordinates(box.lower)
    upper = xp.full(x.shape, INF) if box is None else space.to_coordinates(box.upper)
    # An unknown that starts small is taken to be small, but one that starts at zero is not.
    magnitude = abs(xp.clip(x, lower, upper))
    typical = xp.where(magnitude > 0, xp.clip(magnitude, space.precision.eps**2, 1), 1)
    steps = (None if s is None else space.to_coordinates(s) for s in given)
    return Ranges(lower, upper, typical, GivenSteps(*steps))


@record
class BasePoint:
    """Where a gradient is wanted."""

    x: SmallArray
    f: Scalar
    ranges: Ranges
    request: DifferenceRequest

    def projected(self, slopes: SmallArray) -> SmallArray:
        projected: SmallArray = slopes.clip(self.x - self.ranges.upper, self.x - self.ranges.lower)
        return projected


@record
class Slopes:
    values: SmallArray
    errors: SmallArray
    report: DifferenceReport
    all_flat: Flag = TRUE  # no step has changed f


@dataclass(frozen=True)
class DifferenceEstimator:
    scheme: Differences
    space: Coordinates
    objective: ValueFunction
    order: float  # of the gradient's norm
    max_step: Scalar

    def evaluate(
        self, new_point: Callable[[], Vector], ranges: Ranges, request: DifferenceRequest
    ) -> tuple[Scalar, Vector, Any, DifferenceReport]:
        """Returns f, the gradient, aux, and a report of their cost and error."""
        space, xp = self.space, self.space.xp
        value, aux = self.objective.value(new_point())
        x, f, aux = space.to_coordinates(new_point()), space.as_scalar(value), own_copy(aux)
        base, value_eps = BasePoint(x, f, ranges, request), _eps_of(value)

        found = Slopes(xp.zeros(x.shape), xp.zeros(x.shape), DifferenceReport(ZERO_COUNT + 1))
        fixed_step = functools.partial(self._fixed_step, value_eps)
        found = space.only_if(not_(request.is_value_only), fixed_step, found, base)
        entries = abs(base.projected(found.values))
        norm = entries.min(axis=0) if self.order == -math.inf else entries.max(axis=0)
        wanted = (request.is_adaptive | (norm <= request.tolerance)) & (abs(f) < INF)
        found = space.only_if(wanted, functools.partial(self._adaptive, value_eps), found, base)
        return f, space.from_coordinates(found.values), aux, found.report

    def _axis(self, base: BasePoint, index: Count) -> Axis:
        space, ranges = self.space, base.ranges

        def value_at(position: Scalar) -> Scalar:
            moved = space.from_coordinates(with_entry(base.x, index, position))
            return space.as_scalar(self.objective.value(moved)[0])

        ends = ranges.lower[index], ranges.upper[index]
        return Axis(value_at, base.x[index], base.f, *ends, self.max_step, space.precision.bits)

    def _steps(self, base: BasePoint, value_eps: float, power: float) -> SmallArray:
        xp, x, given = self.space.xp, base.x, base.ranges.steps
        eps, magnitude = self.space.precision.eps, xp.maximum(abs(x), base.ranges.typical)
        steps: SmallArray = max(eps, value_eps) ** power * xp.where(x < 0, -magnitude, magnitude)
        if given.absolute is None and given.relative is None:
            return steps
        own = given.relative * x if given.absolute is None else given.absolute
        chosen: SmallArray = xp.where(abs(own) > eps * abs(x), own, steps)
        return chosen

    def _fixed_step(self, value_eps: float, blank: Slopes, base: BasePoint) -> Slopes:
        steps = self._steps(base, value_eps, 1 / 3 if self.scheme.central else 1 / 2)

        def with_slope(index: Count, slopes: SmallArray) -> SmallArray:
            axis, step = self._axis(base, index), steps[index]
            slope = axis.parabola(abs(step)).slope if self.scheme.central else axis.chord(step)
            return with_entry(slopes, index, slope)

        report = replace(blank.report, calls=ZERO_COUNT + self.scheme.cost(self.space.size))
        values = self.space.for_each(with_slope, blank.values)
        return replace(blank, values=values, report=report)

    def _adaptive(self, value_eps: float, fixed_step: Slopes, base: BasePoint) -> Slopes:
        space, request = self.space, base.request
        steps = abs(self._steps(base, value_eps, 1 / 3))
        error_in_each = request.tolerance / (2 * space.size ** (1 / self.order))
        goal = Goal(error_in_each, request.negligible / (4 * space.size))

        def refine(index: Count, old: Slopes) -> Slopes:
            axis, report = self._axis(base, index), old.report
            rounding, calls_left = value_eps * abs(base.f), request.budget - report.calls
            search = AdaptiveSlope(space, axis, steps[index], goal, rounding, calls_left)
            best, calls = search.estimate(fallback=Estimate(old.values[index], NAN, INF, FALSE))
            return Slopes(
                with_entry(old.values, index, best.slope),
                with_entry(old.errors, index, best.error),
                replace(report, calls=report.calls + calls),
                old.all_flat & best.is_flat,
            )

        new = space.for_each(refine, fixed_step)
        # If no step changed f, nothing tells how coarsely it is rounded.
        has_room = (base.ranges.lower < base.ranges.upper).any(axis=0)
        is_blind: Any = new.all_flat & (base.f != 0) & has_room
        error = where(is_blind, INF, self._gradient_error(base, new.values, new.errors))
        return replace(new, report=DifferenceReport(new.report.calls, error))

    def _gradient_error(self, base: BasePoint, slopes: SmallArray, errors: SmallArray) -> Scalar:
        """The error of the projected gradient's norm. An active bound adds no error."""
        xp, middle = self.space.xp, base.projected(slopes)
        above, below = base.projected(slopes + errors), base.projected(slopes - errors)
        errors = xp.nan_to_num(xp.maximum(above - middle, middle - below), nan=INF, posinf=INF)
        largest: Scalar = errors.max(axis=0)
        if abs(self.order) == math.inf:
            return largest
        relative = xp.sum((errors / largest) ** self.order, axis=0) ** (1 / self.order)
        return where((largest > 0) & (largest < INF), largest * relative, largest)


def _eps_of(value: Array) -> float:
    name = str(getattr(value, "dtype", "")).rpartition(".")[2]
    return COARSE_DTYPES.get(name, float(np.finfo(float).eps))
