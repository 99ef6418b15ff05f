"""Scalar operations that work alike on host numbers, on a tape's symbols and on JAX's tracers.

Host scalars are NumPy's, not Python's, so they divide by zero and overflow as the others do.
The types below name what each behaves like.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, TypeVarTuple, cast

import numpy as np

from xcg_backends.scalars.records import map_leaves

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
ZERO_COUNT = cast(Count, np.int64(0))

# By the name of a library: its own way to choose between two trees, if it has a better one.
SELECTS: dict[str, Callable[[Any, Any, Any], Any]] = {}


def where(condition: Flag, if_true: T, if_false: T) -> T:
    """Choose between two values, in a rule or a line search.

    Unlike `if`, this also works when xcg records the code or JAX traces it. Both values are always
    computed.

    Args:
        condition: A comparison of scalars. Combine several with `&` and `|`.
        if_true: A scalar, or a tuple of them.
        if_false: The same.

    Returns:
        `if_true` if the condition holds, and otherwise `if_false`.

    Examples:
        >>> import xcg
        >>> xcg.where(2.0 > 1.0, 0.5, 0.0)
        0.5
    """
    if condition is TRUE or condition is True:
        return if_true
    if condition is FALSE or condition is False:
        return if_false
    xp = library_of(condition)
    if (select := SELECTS.get(xp.__name__)) is None:
        return map_leaves(functools.partial(xp.where, condition), if_true, if_false)
    chosen: T = select(condition, if_true, if_false)
    return chosen


def when(condition: Flag, action: Callable[[T, *Ts], T], value: T, *args: *Ts) -> T:
    """`action(value, *args)` if the condition holds, else `value`.

    The host and a tape skip a needless action. JAX runs it, and throws its answer away.
    """
    if condition is FALSE or condition is False:
        return value
    if condition is TRUE or condition is True:
        return action(value, *args)
    with getattr(condition, "guard", contextlib.nullcontext)():
        changed = action(value, *args)
    return where(condition, changed, value)


def not_(condition: Flag) -> Flag:
    return condition ^ TRUE  # `~` would make -2 of Python's True


def maximum(a: Scalar, b: Scalar) -> Scalar:
    """The larger of two scalars, also when xcg records the code or JAX traces it.

    Args:
        a: A scalar.
        b: Another.

    Returns:
        The larger one. If either is NaN, it is `a`.

    Examples:
        >>> import xcg
        >>> xcg.maximum(-0.5, 0.0)
        0.0
    """
    return where(a < b, b, a)


def minimum(a: Scalar, b: Scalar) -> Scalar:
    """The smaller of two scalars, also when xcg records the code or JAX traces it.

    Args:
        a: A scalar.
        b: Another.

    Returns:
        The smaller one. If either is NaN, it is `a`.

    Examples:
        >>> import xcg
        >>> xcg.minimum(-0.5, 0.0)
        -0.5
    """
    return where(a > b, b, a)


def clip(value: Scalar, low: Scalar, high: Scalar) -> Scalar:
    return minimum(maximum(value, low), high)


def is_finite(value: Scalar) -> Flag:
    return abs(value) < INF


def sqrt(value: Scalar) -> Scalar:
    root: Scalar = library_of(value).sqrt(value)
    return root


def log(value: Scalar) -> Scalar:
    logarithm: Scalar = library_of(value).log(value)
    return logarithm


def power_of_two_near(value: Scalar) -> Scalar:
    """A power of two within a factor of two of a normal number. Scaling by it does not round."""
    xp = library_of(value)
    if hasattr(xp, "binade"):
        return cast(Scalar, xp.binade(value))
    number = xp.asarray(value)
    exponent = np.asarray(math.inf, number.dtype).view(f"i{number.dtype.itemsize}")
    power: Scalar = xp.asarray(number.view(exponent.dtype) & exponent).view(number.dtype)[()]
    return power


def library_of(value: Any) -> Any:
    """NumPy; the recorder of a symbol; or jax.numpy for a traced value."""
    on_host = isinstance(value, (float, int, np.generic, np.ndarray))
    return np if on_host else value.__array_namespace__()
