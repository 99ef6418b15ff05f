"""The options of a solve, checked."""

import functools
import math
import operator
import time
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, NamedTuple

from xcg.algorithm import methods
from xcg.algorithm.directions.auto import Schedule
from xcg.algorithm.directions.base import Directions
from xcg.algorithm.iteration.budget import GOOD_ENOUGH, LIMITS, NO_LIMIT, Budget
from xcg.algorithm.iteration.plan import LoopConfig, LoopParameters
from xcg.algorithm.line_searches.catalogue import config_of, constants_of
from xcg.algorithm.methods import Method
from xcg.algorithm.objective.differences import Differences
from xcg.algorithm.objective.preconditioner import check_preconditioner
from xcg.algorithm.objective.user_functions import Functions, checked_functions
from xcg.call.options import DEFAULTS, SOLVE_NUMBERS, SOLVE_OPTIONS
from xcg_backends.arrays.layout import Layout
from xcg_backends.scalars import Scalar

DEFAULT_GTOL = {64: 1e-6, 32: 3e-4}  # by bits; about eps ** (1/2) for float32
MAX_AXES = 32  # unknowns; the check's tape grows with their square, and its evaluations with them
SETTING_NAMES = tuple(name for name in SOLVE_OPTIONS if name != "bounds")
_SETTINGS_OF = operator.itemgetter(*SETTING_NAMES)
Planned = tuple[LoopConfig, LoopParameters]
PLAIN_TYPES = {str, float, type(None)}
NO_CLOCK = (
    "max_time needs a clock, which a solve under jit, vmap or grad, or one shared by several "
    "processes, does not have; limit it with maxiter or maxfev"
)
TRACED_BATCH = (
    "a batch runs in Python, so not under jit, vmap or grad; there, use jax.vmap on xcg.minimize"
)


class RunKind(NamedTuple):
    """The options of a run that change the loop's configuration."""

    differences: Differences | None = None
    shows_norm: bool = False  # in a history or a progress bar
    tracks_stretch: bool = False  # for `ftol` and `xtol`


PLAIN_RUN = RunKind()


class Call(NamedTuple):
    """The objective, and the options that hold for one run."""

    functions: Functions
    args: tuple[Any, ...]
    differences: Differences | None
    difference_step: Any
    budget: Budget
    deadline: float | None  # on `time.monotonic`
    callback: Callable[[Any], object] | None
    history: bool
    progress: bool
    kind: RunKind
    needs_python: bool  # between two evaluations

    @property
    def traceable(self) -> tuple[Any, ...]:
        """The options that JAX may be tracing."""
        return self.difference_step, *self.budget.as_tuple()


class Settings(NamedTuple):
    """The options that hold for the whole solve. Under JAX, its scalars may be traced."""

    method: Method
    gtol: Scalar
    rtol: Scalar
    norm: float
    max_step: Scalar | None
    precondition: Any  # as the user gave it, or None
    is_tolerance_given: bool  # if not, the check gives the verdict
    bits: int  # of x
    keeps_curvature: bool = False  # for `hess_inv` and warm starts
    plans: dict[object, Planned] | None = None  # a cache, if many solves share these settings

    @property
    def traceable(self) -> tuple[Any, ...]:
        """The options that JAX may be tracing."""
        return tuple(getattr(self, name) for name in SOLVE_NUMBERS)

    def schedule(
        self, size: int, forces_limited_memory: bool = False, grows: bool = True
    ) -> Schedule:
        preconditioned = self.precondition is not None
        return self.method.schedule(size, preconditioned, forces_limited_memory, grows, self.bits)

    def learned_schedule(self, size: int) -> Schedule:
        """While a learned preconditioner is in use. A dense memory still takes over in its time."""
        plain, own = self.schedule(size), self.method.schedule(size, True, False, False, self.bits)
        return plain._replace(first=own.first) if plain.needs_matrix else own

    def axes(self, size: int) -> int:
        """The number of axes that the check takes."""
        return 0 if self.is_tolerance_given or size > MAX_AXES else size

    def works_on_host(self, schedule: Schedule, size: int) -> bool:
        return schedule.works_on_host(size) or self.axes(size) > 0

    def config(
        self, directions: Directions, layout: Layout, bounded: bool, kind: RunKind
    ) -> LoopConfig:
        # Every pass measures the largest entry anyway. Any other norm needs a sweep of its own.
        is_measured_norm = self.norm == math.inf and not layout.has_complex
        return LoopConfig(
            directions=directions,
            search=config_of(self.method.line_search),
            powell=self.method.powell,
            periodic=self.method.period > 0,
            precision=layout.precision,
            norm=None if is_measured_norm else self.norm,
            shows_norm=kind.shows_norm and not is_measured_norm,
            is_checked=not self.is_tolerance_given,
            axes=self.axes(layout.size),
            tracks_stretch=kind.tracks_stretch,
            bounded=bounded,
            preconditioned=directions.storage.operator,
            differenced=kind.differences is not None,
            limits_step=self.max_step is not None,
            tracks_evaluation_ids=True,
            keeps_curvature=self.keeps_curvature and directions.is_quasi_newton,
        )

    def parameters(
        self, schedule: Schedule, size: int, differences: Differences | None
    ) -> LoopParameters:
        return LoopParameters(
            gtol=self.gtol,
            rtol=self.rtol,
            max_step=math.inf if self.max_step is None else self.max_step,
            size=size,
            cost=1 if differences is None else differences.cost(size),
            switch_at=NO_LIMIT if schedule.later is None else schedule.switch_at,
            period=self.method.period,
            constants=constants_of(self.method.line_search),
        )

    def plan(self, schedule: Schedule, layout: Layout, bounded: bool, kind: RunKind) -> Planned:
        # An id is safe in the key, since the cached plan keeps those directions alive.
        key = id(schedule.first), schedule.later and schedule.switch_at, bounded, kind
        plans = {} if self.plans is None else self.plans
        if (plan := plans.get(key)) is None:
            config = self.config(schedule.first, layout, bounded, kind)
            plan = plans[key] = config, self.parameters(schedule, layout.size, kind.differences)
        return plan


def shared_settings(layout: Layout, given: Mapping[str, Any]) -> Settings:
    """As `checked_settings`, but cached if every option is a plain value.

    The checks would take a third of a short solve.
    """
    values = _SETTINGS_OF(given)
    if PLAIN_TYPES.issuperset(map(type, values)):
        return _cached_settings(layout, values)
    return checked_settings(layout, given)


@functools.lru_cache(maxsize=64)
def _cached_settings(layout: Layout, values: tuple[Any, ...]) -> Settings:
    return checked_settings(layout, dict(zip(SETTING_NAMES, values, strict=True)))._replace(
        plans={}
    )


def checked_settings(layout: Layout, given: Mapping[str, Any]) -> Settings:
    """Takes the options of a solve from `given`. Any that is missing has its default."""
    options = {**DEFAULTS, **given}
    method = methods.method(
        options["method"], line_search=options["line_search"], restart=options["restart"]
    )
    gtol, max_step, precondition = options["gtol"], options["max_step"], options["precondition"]
    if precondition is not None:
        check_preconditioner(precondition, layout)
    rtol = _tolerance("rtol", options["rtol"])
    return Settings(
        method=method,
        gtol=DEFAULT_GTOL[layout.precision.bits] if gtol is None else _tolerance("gtol", gtol),
        rtol=rtol,
        norm=_order(options["norm"]),
        max_step=None if max_step is None else _step_limit(max_step),
        precondition=precondition,
        bits=layout.precision.bits,
        is_tolerance_given=gtol is not None or not isinstance(rtol, float) or rtol > 0,
    )


def checked_call(size: int, fun: Any, args: Any, given: Mapping[str, Any]) -> Call:
    """Takes the options of a run from `given`. Any that is missing has its default."""
    options = {**DEFAULTS, **given}
    functions, differences = checked_functions(fun, options["jac"], options["has_aux"]), None
    budget, difference_step = _budget(size, options), options["difference_step"]
    if isinstance(functions.jac, str):
        differences = Differences(central=functions.jac == "3-point")
        differences.check_budget(size, budget.maxfev)
    elif difference_step is not None:
        raise ValueError("difference_step is for jac='2-point' or '3-point'; leave it out")
    if (callback := options["callback"]) is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one argument, not {callback!r}")
    args = args if isinstance(args, tuple) else (args,)
    deadline = None if options["max_time"] is None else _deadline(options["max_time"])
    history, progress = bool(options["history"]), bool(options["progress"])
    is_plain = differences is None and not (history or progress)
    may_settle = any(options[name] is not None for name in GOOD_ENOUGH)
    kind = PLAIN_RUN
    if may_settle or not is_plain:
        kind = RunKind(differences, history or progress, may_settle)
    return Call(
        functions, args, differences, difference_step, budget, deadline, callback, history,
        progress, kind,
        needs_python=not is_plain or callback is not None or functions.has_aux,
    )  # fmt: skip


def _budget(size: int, options: Mapping[str, Any]) -> Budget:
    budget = Budget(maxiter=10_000 if size < 50 else min(200 * size, 100_000))
    for name in LIMITS:
        if options[name] is not None:
            setattr(budget, name, _LIMIT_CHECKS.get(name, _tolerance)(name, options[name]))
    return budget


def _deadline(max_time: Any) -> float | None:
    seconds = _number("max_time", max_time)
    if seconds is None:
        raise TypeError(NO_CLOCK)
    if not seconds >= 0:
        raise ValueError(f"max_time must be a number of seconds, not negative, but is {max_time!r}")
    return None if seconds == math.inf else time.monotonic() + seconds


def _target(name: str, value: Any) -> Any:
    number = _number(name, value)
    if number is not None and math.isnan(number):
        raise ValueError(f"{name} is NaN; give a number, or None for no target")
    return value if number is None else number


def _order(norm: Any) -> float:
    is_real = type(norm) is float or isinstance(norm, Real)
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


_LIMIT_CHECKS: dict[str, Callable[[str, Any], Any]] = {  # any other limit is a tolerance
    "maxiter": functools.partial(_count, least=0),
    "maxfev": functools.partial(_count, least=1),
    "f_target": _target,
}
