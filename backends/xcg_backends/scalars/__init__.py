"""Scalar operations that work on host numbers and on traced JAX scalars alike.

Host scalars are NumPy's, not Python's, so they divide by zero and overflow as traced ones do.
The types below name what each behaves like.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, TypeVarTuple, cast

import numpy as np

Scalar: TypeAlias = float
Count: TypeAlias = int
Flag: TypeAlias = bool  # combine with &, | and `not_`; a traced one cannot go in an `if`
T = TypeVar("T")
Ts = TypeVarTuple("Ts")

TRUE, FALSE = cast(Flag, np.True_), cast(Flag, np.False_)
ZERO: Scalar = np.float64(0)
ONE: Scalar = np.float64(1)
INF: Scalar = np.float64(math.inf)
NAN: Scalar = np.float64(math.nan)
NONE_YET = cast(Count, np.int64(0))  # where a count starts


def where(condition: Flag, if_true: T, if_false: T) -> T:
    """Choose between two scalars, or two tuples or records of them."""
    if condition is TRUE or condition is True:
        return if_true
    if condition is FALSE or condition is False:
        return if_false
    from xcg_backends.jax.select import select

    return select(condition, if_true, if_false)


def when(condition: Flag, action: Callable[[T, *Ts], T], value: T, *args: *Ts) -> T:
    """`action(value, *args)` if the condition holds, else `value`. The action must be pure."""
    if condition is FALSE or condition is False:
        return value
    if condition is TRUE or condition is True:
        return action(value, *args)
    return where(condition, action(value, *args), value)


def not_(condition: Flag) -> Flag:
    return condition ^ TRUE  # on the host, `~` takes thirty times as long


def possibly(condition: Flag) -> bool:
    """False only if the condition is known not to hold. For skipping needless work."""
    return condition is not FALSE and condition is not False


def maximum(a: Scalar, b: Scalar) -> Scalar:
    """The larger of two scalars; NaN if `a` is."""
    less = a < b
    return b if less is TRUE else a if less is FALSE else where(less, b, a)


def minimum(a: Scalar, b: Scalar) -> Scalar:
    """The smaller of two scalars; NaN if `a` is."""
    more = a > b
    return b if more is TRUE else a if more is FALSE else where(more, b, a)


def clip(value: Scalar, low: Scalar, high: Scalar) -> Scalar:
    return minimum(maximum(value, low), high)


def is_finite(value: Scalar) -> Flag:
    return abs(value) < INF


def sqrt(value: Scalar) -> Scalar:
    root: Scalar = value**0.5 if type(value) is np.float64 else library_of(value).sqrt(value)
    return root


def log(value: Scalar) -> Scalar:
    logarithm: Scalar = (np if type(value) is np.float64 else library_of(value)).log(value)
    return logarithm


def power_of_two_near(value: Scalar) -> Scalar:
    """A power of two within a factor of two of a normal number. Scaling by it does not round."""
    xp = library_of(value)
    number = xp.asarray(value)
    exponent = np.asarray(math.inf, number.dtype).view(f"i{number.dtype.itemsize}")
    power: Scalar = xp.asarray(number.view(exponent.dtype) & exponent).view(number.dtype)[()]
    return power


def library_of(value: Any) -> Any:
    """NumPy, or jax.numpy for a traced value."""
    return np if isinstance(value, float | np.ndarray) else value.__array_namespace__()
