"""Many inner products and maxima in one reduction."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from xcg_backends.arrays import Array
from xcg_backends.scalars import small
from xcg_backends.sweeps.formulas import Factors

Join = Callable[[Array, Array], Array]

RUN = 2048  # terms of a float32 sum that are added in order
# On the CPU, a kernel with more running sums than registers is half as fast, and a reduction gets
# several threads only if it is taken in several runs. Short vectors would not repay the compiling.
CPU_REGISTERS, MAX_RUNS, LONG = 10, 64, 1000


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

    def by_name(
        self, factors: Sequence[dict[Any, Factors]], sizes: Sequence[dict[str, Array]]
    ) -> dict[Any, Array]:
        sums, tops = self([[*part.values()] for part in factors], [[*p.values()] for p in sizes])
        return dict(zip([*factors[0], *sizes[0]], [*sums, *tops], strict=True))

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

        joins: list[Join] = [*[lax.add] * len(terms), *[lax.max] * len(sizes)]
        operands, size = [*terms, *sizes], math.prod(shape)
        # The CPU adds in order, and one long float32 sum would stop growing.
        run = RUN if sizes[0].dtype != jnp.float64 and size > 4 * RUN else size

        def anywhere() -> list[Array]:
            return _reduced(operands, joins, run, len(operands))

        def on_cpu() -> list[Array]:
            return _reduced(operands, joins, min(run, _run_for_threads(size)), CPU_REGISTERS)

        results = (
            lax.platform_dependent(cpu=on_cpu, default=anywhere) if size >= LONG else anywhere()
        )
        return results[: len(terms)], results[len(terms) :]


def _run_for_threads(size: int) -> int:
    """It divides the size, because XLA would store the terms if a remainder read them too."""
    if jax.device_count() > 1:  # JAX may hide that x is sharded, and runs would gather it
        return size
    return size // max(count for count in range(1, MAX_RUNS + 1) if size % count == 0)


def _reduced(operands: list[Array], joins: list[Join], run: int, at_once: int) -> list[Array]:
    """Each operand reduced to a number by its own join, no more than `at_once` to a kernel."""
    if run == operands[0].size:
        return _along(operands, joins, range(operands[0].ndim), at_once)
    flat, end = [array.ravel() for array in operands], operands[0].size // run * run
    by_run = _along([array[:end].reshape(-1, run) for array in flat], joins, [1], at_once)
    results = _along(by_run, joins, [0], len(joins))
    if end == flat[0].size:
        return results
    rest = _along([array[end:] for array in flat], joins, [0], len(joins))
    return _joined(joins, results, rest)


def _along(
    operands: list[Array], joins: list[Join], axes: Sequence[int], at_once: int
) -> list[Array]:
    width, results = math.ceil(len(joins) / math.ceil(len(joins) / at_once)), list[Array]()
    for begin in range(0, len(joins), width):
        group = operands[begin : begin + width]
        join = functools.partial(_joined, joins[begin : begin + width])
        results += lax.reduce(group, [jnp.zeros((), float)] * len(group), join, tuple(axes))
    return results


def _joined(joins: list[Join], left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
    return [join(a, b) for join, a, b in zip(joins, left, right, strict=True)]
