"""The options of a solve, checked."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from xcg.methods import Method
from xcg_backends.base import Backend
from xcg_backends.records import record
from xcg_backends.scalars import Scalar

DEFAULT_GTOL = {64: 1e-6, 32: 3e-4}  # by bits; about eps ** (1/2) for float32
NO_LIMIT = 2**31 - 1  # counts must fit JAX's default integers
MOST_HISTORY = 1_000_000  # iterations that a compiled solve sets room aside for


@dataclass(frozen=True)
class Settings:
    """The options that shape the loop. Under JAX, changing one compiles it again."""

    method: Method
    norm: float
    history_rows: int  # 0 for no history
    has_callback: bool
    has_progress: bool


@record
class Limits:
    """The options that are only numbers to the loop."""

    gtol: Scalar
    rtol: Scalar
    maxiter: Scalar
    maxfev: Scalar


def checked_norm(norm: Any) -> float:
    if not isinstance(norm, numbers.Real) or not (float(norm) >= 1 or norm == -math.inf):
        raise ValueError(f"norm must be math.inf, 2 or another number from 1 up, not {norm!r}")
    return float(norm)


def checked_limits(backend: Backend, gtol: Any, rtol: Any, maxiter: Any, maxfev: Any) -> Limits:
    if gtol is None:
        gtol = DEFAULT_GTOL[backend.precision.bits]
    if maxiter is None:
        maxiter = min(max(200 * backend.size, 10_000), 100_000)
    return Limits(
        _tolerance("gtol", gtol),
        _tolerance("rtol", rtol),
        _count("maxiter", maxiter, least=0),
        _count("maxfev", math.inf if maxfev is None else maxfev, least=1),
    )


def history_rows(limits: Limits) -> int:
    if not isinstance(limits.maxiter, np.integer):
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


def _tolerance(name: str, value: Any) -> Scalar:
    number = _number(name, value)
    if number is None:
        return value
    if not 0 <= number < math.inf:
        raise ValueError(f"{name} must be finite and not negative, but is {value!r}")
    return np.float64(number)


def _count(name: str, value: Any, least: int) -> Scalar:
    number = _number(name, value)
    if number is None:
        return value
    if not number >= least or not min(number, float(NO_LIMIT)).is_integer():
        raise ValueError(f"{name} must be a whole number, at least {least}, not {value!r}")
    return np.int64(min(number, NO_LIMIT))
