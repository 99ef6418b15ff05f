"""A problem at one size."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from xcg_problems.arrays import Array, Namespace, namespace_of

# The gradient is deferred, so that it shares the value's intermediates and costs nothing unasked.
Evaluated: TypeAlias = tuple[Array, Callable[[], Any]]
Formula: TypeAlias = Callable[[Namespace, Array], Evaluated]


@dataclass(frozen=True, eq=False)
class Problem:
    """An objective of `n` variables that takes vectors of any array library.

    `minimum` is the lowest value known at this size: None if none is, -inf if f is unbounded.
    `uncertain` is empty, or says what is in doubt about the definition.
    `bounds` is None, or (lower, upper) for `xcg.minimize`.
    """

    name: str
    n: int
    description: str
    source: str
    minimum: float | None
    uncertain: str
    _formula: Formula = field(repr=False)
    _start: Callable[[], Array] = field(repr=False)
    bounds: tuple[Array, Array] | None = field(default=None, repr=False)

    def value(self, x: Array) -> Array:
        return self._evaluate(x)[0]

    def value_and_grad(self, x: Array) -> tuple[Array, Array]:
        value, gradient = self._evaluate(x)
        return value, gradient()

    def start(self, xp: Namespace = np, dtype: Any = None) -> Array:
        """A new copy of the standard start, in float64 where the library allows it."""
        return xp.asarray(self._start(), dtype=dtype)

    def _evaluate(self, x: Array) -> Evaluated:
        if x.shape != (self.n,):
            raise ValueError(f"{self.name} takes a vector of shape ({self.n},), not {x.shape}")
        return self._formula(namespace_of(x), x)
