"""Compiled loops and selects over records, and ways to stop XLA from recomputing values."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from xcg_backends.scalars import SELECTS
from xcg_backends.scalars.records import register_with_jax

T = TypeVar("T")
Step = Callable[[Any], Any]
CPU_WIDTH = 8  # the longest concatenation that the CPU compiler fuses into one kernel


def select(condition: Any, if_true: T, if_false: T) -> T:
    def choose(a: Any, b: Any) -> Any:
        if a is b:
            return a
        if np.ndim(a) or np.ndim(b) or not is_one_flag:
            return jnp.where(condition, a, b)
        dtype = jnp.result_type(a, b)  # jnp.where is slower to trace, and stays a call in the jaxpr
        return lax.select_n(condition, *(lax.convert_element_type(side, dtype) for side in (b, a)))

    is_one_flag = np.shape(condition) == () and jnp.result_type(condition) == np.bool_
    chosen: T = jax.tree.map(choose, if_true, if_false)
    return chosen


register_with_jax()
SELECTS[jnp.__name__] = select


def typed_like(new: T, old: T) -> T:
    typed: T = jax.tree.map(lambda a, b: lax.convert_element_type(a, jnp.result_type(b)), new, old)
    return typed


def loop(keep_going: Step, advance: Step, start: T) -> T:
    start = typed_like(start, start)
    return lax.while_loop(keep_going, lambda now: typed_like(advance(now), start), start)


def nested_loops(
    start: T, has_work: Step, goes_on: Step, advance: Step, resume: Step, batched: bool
) -> T:
    """`advance` while `goes_on` holds, then `resume` once; and all that while there is work."""
    start = typed_like(start, start)
    # Through jit, each step is traced once for all platforms.
    advance_once = jax.jit(lambda now: typed_like(advance(now), start))
    resume_once = jax.jit(lambda now: typed_like(resume(now), start))

    def run(width: int | None) -> T:
        packing = Packing(start, width)
        pack, unpack = packing.pack, packing.unpack

        def one_round(now: Any) -> Any:
            paused = lax.while_loop(
                lambda now: goes_on(unpack(now)), lambda now: pack(advance_once(unpack(now))), now
            )
            return pack(resume_once(unpack(paused)))

        return unpack(lax.while_loop(lambda now: has_work(unpack(now)), one_round, pack(start)))

    # In a batch each scalar is a vector already, and packing would only interleave them.
    end: T = lax.platform_dependent(
        cpu=lambda: run(1 if batched else CPU_WIDTH), default=lambda: run(None)
    )
    return end


def computed_once(tree: T) -> T:
    """An identity function. On a GPU it stores the values, or each reader would recompute them."""
    tree = typed_like(tree, tree)

    def stored() -> T:
        packing = Packing(tree, None)
        scalars, others = packing.pack(tree)
        return packing.unpack((lax.optimization_barrier(scalars), others))

    same: T = lax.platform_dependent(cpu=lambda: tree, default=stored)
    return same


def stored_on_cpu(array: Any, one: Any) -> Any:
    """An identity function that makes XLA store the array. `one` is a traced 1.

    The CPU compiler recomputes cheap arithmetic in every reader, even across a barrier. It does not
    recompute a division by an array.
    """
    return lax.platform_dependent(
        cpu=lambda: array / jnp.where(array > 0, one.astype(array.dtype), 1), default=lambda: array
    )


def flags_stored_on_cpu(tree: T) -> T:
    """An identity function that makes XLA store the flags of a tree.

    The CPU compiler recomputes a comparison in every reader, but it stores a square root.
    """
    leaves, structure = jax.tree.flatten(tree)
    places = [k for k, a in enumerate(leaves) if isinstance(a, jax.Array) and a.dtype == bool]
    flags = [leaves[k] for k in places]

    def stored() -> list[Any]:
        packed = lax.concatenate([lax.broadcast(flag.astype(float), (1,)) for flag in flags], 0)
        return list(jnp.unstack(lax.sqrt(packed) > 0))

    if flags:
        same_flags = lax.platform_dependent(cpu=stored, default=lambda: flags)
        for k, flag in zip(places, same_flags, strict=True):
            leaves[k] = flag
    same: T = jax.tree.unflatten(structure, leaves)
    return same


def after(flag: Any, never: Any, *arrays: Any) -> Any:
    """The flag, but known only once the arrays have been written. `never` is a traced False.

    The CPU compiler copies an array before overwriting it, unless the write waits for every read.
    """

    def waiting() -> Any:
        firsts = [lax.slice(a, (0,) * a.ndim, (1,) * a.ndim).reshape(()) for a in arrays if a.size]
        return flag | (never & (sum(first.astype(float) for first in firsts) > 0))

    return lax.platform_dependent(cpu=waiting, default=lambda: flag)


class Packing(Generic[T]):
    """Converts between trees like an example and (arrays of its scalars, the other leaves).

    XLA would run a kernel for each loose scalar. An array holds `width` of them, or with None all.
    """

    def __init__(self, example: T, width: int | None) -> None:
        leaves, self._structure = jax.tree.flatten(example)
        self._dtypes, real = [leaf.dtype for leaf in leaves], jnp.result_type(float)
        by_dtype: dict[Any, list[int]] = {}
        for index, leaf in enumerate(leaves):
            if width != 1 and not leaf.ndim and leaf.dtype in (real, bool, jnp.result_type(int)):
                fits = leaf.dtype == bool or real == jnp.float64  # counts do not fit in a float32
                by_dtype.setdefault(real if fits else leaf.dtype, []).append(index)
        width = width or len(leaves)
        self._groups = [
            (dtype, members[begin : begin + width])
            for dtype, members in by_dtype.items()
            for begin in range(0, len(members), width)
        ]

    def pack(self, tree: T) -> Any:
        leaves, groups = jax.tree.leaves(tree), []
        for dtype, members in self._groups:
            scalars = (lax.convert_element_type(leaves[k], dtype) for k in members)
            groups.append(lax.concatenate([lax.broadcast(scalar, (1,)) for scalar in scalars], 0))
            for k in members:
                leaves[k] = None
        return groups, leaves

    def unpack(self, packed: Any) -> T:
        groups, leaves = packed[0], list(packed[1])
        for group, (_, members) in zip(groups, self._groups, strict=True):
            for k, scalar in zip(members, jnp.unstack(group), strict=True):
                leaves[k] = lax.convert_element_type(scalar, self._dtypes[k])
        tree: T = jax.tree.unflatten(self._structure, leaves)
        return tree
