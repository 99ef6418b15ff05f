"""A key that is equal for two jaxprs only if they compute the same thing. Neither may hold data."""

import functools
from collections.abc import Hashable
from typing import Any

import numpy as np

# Only derivatives read these parameters, and a kept program is never differentiated.
FOR_DERIVATIVES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "policy"}


class Same:
    """Equal only for the very same object, which it keeps alive."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and other.value is self.value


def is_literal(atom: Any) -> bool:
    """Not by its class: importing `jax.extend` makes JAX 0.12 recompile cached functions."""
    return hasattr(atom, "val")


def program_key(jaxpr: Any) -> Hashable:
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    numbers = {variable: k for k, variable in enumerate(inputs)}

    def read(variables: Any) -> tuple[Hashable, ...]:
        return tuple((v.aval, _bytes_of(v.val)) if is_literal(v) else numbers[v] for v in variables)

    steps: list[Hashable] = [len(jaxpr.constvars), *(variable.aval for variable in inputs)]
    for equation in jaxpr.eqns:
        settings = {k: v for k, v in equation.params.items() if k not in FOR_DERIVATIVES}
        steps.append((equation.primitive, read(equation.invars), _key_of(settings)))
        steps.append(_context_key(equation.ctx))
        for variable in equation.outvars:
            numbers[variable] = len(steps), len(numbers)  # type: ignore[assignment]
    return *steps, read(jaxpr.outvars)


@functools.lru_cache(maxsize=64)
def _context_key(context: Any) -> str:
    """The settings under which an equation was traced. JAX restores them when it compiles it."""
    return repr(context)


def _bytes_of(value: Any) -> Hashable:
    try:
        array = np.asarray(value)
    except TypeError:  # a random key
        return Same(value)
    return array.dtype, array.shape, array.tobytes()


def _key_of(value: Any) -> Hashable:
    if hasattr(value, "eqns"):
        return program_key(getattr(value, "jaxpr", value))
    if isinstance(value, dict):
        return tuple((name, _key_of(item)) for name, item in value.items())
    if isinstance(value, tuple | list):
        return tuple(map(_key_of, value))
    if isinstance(value, np.ndarray | np.generic | float | complex):
        return _bytes_of(value)
    try:
        hash(value)
    except TypeError:
        return Same(value)
    return type(value).__name__, value
