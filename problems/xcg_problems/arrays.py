"""Array helpers that the formulas share, in the array API standard alone."""

from typing import Any, TypeAlias

import array_api_compat
import numpy as np

Array: TypeAlias = Any
Namespace: TypeAlias = Any

_NAMESPACES: dict[type, Namespace] = {np.ndarray: np}


def namespace_of(x: Array) -> Namespace:
    """Look the namespace up once for each type: at small n that costs as much as a formula."""
    if type(x) not in _NAMESPACES:
        _NAMESPACES[type(x)] = array_api_compat.array_namespace(x)
    return _NAMESPACES[type(x)]


def indices(xp: Namespace, x: Array) -> Array:
    """The vector 1, 2, ..., n."""
    return xp.arange(1, x.shape[0] + 1, dtype=x.dtype, device=array_api_compat.device(x))


def pad(xp: Namespace, x: Array, before: int = 0, after: int = 0, axis: int = 0) -> Array:
    """x with zeros added at the ends of one axis."""

    def zeros(count: int) -> Array:
        shape = (*x.shape[:axis], count, *x.shape[axis + 1 :])
        return xp.zeros(shape, dtype=x.dtype, device=array_api_compat.device(x))

    head = [zeros(before)] if before else []
    tail = [zeros(after)] if after else []
    return xp.concat([*head, x, *tail], axis=axis)


def add_to_first(xp: Namespace, x: Array, amount: Array) -> Array:
    return xp.concat([x[:1] + amount, x[1:]])


def add_to_last(xp: Namespace, x: Array, amount: Array) -> Array:
    return xp.concat([x[:-1], x[-1:] + amount])


# NumPy has a fast path for x**2 only; other powers call pow and are ten times slower.
def cube(x: Array) -> Array:
    return x * x * x


def fourth(x: Array) -> Array:
    return (x**2) ** 2


class Constant:
    """A problem's NumPy data, copied once to each library, dtype and device that asks for it."""

    def __init__(self, values: Array) -> None:
        self.values = values
        self._copies: dict[tuple[object, ...], Array] = {}

    def like(self, xp: Namespace, x: Array) -> Array:
        if xp is np and x.dtype == self.values.dtype:
            return self.values
        if array_api_compat.is_jax_namespace(xp):  # a copy made in a trace must not outlive it
            return xp.asarray(self.values, dtype=x.dtype)
        device = array_api_compat.device(x)
        key = (type(x), x.dtype, str(device))
        if key not in self._copies:
            self._copies[key] = xp.asarray(self.values, dtype=x.dtype, device=device)
        return self._copies[key]
