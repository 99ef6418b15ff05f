"""Many inner products and maxima in one reduction. None is a dot that a GPU may take in TF32."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from xcg_backends.arrays import Array
from xcg_backends.scalars.small import SPELLED_OUT
from xcg_backends.sweeps.formulas import Terms

Join = Callable[[Array, Array], Array]

RUN = 2048  # terms of a float32 sum that are added in order
# On the CPU, a kernel with more running sums than registers is half as fast, and a reduction gets
# several threads only if it is taken in several runs. Under MIN_SPLIT entries, neither would pay.
CPU_REGISTERS, MAX_RUNS, MIN_SPLIT = 10, 64, 1000


def totals(terms: Sequence[Terms], sharded: bool) -> dict[Any, Array]:
    """The inner products and the largest entries, over all arrays of a tree."""
    factors, magnitudes = terms[0]
    joins: list[Join] = [*[lax.add] * len(factors), *[lax.max] * len(magnitudes)]
    shares = (_of_part(part, joins, sharded) for part in terms)
    joined = functools.reduce(functools.partial(_joined, joins), shares)
    return dict(zip([*factors, *magnitudes], joined, strict=True))


def between_rows(a: Array, b: Array, sharded: bool) -> Array:
    """The inner product of each row of `a` with each row of `b`."""
    axes = tuple(range(1, a.ndim))
    if sharded:
        return jnp.sum(a[:, None] * b, axis=tuple(k + 1 for k in axes)).astype(float)
    return jnp.tensordot(a, b, (axes, axes), precision="highest").astype(float)


def nan_as_inf(array: Array) -> Array:
    """XLA's maximum can drop a NaN."""
    return jnp.where(array == array, array, jnp.inf)


def _of_part(terms: Terms, joins: list[Join], sharded: bool) -> list[Array]:
    products = [a.astype(float) * b.astype(float) for a, b in terms[0].values()]
    magnitudes = [nan_as_inf(array).astype(float) for array in terms[1].values()]
    operands, size = products + magnitudes, magnitudes[0].size
    if sharded:  # XLA cannot split a reduction with several results across devices
        return [array.sum() for array in products] + [array.max(initial=0) for array in magnitudes]
    if 0 < size <= SPELLED_OUT:
        return [functools.reduce(j, list(a.ravel())) for j, a in zip(joins, operands, strict=True)]

    # The CPU adds in order, and one long float32 sum would stop growing.
    run = RUN if operands[0].dtype != jnp.float64 and size > 4 * RUN else size

    def anywhere() -> list[Array]:
        return _reduced(operands, joins, run, len(operands))

    def on_cpu() -> list[Array]:
        return _reduced(operands, joins, min(run, _run_for_threads(size)), CPU_REGISTERS)

    return anywhere() if size < MIN_SPLIT else lax.platform_dependent(cpu=on_cpu, default=anywhere)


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
