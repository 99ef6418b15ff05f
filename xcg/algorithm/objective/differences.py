"""Gradients by finite differences: a quick estimate, and a careful one that knows its error.

The quick estimate steers the solve but never ends it. The careful one is taken when the quick one
meets the tolerance or f has all but stopped falling, and at every point once the quick one has
proved too coarse.

In a batch, each scalar here is an array over the members, and each vector has a column for each.
"""

import functools
import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from xcg.algorithm.objective.adaptive_difference import Estimate, Goal, careful_slope
from xcg.algorithm.objective.coordinates import Coordinates
from xcg.algorithm.objective.stencil import Axis
from xcg.algorithm.objective.user_functions import Valuer, own_copy
from xcg_backends.arrays import Array, Box, Edge, Vector
from xcg_backends.arrays.layout import is_traced
from xcg_backends.scalars import (
    FALSE,
    INF,
    NAN,
    NONE_YET,
    TRUE,
    ZERO,
    Count,
    Flag,
    Scalar,
    minimum,
    where,
)
from xcg_backends.scalars.records import record, replace
from xcg_backends.scalars.small import Small, with_entry

LEVEL = 1e4  # negligible gains; after a step that gains less, the next may well be the last
NEAR_BIAS = 10.0  # times the bias of forward differences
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
    # Under the default test:
    allowed_stake: Scalar = INF
    negligible: Scalar = ZERO  # a gain in f
    last_f: Scalar = INF
    last_stake: Scalar = ZERO


@record
class Effort:
    calls: Count = NONE_YET  # of `fun`
    gradient_error: Scalar = NAN  # the gradient's error, or NaN if unknown
    stake_error: Scalar = ZERO  # that of sum |g x|, or 0 if unknown
    gain: Scalar = INF  # the most that f can fall along each unknown alone, summed


@record
class Ranges:
    """Of each unknown."""

    lower: Small
    upper: Small
    typical: Small  # its least size
    steps: GivenSteps


def ranges_of(space: Coordinates, x0: Vector, box: Box | None, given: GivenSteps) -> Ranges:
    xp, x = space.small, space.to_small(x0)
    lower = xp.full(x.shape, -INF) if box is None else space.to_small(box.lower)
    upper = xp.full(x.shape, INF) if box is None else space.to_small(box.upper)
    # An unknown that starts small is taken to be small, but one that starts at zero is not.
    size = abs(xp.clip(x, lower, upper))
    typical = xp.where(size > 0, xp.clip(size, space.precision.eps**2, 1), 1)
    steps = (None if s is None else space.to_small(s) for s in (given.absolute, given.relative))
    return Ranges(lower, upper, typical, GivenSteps(*steps))


@record
class Site:
    """Where a gradient is wanted."""

    x: Small
    f: Scalar
    ranges: Ranges
    request: Request

    def projected(self, slopes: Small) -> Small:
        projected: Small = slopes.clip(self.x - self.ranges.upper, self.x - self.ranges.lower)
        return projected


@record
class Slopes:
    values: Small
    errors: Small
    effort: Effort
    all_flat: Flag = TRUE  # no step has changed f


class Differencer:
    def __init__(
        self,
        scheme: Differences,
        space: Coordinates,
        objective: Valuer,
        order: float,
        max_step: Scalar,
    ) -> None:
        self.scheme, self.space, self.objective = scheme, space, objective
        self.order, self.max_step = order, max_step

    def evaluate(
        self, new_point: Callable[[], Vector], ranges: Ranges, request: Request
    ) -> tuple[Scalar, Vector, Any, Effort]:
        """f, the gradient, aux, and what they took."""
        space, xp = self.space, self.space.small
        value, aux = self.objective.value(new_point())
        x, f, aux = space.to_small(new_point()), space.as_scalar(value), own_copy(aux)
        site, value_eps = Site(x, f, ranges, request), _eps_of(value)

        slopes = self._quick(site, value_eps)
        sizes = abs(site.projected(slopes))
        norm = sizes.min(axis=0) if self.order == -math.inf else sizes.max(axis=0)
        stake = xp.sum(xp.where(sizes > 0, abs(slopes * x), 0), axis=0)
        is_small = (norm <= request.tolerance) & (stake <= request.allowed_stake)
        is_level = abs(f - request.last_f) < LEVEL * request.negligible
        if not self.scheme.central:
            is_level |= _is_near_bias(request, f, stake, max(space.precision.eps, value_eps))
        wanted = (request.careful | is_small | is_level) & (abs(f) < INF)

        found = Slopes(slopes, xp.zeros(x.shape), Effort(NONE_YET + self.scheme.cost(space.size)))
        found = space.only_if(wanted, functools.partial(self._careful, value_eps), found, site)
        return f, space.from_small(found.values), aux, found.effort

    def _axis(self, site: Site, index: Count) -> Axis:
        space, ranges = self.space, site.ranges

        def value_at(position: Scalar) -> Scalar:
            moved = space.from_small(with_entry(site.x, index, position))
            return space.as_scalar(self.objective.value(moved)[0])

        ends = ranges.lower[index], ranges.upper[index]
        return Axis(value_at, site.x[index], site.f, *ends, self.max_step, space.precision.bits)

    def _steps(self, site: Site, value_eps: float, power: float) -> Small:
        xp, x, given = self.space.small, site.x, site.ranges.steps
        eps, size = self.space.precision.eps, xp.maximum(abs(x), site.ranges.typical)
        steps: Small = max(eps, value_eps) ** power * xp.where(x < 0, -size, size)
        if given.absolute is None and given.relative is None:
            return steps
        own = given.relative * x if given.absolute is None else given.absolute
        moving: Small = xp.where(abs(own) > eps * abs(x), own, steps)
        return moving

    def _quick(self, site: Site, value_eps: float) -> Small:
        steps = self._steps(site, value_eps, 1 / 3 if self.scheme.central else 1 / 2)

        def with_slope(index: Count, slopes: Small) -> Small:
            axis, step = self._axis(site, index), steps[index]
            slope = axis.parabola(abs(step)).slope if self.scheme.central else axis.chord(step)
            return with_entry(slopes, index, slope)

        slopes: Small = self.space.for_each(with_slope, self.space.small.zeros(site.x.shape))
        return slopes

    def _careful(self, value_eps: float, quick: Slopes, site: Site) -> Slopes:
        space, xp, x, request = self.space, self.space.small, site.x, site.request
        lower, upper = site.ranges.lower, site.ranges.upper
        steps = abs(self._steps(site, value_eps, 1 / 3))
        for_norm = request.tolerance / (2 * space.size ** (1 / self.order))

        def refine(index: Count, old: Slopes) -> Slopes:
            axis, effort = self._axis(site, index), old.effort
            for_stake = request.allowed_stake / (2 * space.size * abs(axis.x))
            goal = Goal(minimum(for_norm, for_stake), request.negligible / (4 * space.size))
            fallback = Estimate(old.values[index], NAN, INF, FALSE)
            best, calls = careful_slope(
                space, axis, steps[index], fallback, goal, value_eps, request.budget - effort.calls
            )
            steepest = abs(best.slope) + best.error
            room = where(best.slope > 0, axis.x - axis.lower, axis.upper - axis.x)
            to_bound = where(abs(best.slope) > best.error, steepest * room, INF)
            gain = where(best.error < INF, minimum(best.gain(steepest), to_bound), INF)
            return Slopes(
                with_entry(old.values, index, best.slope),
                with_entry(old.errors, index, best.error),
                replace(effort, calls=effort.calls + calls, gain=effort.gain + gain),
                old.all_flat & best.is_flat,
            )

        new = space.for_each(refine, replace(quick, effort=replace(quick.effort, gain=ZERO)))
        slopes, errors = new.values, new.errors
        # If no step changed f, nothing tells how coarsely it is rounded.
        is_blind: Any = new.all_flat & (site.f != 0) & (lower < upper).any(axis=0)
        is_held = ((x <= lower) & (slopes > errors)) | ((x >= upper) & (slopes < -errors))
        new.effort = Effort(
            calls=new.effort.calls,
            gradient_error=where(is_blind, INF, self._gradient_error(site, slopes, errors)),
            stake_error=xp.sum(xp.where(is_held | (x == 0), 0, errors * abs(x)), axis=0),
            gain=where(is_blind, INF, new.effort.gain),
        )
        return new

    def _gradient_error(self, site: Site, slopes: Small, errors: Small) -> Scalar:
        """An error does not count where the unknown is sure to be held by a bound."""
        xp, middle = self.space.small, site.projected(slopes)
        above, below = site.projected(slopes + errors), site.projected(slopes - errors)
        errors = xp.nan_to_num(xp.maximum(above - middle, middle - below), nan=INF, posinf=INF)
        largest: Scalar = errors.max(axis=0)
        if abs(self.order) == math.inf:
            return largest
        relative = xp.sum((errors / largest) ** self.order, axis=0) ** (1 / self.order)
        return where((largest > 0) & (largest < INF), largest * relative, largest)


def _is_near_bias(request: Request, f: Scalar, stake: Scalar, eps: float) -> Flag:
    """A forward difference is off by the curvature times half its step, which for a position far
    from its origin is much. Near the answer, the last step's fall tells that curvature.
    """
    fall = request.last_f - f
    bias = eps**0.5 * request.last_stake * (request.last_stake / fall) / 4
    is_near: Flag = (stake < NEAR_BIAS * bias) & (fall < 1e-2 * abs(f))
    return is_near


def _eps_of(value: Array) -> float:
    name = str(getattr(value, "dtype", "")).rpartition(".")[2]
    return COARSE_DTYPES.get(name, float(np.finfo(float).eps))
