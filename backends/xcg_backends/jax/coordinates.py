"""The unknowns of a compiled solve as one flat array, for finite differences."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from xcg_backends.arrays import Array
from xcg_backends.jax import loops
from xcg_backends.scalars import FALSE, ZERO_COUNT, Count, Flag
from xcg_backends.scalars.precision import Precision
from xcg_backends.scalars.small import SmallArray


class JaxCoordinates:
    xp: Any = jnp
    loop = staticmethod(loops.loop)

    def __init__(self, x0: Array, precision: Precision) -> None:
        self._shapes, self._dtypes = [part.shape for part in x0], [part.dtype for part in x0]
        self.size, self.precision = sum(map(math.prod, self._shapes)), precision

    def as_scalar(self, value: Array) -> Array:
        return jnp.asarray(value, float)

    def to_coordinates(self, vector: Array) -> Array:
        parts = map(jnp.broadcast_to, vector, self._shapes)
        return jnp.concatenate([part.astype(float).ravel() for part in parts])

    def from_coordinates(self, values: SmallArray) -> Array:
        ends = list(itertools.accumulate(map(math.prod, self._shapes)))
        parts = zip(jnp.split(values, ends[:-1]), self._shapes, self._dtypes, strict=True)
        return tuple(part.reshape(shape).astype(dtype) for part, shape, dtype in parts)

    def for_each(self, advance: Callable[[Count, Any], Any], start: Any) -> Any:
        def step(carry: tuple[Count, Any]) -> tuple[Count, Any]:
            return carry[0] + 1, advance(*carry)

        return loops.loop(lambda carry: carry[0] < self.size, step, (ZERO_COUNT, start))[1]

    def only_if(self, flag: Flag, action: Callable[[Any, Any], Any], value: Any, given: Any) -> Any:
        """Under vmap a `cond` always runs the action. A loop does so only if a member asks."""

        def once(carry: tuple[Flag, Any]) -> tuple[Flag, Any]:
            return FALSE, action(carry[1], given)

        return loops.loop(lambda carry: carry[0], once, (flag, value))[1]
