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

RUN = 2048  # terms of a float32 sum that are added in order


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

        def reduce(operands: Sequence[Array], axes: Sequence[int]) -> Sequence[Array]:
            results: Sequence[Array] = lax.reduce(
                tuple(operands), (jnp.zeros((), float),) * len(operands), join, tuple(axes)
            )
            return results

        operands = (*terms, *sizes)
        if sizes[0].dtype == jnp.float64 or math.prod(shape) <= 4 * RUN:
            results = reduce(operands, range(len(shape)))
        else:  # the CPU adds in order, and one long float32 sum would stop growing
            flat, end = [array.ravel() for array in operands], math.prod(shape) // RUN * RUN
            results = reduce(reduce([a[:end].reshape(-1, RUN) for a in flat], [1]), [0])
            if end < math.prod(shape):
                results = join(results, reduce([array[end:] for array in flat], [0]))
        return results[: len(terms)], results[len(terms) :]
