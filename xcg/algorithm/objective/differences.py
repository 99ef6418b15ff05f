"""Gradients by finite differences: a fixed-step estimate, and an adaptive one with error bounds.

The fixed-step estimate steers the solve but never ends it. The adaptive one is taken when the first
meets the tolerance or f has almost stopped decreasing. Once fixed steps have proved too inaccurate,
it is taken at every point.

In a batch, each scalar here is an array over the members, and each vector has a column for each.
"""

import functools
import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from xcg.algorithm.objective.adaptive_difference import Estimate, Goal, adaptive_slope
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
    minimum,
    where,
)
from xcg_backends.scalars.records import record, replace
from xcg_backends.scalars.small import SmallArray, with_entry

LEVEL = 1e4  # a step whose decrease is within this factor of negligible may be the last
NEAR_BIAS = 10.0  # times the bias of forward differences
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


@record
class GivenSteps:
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
    # Under the default test:
    sum_abs_gx_limit: Scalar = INF
    negligible: Scalar = ZERO  # a decrease in f that is too small to matter
    last_f: Scalar = INF
    last_sum_abs_gx: Scalar = ZERO


@record
class DifferenceReport:
    calls: Count = ZERO_COUNT  # of `fun`
    gradient_error: Scalar = NAN  # the gradient's error, or NaN if unknown
    sum_abs_gx_error: Scalar = ZERO  # that of sum |g x|, or 0 if unknown
    remaining_decrease: Scalar = INF  # the most that f can fall along each unknown alone, summed


@record
class Ranges:
    """The bounds, the typical size and any given step of each unknown."""

    lower: SmallArray
    upper: SmallArray
    typical: SmallArray  # its least size
    steps: GivenSteps


def ranges_of(space: Coordinates, x0: Vector, box: Box | None, given: GivenSteps) -> Ranges:
    xp, x = space.xp, space.to_coordinates(x0)
    lower = xp.full(x.shape, -INF) if box is None else space.to_coordinates(box.lower)
    upper = xp.full(x.shape, INF) if box is None else space.to_coordinates(box.upper)
    # An unknown that starts small is taken to be small, but one that starts at zero is not.
    size = abs(xp.clip(x, lower, upper))
    typical = xp.where(size > 0, xp.clip(size, space.precision.eps**2, 1), 1)
    steps = (
        None if s is None else space.to_coordinates(s) for s in (given.absolute, given.relative)
    )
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
    difference_report: DifferenceReport
    all_flat: Flag = TRUE  # no step has changed f


class DifferenceEstimator:
    def __init__(
        self,
        scheme: Differences,
        space: Coordinates,
        objective: ValueFunction,
        order: float,
        max_step: Scalar,
    ) -> None:
        self.scheme, self.space, self.objective = scheme, space, objective
        self.order, self.max_step = order, max_step

    def evaluate(
        self, new_point: Callable[[], Vector], ranges: Ranges, request: DifferenceRequest
    ) -> tuple[Scalar, Vector, Any, DifferenceReport]:
        """Returns f, the gradient, aux, and a report of their cost and error."""
        space, xp = self.space, self.space.xp
        value, aux = self.objective.value(new_point())
        x, f, aux = space.to_coordinates(new_point()), space.as_scalar(value), own_copy(aux)
        base, value_eps = BasePoint(x, f, ranges, request), _eps_of(value)

        slopes = self._fixed_step(base, value_eps)
        sizes = abs(base.projected(slopes))
        norm = sizes.min(axis=0) if self.order == -math.inf else sizes.max(axis=0)
        sum_abs_gx = xp.sum(xp.where(sizes > 0, abs(slopes * x), 0), axis=0)
        is_small = (norm <= request.tolerance) & (sum_abs_gx <= request.sum_abs_gx_limit)
        is_level = abs(f - request.last_f) < LEVEL * request.negligible
        if not self.scheme.central:
            is_level |= _is_near_bias(request, f, sum_abs_gx, max(space.precision.eps, value_eps))
        wanted = (request.is_adaptive | is_small | is_level) & (abs(f) < INF)

        found = Slopes(
            slopes, xp.zeros(x.shape), DifferenceReport(ZERO_COUNT + self.scheme.cost(space.size))
        )
        found = space.only_if(wanted, functools.partial(self._adaptive, value_eps), found, base)
        return f, space.from_coordinates(found.values), aux, found.difference_report

    def _axis(self, base: BasePoint, index: Count) -> Axis:
        space, ranges = self.space, base.ranges

        def value_at(position: Scalar) -> Scalar:
            moved = space.from_coordinates(with_entry(base.x, index, position))
            return space.as_scalar(self.objective.value(moved)[0])

        ends = ranges.lower[index], ranges.upper[index]
        return Axis(value_at, base.x[index], base.f, *ends, self.max_step, space.precision.bits)

    def _steps(self, base: BasePoint, value_eps: float, power: float) -> SmallArray:
        xp, x, given = self.space.xp, base.x, base.ranges.steps
        eps, size = self.space.precision.eps, xp.maximum(abs(x), base.ranges.typical)
        steps: SmallArray = max(eps, value_eps) ** power * xp.where(x < 0, -size, size)
        if given.absolute is None and given.relative is None:
            return steps
        own = given.relative * x if given.absolute is None else given.absolute
        moving: SmallArray = xp.where(abs(own) > eps * abs(x), own, steps)
        return moving

    def _fixed_step(self, base: BasePoint, value_eps: float) -> SmallArray:
        steps = self._steps(base, value_eps, 1 / 3 if self.scheme.central else 1 / 2)

        def with_slope(index: Count, slopes: SmallArray) -> SmallArray:
            axis, step = self._axis(base, index), steps[index]
            slope = axis.parabola(abs(step)).slope if self.scheme.central else axis.chord(step)
            return with_entry(slopes, index, slope)

        slopes: SmallArray = self.space.for_each(with_slope, self.space.xp.zeros(base.x.shape))
        return slopes

    def _adaptive(self, value_eps: float, fixed_step: Slopes, base: BasePoint) -> Slopes:
        space, xp, x, request = self.space, self.space.xp, base.x, base.request
        lower, upper = base.ranges.lower, base.ranges.upper
        steps = abs(self._steps(base, value_eps, 1 / 3))
        for_norm = request.tolerance / (2 * space.size ** (1 / self.order))

        def refine(index: Count, old: Slopes) -> Slopes:
            axis, difference_report = self._axis(base, index), old.difference_report
            for_sum_abs_gx = request.sum_abs_gx_limit / (2 * space.size * abs(axis.x))
            goal = Goal(minimum(for_norm, for_sum_abs_gx), request.negligible / (4 * space.size))
            fallback = Estimate(old.values[index], NAN, INF, FALSE)
            best, calls = adaptive_slope(
                space,
                axis,
                steps[index],
                fallback,
                goal,
                value_eps,
                request.budget - difference_report.calls,
            )
            steepest = abs(best.slope) + best.error
            room = where(best.slope > 0, axis.x - axis.lower, axis.upper - axis.x)
            to_bound = where(abs(best.slope) > best.error, steepest * room, INF)
            remaining_decrease = where(
                best.error < INF, minimum(best.remaining_decrease(steepest), to_bound), INF
            )
            return Slopes(
                with_entry(old.values, index, best.slope),
                with_entry(old.errors, index, best.error),
                replace(
                    difference_report,
                    calls=difference_report.calls + calls,
                    remaining_decrease=difference_report.remaining_decrease + remaining_decrease,
                ),
                old.all_flat & best.is_flat,
            )

        new = space.for_each(
            refine,
            replace(
                fixed_step,
                difference_report=replace(fixed_step.difference_report, remaining_decrease=ZERO),
            ),
        )
        slopes, errors = new.values, new.errors
        # If no step changed f, nothing tells how coarsely it is rounded.
        is_blind: Any = new.all_flat & (base.f != 0) & (lower < upper).any(axis=0)
        is_active = ((x <= lower) & (slopes > errors)) | ((x >= upper) & (slopes < -errors))
        new.difference_report = DifferenceReport(
            calls=new.difference_report.calls,
            gradient_error=where(is_blind, INF, self._gradient_error(base, slopes, errors)),
            sum_abs_gx_error=xp.sum(xp.where(is_active | (x == 0), 0, errors * abs(x)), axis=0),
            remaining_decrease=where(is_blind, INF, new.difference_report.remaining_decrease),
        )
        return new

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


def _is_near_bias(request: DifferenceRequest, f: Scalar, sum_abs_gx: Scalar, eps: float) -> Flag:
    """Whether the gradient has shrunk to near the bias of forward differences.

    The bias is the curvature times half the step, which is large for a position far from its
    origin. Near the answer, the last step's decrease gives that curvature.
    """
    decrease = request.last_f - f
    bias = eps**0.5 * request.last_sum_abs_gx * (request.last_sum_abs_gx / decrease) / 4
    is_near: Flag = (sum_abs_gx < NEAR_BIAS * bias) & (decrease < 1e-2 * abs(f))
    return is_near


def _eps_of(value: Array) -> float:
    name = str(getattr(value, "dtype", "")).rpartition(".")[2]
    return COARSE_DTYPES.get(name, float(np.finfo(float).eps))
