"""The options of a solve, checked."""

import functools
import math
import numbers
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from xcg import methods
from xcg.directions.auto import Schedule
from xcg.directions.base import Directions
from xcg.iteration.plan import Numbers, Shape
from xcg.line_searches.identity import constants_of, shape_of
from xcg.methods import Method
from xcg.objective.differences import Differences
from xcg.objective.gate import Functions, checked_functions
from xcg_backends.edge import Box
from xcg_backends.edge.bounds import checked_bounds
from xcg_backends.edge.layout import Layout
from xcg_backends.edge.look_alikes import type_name
from xcg_backends.scalars import Count, Scalar

DEFAULT_GTOL = {64: 1e-6, 32: 3e-4}  # by bits; about eps ** (1/2) for float32
NO_LIMIT = 2**31 - 1  # counts must fit JAX's default integers
NO_CLOCK = (
    "max_time needs a clock, which a solve under jit, vmap or grad, or one shared by several "
    "processes, does not have; limit it with maxiter or maxfev"
)
TRACED_BATCH = (
    "minimize_batch runs in Python, so not under jit, vmap or grad; there, use jax.vmap on "
    "xcg.minimize"
)


Form = tuple[Differences | None, bool]  # of a run: its differences, and whether it shows its norm


class Call(NamedTuple):
    """The objective, and the options that hold for one run."""

    functions: Functions
    args: tuple[Any, ...]
    differences: Differences | None
    difference_step: Any
    maxiter: Count
    maxfev: Count
    deadline: float | None  # on `time.monotonic`
    f_target: Scalar
    callback: Callable[[Any], object] | None
    history: bool
    progress: bool
    form: Form
    needs_python: bool  # between two evaluations


class Settings(NamedTuple):
    """The options that hold for the whole solve. Under JAX, its scalars may be traced."""

    method: Method
    gtol: Scalar
    rtol: Scalar
    norm: float
    max_step: Scalar | None
    precondition: Callable[[Any], Any] | None
    keeps_curvature: bool = False  # for `hess_inv` and warm starts
    plans: dict[object, tuple[Shape, Numbers]] | None = None  # if many solves share these settings

    def schedule(self, size: int) -> Schedule:
        """For a loop on the host."""
        return self.method.schedule(size, self.precondition is not None)

    def checked_box(self, bounds: Any, layout: Layout) -> Box | None:
        box = checked_bounds(bounds, layout)
        if box is not None and self.precondition is not None:
            raise ValueError(
                "bounds cannot be combined with precondition, which would mix free unknowns with "
                "those held by a bound; leave it out, since the default learns each unknown's scale"
            )
        return box

    def shape(
        self,
        directions: Directions,
        layout: Layout,
        bounded: bool,
        differenced: bool,
        is_watched: bool,
    ) -> Shape:
        is_residual = self.norm == math.inf and not layout.has_complex
        return Shape(
            directions=directions,
            search=shape_of(self.method.search_for(directions)),
            powell=self.method.powell,
            periodic=self.method.period > 0,
            precision=layout.precision,
            norm=None if is_residual else self.norm,
            shows_norm=is_watched and not is_residual,
            bounded=bounded,
            preconditioned=self.precondition is not None,
            differenced=differenced,
            limits_step=self.max_step is not None,
            numbers_points=True,
            keeps_curvature=self.keeps_curvature and directions.is_quasi_newton,
        )

    def numbers(self, schedule: Schedule, size: int, differences: Differences | None) -> Numbers:
        return Numbers(
            gtol=self.gtol,
            rtol=self.rtol,
            max_step=math.inf if self.max_step is None else self.max_step,
            size=size,
            cost=1 if differences is None else differences.cost(size),
            switch_at=NO_LIMIT if schedule.later is None else schedule.switch_at,
            period=self.method.period,
            constants=constants_of(self.method.search_for(schedule.first)),
        )

    def plan(
        self, schedule: Schedule, layout: Layout, bounded: bool, form: Form
    ) -> tuple[Shape, Numbers]:
        key = id(schedule.first), bounded, form  # the plan keeps those directions alive
        plans = {} if self.plans is None else self.plans
        if (plan := plans.get(key)) is None:
            shape = self.shape(schedule.first, layout, bounded, form[0] is not None, form[1])
            plan = plans[key] = shape, self.numbers(schedule, layout.size, form[0])
        return plan


@functools.lru_cache(maxsize=64, typed=True)
def shared_settings(layout: Layout, method: str, gtol: float | None, rtol: float) -> Settings:
    """For the commonest call, whose checks and plan would take a third of a short solve."""
    settings = checked_settings(layout, methods.method(method), gtol, rtol, math.inf, None, None)
    return settings._replace(plans={})


def checked_settings(
    layout: Layout,
    method: Method,
    gtol: Any,
    rtol: Any,
    norm: Any,
    max_step: Any,
    precondition: Any,
) -> Settings:
    if precondition is not None and not callable(precondition):
        raise TypeError(
            f"precondition must be a function, not {type_name(precondition)}; "
            "for a matrix M, pass lambda g: M @ g"
        )
    gtol = DEFAULT_GTOL[layout.precision.bits] if gtol is None else _tolerance("gtol", gtol)
    rtol, max_step = _tolerance("rtol", rtol), None if max_step is None else _step_limit(max_step)
    return Settings(method, gtol, rtol, _order(norm), max_step, precondition)


def checked_call(
    size: int,
    fun: Any,
    args: Any,
    jac: Any,
    *,
    maxiter: Any = None,
    maxfev: Any = None,
    max_time: Any = None,
    f_target: Any = None,
    difference_step: Any = None,
    has_aux: Any = False,
    callback: Any = None,
    history: Any = False,
    progress: Any = False,
) -> Call:
    functions, differences = checked_functions(fun, jac, has_aux), None
    if maxiter is None:
        maxiter = 10_000 if size < 50 else min(200 * size, 100_000)
    else:
        maxiter = _count("maxiter", maxiter, least=0)
    maxfev = NO_LIMIT if maxfev is None else _count("maxfev", maxfev, least=1)
    if isinstance(functions.jac, str):
        differences = Differences(central=functions.jac == "3-point")
        differences.check_budget(size, maxfev)
    elif difference_step is not None:
        raise ValueError("difference_step is for jac='2-point' or '3-point'; leave it out")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one argument, not {callback!r}")
    args = args if isinstance(args, tuple) else (args,)
    deadline = None if max_time is None else _deadline(max_time)
    target = -math.inf if f_target is None else _target(f_target)
    is_watched = bool(history or progress)
    is_plain = differences is None and callback is None and deadline is None
    return Call(
        functions, args, differences, difference_step, maxiter, maxfev, deadline, target, callback,
        bool(history), bool(progress), (differences, is_watched),
        is_watched or functions.has_aux or not is_plain,
    )  # fmt: skip


def _deadline(max_time: Any) -> float | None:
    seconds = _number("max_time", max_time)
    if seconds is None:
        raise TypeError(NO_CLOCK)
    if not seconds >= 0:
        raise ValueError(f"max_time must be a number of seconds, not negative, but is {max_time!r}")
    return None if seconds == math.inf else time.monotonic() + seconds


def _target(value: Any) -> Any:
    number = _number("f_target", value)
    if number is not None and math.isnan(number):
        raise ValueError("f_target is NaN; give a number, or None for no target")
    return value if number is None else number


def _order(norm: Any) -> float:
    is_real = type(norm) is float or isinstance(norm, numbers.Real)
    if not is_real or not (float(norm) >= 1 or norm == -math.inf):
        raise ValueError(f"norm must be math.inf, 2 or another number from 1 up, not {norm!r}")
    return float(norm)


def _number(name: str, value: Any) -> float | None:
    """The value as a float, or None if JAX is tracing it."""
    try:
        return float(value + 0)
    except TypeError:
        if hasattr(value, "aval"):
            return None
        raise TypeError(f"{name} must be a number, not {value!r}") from None


def _tolerance(name: str, value: Any) -> Any:
    number = value if type(value) is float else _number(name, value)
    if number is None:
        return value
    if not 0 <= number < math.inf:
        raise ValueError(f"{name} must be finite and not negative, but is {value!r}")
    return number


def _step_limit(value: Any) -> Any:
    number = _number("max_step", value)
    if number is None:
        return value
    if not number > 0:
        raise ValueError(f"max_step must be positive, or None for no limit, not {value!r}")
    return None if number == math.inf else number


def _count(name: str, value: Any, least: int) -> Any:
    number = _number(name, value)
    if number is None:
        return value
    if not number >= least or not min(number, float(NO_LIMIT)).is_integer():
        raise ValueError(f"{name} must be a whole number, at least {least}, not {value!r}")
    return int(min(number, NO_LIMIT))
