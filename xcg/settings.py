"""The options of a solve, checked."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from xcg.directions.auto import Schedule
from xcg.line_searches.line import LineSearch
from xcg.methods import Method
from xcg.objective.differences import Differences
from xcg.objective.gate import Functions
from xcg_backends.edge.bounds import checked_bounds
from xcg_backends.edge.layout import Layout
from xcg_backends.scalars import Count, Scalar
from xcg_backends.scalars.records import record
from xcg_backends.sweeps import Box

DEFAULT_GTOL = {64: 1e-6, 32: 3e-4}  # by bits; about eps ** (1/2) for float32
NO_LIMIT = 2**31 - 1  # counts must fit JAX's default integers
MOST_HISTORY = 1_000_000  # iterations that a compiled solve sets room aside for


@dataclass(frozen=True)
class Settings:
    """The options that shape the loop. Under JAX, changing one compiles it again."""

    schedule: Schedule
    line_search: LineSearch
    restart: str
    differences: Differences | None
    norm: float
    history_rows: int  # 0 for no history
    has_callback: bool
    has_progress: bool


@record
class Limits:
    """The options that are only numbers to the loop."""

    gtol: Scalar
    rtol: Scalar
    maxiter: Count
    maxfev: Count
    max_step: Scalar | None


@dataclass(frozen=True)
class Call:
    """The arguments of `minimize`, other than x0."""

    functions: Functions
    args: tuple[Any, ...]
    method: Method
    bounds: Any
    difference_step: Any
    callback: Callable[[Any], object] | None
    progress: bool
    history: bool
    norm: float
    limits: dict[str, Any]  # as given; their defaults depend on x0

    def __post_init__(self) -> None:
        if self.difference_step is not None and not isinstance(self.functions.jac, str):
            raise ValueError("difference_step is for jac='2-point' or '3-point'; leave it out")

    def options_for(self, layout: Layout, sharded: bool = False) -> tuple[Settings, Limits]:
        method, jac, differences = self.method, self.functions.jac, None
        limits = checked_limits(layout, **self.limits)
        if isinstance(jac, str):
            differences = Differences(central=jac == "3-point")
            differences.check_budget(layout.size, self.limits["maxfev"])
        schedule = method.schedule(layout.size, self.functions.precondition is not None, sharded)
        rows = history_rows(limits) if self.history else 0
        shown = self.callback is not None, self.progress
        settings = Settings(
            schedule, method.line_search, method.restart, differences, self.norm, rows, *shown
        )
        return settings, limits

    def checked_box(self, layout: Layout) -> Box | None:
        box = checked_bounds(self.bounds, layout)
        if box is not None and self.functions.precondition is not None:
            raise ValueError(
                "bounds cannot be combined with precondition, which would mix free unknowns with "
                "those held by a bound; leave it out, since the default learns each unknown's scale"
            )
        return box


def checked_norm(norm: Any) -> float:
    if not isinstance(norm, numbers.Real) or not (float(norm) >= 1 or norm == -math.inf):
        raise ValueError(f"norm must be math.inf, 2 or another number from 1 up, not {norm!r}")
    return float(norm)


def checked_limits(
    layout: Layout, gtol: Any, rtol: Any, maxiter: Any, maxfev: Any, max_step: Any
) -> Limits:
    if gtol is None:
        gtol = DEFAULT_GTOL[layout.precision.bits]
    if maxiter is None:
        maxiter = min(max(200 * layout.size, 10_000), 100_000)
    return Limits(
        _tolerance("gtol", gtol),
        _tolerance("rtol", rtol),
        _count("maxiter", maxiter, least=0),
        _count("maxfev", math.inf if maxfev is None else maxfev, least=1),
        _step_limit(max_step),
    )


def history_rows(limits: Limits) -> int:
    if hasattr(limits.maxiter, "aval"):
        raise TypeError("history=True sets aside maxiter rows, so maxiter cannot be traced")
    return min(int(limits.maxiter), MOST_HISTORY) + 1


def _number(name: str, value: Any) -> float | None:
    """The value as a float, or None if JAX is tracing it."""
    try:
        return float(value + 0)
    except TypeError:
        if hasattr(value, "aval"):
            return None
        raise TypeError(f"{name} must be a number, not {value!r}") from None


def _tolerance(name: str, value: Any) -> Any:
    number = _number(name, value)
    if number is None:
        return value
    if not 0 <= number < math.inf:
        raise ValueError(f"{name} must be finite and not negative, but is {value!r}")
    return np.float64(number)


def _step_limit(value: Any) -> Any:
    if value is None:
        return None
    number = _number("max_step", value)
    if number is None:
        return value
    if not number > 0:
        raise ValueError(f"max_step must be positive, or None for no limit, not {value!r}")
    return None if number == math.inf else np.float64(number)


def _count(name: str, value: Any, least: int) -> Any:
    number = _number(name, value)
    if number is None:
        return value
    if not number >= least or not min(number, float(NO_LIMIT)).is_integer():
        raise ValueError(f"{name} must be a whole number, at least {least}, not {value!r}")
    return np.int64(min(number, NO_LIMIT))
