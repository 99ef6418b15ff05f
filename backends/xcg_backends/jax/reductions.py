"""Many inner products and maxima in one reduction."""

import functools
import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import lax

from xcg_backends import small
from xcg_backends.formulas import Factors
from xcg_backends.sweeps import Array


@dataclass(frozen=True)
class Reducer:
    """No product goes through a dot of default precision, which a GPU may take in TF32."""

    sharded: bool

    def __call__(
        self, factors: Sequence[Sequence[Factors]], sizes: Sequence[Sequence[Array]]
    ) -> tuple[list[Array], list[Array]]:
        """The inner products and the largest entries, over all arrays of a tree."""
        sums, tops = zip(*map(self._of_part, factors, sizes), strict=True)
        return (
            [functools.reduce(operator.add, terms) for terms in zip(*sums, strict=True)],
            [functools.reduce(jnp.maximum, terms) for terms in zip(*tops, strict=True)],
        )

    def between_rows(self, a: Array, b: Array) -> Array:
        """The inner product of each row of `a` with each row of `b`."""
        axes = tuple(range(1, a.ndim))
        if self.sharded:
            return jnp.sum(a[:, None] * b, axis=tuple(k + 1 for k in axes)).astype(float)
        return jnp.tensordot(a, b, (axes, axes), precision="highest").astype(float)

    def _of_part(self, factors: Sequence[Factors], sizes: Sequence[Array]) -> tuple[Any, Any]:
        terms = [a.astype(float) * b.astype(float) for a, b in factors]
        # XLA's maximum can drop a NaN, so NaN is counted as infinite.
        sizes = [jnp.where(size == size, size, jnp.inf).astype(float) for size in sizes]
        shape = sizes[0].shape
        if self.sharded:  # XLA cannot split a reduction with several results across devices
            return [term.sum() for term in terms], [size.max(initial=0) for size in sizes]
        if 0 < math.prod(shape) <= small.SPELLED_OUT:
            tops = [functools.reduce(jnp.maximum, list(size.ravel())) for size in sizes]
            return [small.total(term.ravel()) for term in terms], tops

        def join(a: Sequence[Array], b: Sequence[Array]) -> tuple[Array, ...]:
            count = len(terms)
            return *map(lax.add, a[:count], b[:count]), *map(lax.max, a[count:], b[count:])

        operands = (*terms, *sizes)
        zeros = (jnp.zeros((), float),) * len(operands)
        results = lax.reduce(operands, zeros, join, tuple(range(len(shape))))
        return results[: len(terms)], results[len(terms) :]
