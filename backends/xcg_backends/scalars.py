"""Scalar operations that work on host numbers and on traced JAX scalars alike.

Host scalars are NumPy's, not Python's, so they divide by zero and overflow as traced ones do.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np

Scalar: TypeAlias = Any
Flag: TypeAlias = Any
T = TypeVar("T")

TRUE, FALSE = np.True_, np.False_
ZERO, ONE, INF, NAN = (np.float64(value) for value in (0, 1, math.inf, math.nan))
NONE_YET = np.int64(0)  # where a count starts


def where(condition: Flag, if_true: T, if_false: T) -> T:
    """Choose between two scalars, or two tuples or records of them."""
    if condition is TRUE or condition is True:
        return if_true
    if condition is FALSE or condition is False:
        return if_false
    from xcg_backends.jax.control import select

    return select(condition, if_true, if_false)


def when(condition: Flag, action: Callable[..., T], state: T, *args: Any) -> T:
    """`action(state, *args)` if the condition holds, else `state`. The action may change state."""
    if condition is FALSE or condition is False:
        return state
    if condition is TRUE or condition is True:
        return action(state, *args)
    from xcg_backends.jax.control import Flow

    return Flow().when(condition, action, state, *args)


def not_(condition: Flag) -> Flag:
    return condition ^ TRUE  # on the host, `~` takes thirty times as long


def surely(condition: Flag) -> bool:
    """Whether the condition is known to hold; a traced one is not. For skipping needless work."""
    return condition is TRUE or condition is True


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


def power_of_two_near(value: Scalar) -> Scalar:
    """A power of two within a factor of two of `value`: scaling by it does not round."""
    xp = value.__array_namespace__()
    return xp.ldexp(xp.ones_like(value), xp.frexp(value)[1] - 1)
