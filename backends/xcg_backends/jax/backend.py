"""The backend for a compiled solve. A vector is a tuple of real arrays, one for each of x0's.

Arrays are never flattened, so each keeps its sharding.
"""

import copy
import functools
import math
import operator
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from xcg_backends.base import Backend, Rows, Small, T, Term, Tree, Vector
from xcg_backends.jax import control
from xcg_backends.layout import Layout, one_real_number
from xcg_backends.scalars import Flag, Scalar
from xcg_backends.structure import is_plain

SPELLED_OUT = 4  # terms; a sum this short is cheaper as additions than as a reduction


def jax_layout(x0: Any) -> Layout:
    def is_vector(node: Any) -> bool:
        return is_plain(node) and np.size(node) > 0  # an empty tuple is part of the structure

    return Layout(jnp, jax.tree.structure(x0, is_leaf=is_vector), x0)


def _is_sharded(array: Any) -> bool:
    sharding = jax.typeof(array).sharding
    if isinstance(array, jax.core.Tracer):
        return bool(sharding.mesh.size > 1)
    return len(array.sharding.device_set) > 1


def _total(terms: Iterable[Any]) -> Any:
    return functools.reduce(operator.add, terms)


def _sum_last(array: Any) -> Any:
    if not 0 < array.shape[-1] <= SPELLED_OUT:
        return jnp.sum(array, axis=-1)
    return _total(lax.index_in_dim(array, k, -1, keepdims=False) for k in range(array.shape[-1]))


class JaxBackend(Backend):
    small = jnp

    def __init__(self, layout: Layout) -> None:
        self.layout, self.size, self.precision = layout, layout.size, layout.precision
        self.start = tuple(map(jnp.asarray, layout.start))
        self.sharded = any(map(_is_sharded, self.start))
        self._flow = control.Flow()
        self._scalar_dtype = jnp.result_type(float)
        self.value_dtype: Any = self._scalar_dtype

    def signature(self) -> Hashable:
        """Equal for two backends that trace alike."""
        layout = self.layout
        types = *layout.dtypes, *map(jax.typeof, self.start)
        return layout.structure, types, self.sharded, self._scalar_dtype

    def without_start(self) -> "JaxBackend":
        """A copy to keep, which holds on to no array."""
        kept = copy.copy(self)
        kept.start, kept.layout = (), copy.copy(self.layout)
        kept.layout.start = []
        return kept

    def unpack(self, vector: Vector) -> Tree:
        return self.layout.tree(vector)

    def pack(self, tree: Tree, what: str) -> Vector:
        return tuple(self.layout.parts(tree, what))

    def as_value(self, value: Any) -> Scalar:
        array = jnp.reshape(one_real_number(value), ())
        if jnp.issubdtype(array.dtype, jnp.floating):
            self.value_dtype = array.dtype
        return self._scalar(array)

    def user_value(self, value: Scalar) -> Any:
        return value.astype(self.value_dtype)

    def _scalar(self, value: Any) -> Scalar:
        return jnp.asarray(value, self._scalar_dtype)

    def loop(self, keep_going: Callable[[T], Flag], advance: Callable[[T], T], state: T) -> T:
        return self._flow.loop(keep_going, advance, state)

    def when(self, condition: Flag, action: Callable[..., T], state: T, *args: Any) -> T:
        return self._flow.when(condition, action, state, *args)

    def notify(self, condition: Flag, listener: Any, news: Callable[[], Any]) -> Flag:
        return lax.cond(condition, lambda: listener(condition, news()), lambda: False)

    def new_log(self, capacity: int, width: int) -> Any:
        return jnp.full((capacity, width), jnp.nan, self._scalar_dtype)

    def write_log(self, log: Any, condition: Flag, index: Scalar, entry: tuple[Scalar, ...]) -> Any:
        row = jnp.stack([self._scalar(item) for item in entry])
        return log.at[jnp.where(condition, index, len(log))].set(row, mode="drop")

    def read_log(self, log: Any) -> Small:
        return log

    def zeros_like(self, vector: Vector) -> Vector:
        return tuple(map(jnp.zeros_like, vector))

    def combine(self, *terms: Term, reuse: bool = False) -> Vector:
        def scaled(weight: Scalar, part: Any) -> Any:
            if isinstance(weight, float) and weight == 1:
                return part
            return jnp.asarray(weight, part.dtype) * part

        weights, vectors = zip(*terms, strict=True)
        return tuple(_total(map(scaled, weights, parts)) for parts in zip(*vectors, strict=True))

    def _sum_of_products(self, a: Any, b: Any, leading: int = 0) -> Any:
        """Contract `b` with the trailing axes of `a`."""
        if b.ndim == 1 and b.size <= SPELLED_OUT and not self.sharded:
            return self._scalar(_sum_last(a * b))
        if self.sharded:
            return self._scalar(jnp.sum(a * b, axis=tuple(range(leading, a.ndim))))
        return self._scalar(jnp.tensordot(a, b, b.ndim, precision="highest"))

    def dot(self, a: Vector, b: Vector) -> Scalar:
        return _total(map(self._sum_of_products, a, b))

    def max_abs(self, vector: Vector) -> Scalar:
        # XLA's maximum can drop a NaN, so NaN is counted as infinite.
        sizes = (jnp.where(jnp.isnan(part), jnp.inf, jnp.abs(part)) for part in vector)
        largest = (self._scalar(jnp.max(size, initial=0)) for size in sizes)
        return functools.reduce(jnp.maximum, largest)

    def norm(self, vector: Vector, order: float) -> Scalar:
        sizes = [jnp.abs(leaf) for leaf in self.layout.leaves(vector)]
        if order == -math.inf:
            return self._scalar(jnp.stack([jnp.min(size, initial=jnp.inf) for size in sizes]).min())
        largest = self.max_abs(sizes)
        if order == math.inf:
            return largest
        total = _total(jnp.sum((size / largest) ** order) for size in sizes)
        return jnp.where(
            (largest > 0) & (largest < jnp.inf), largest * total ** (1 / order), largest
        )

    def change(self, g: Vector, previous: Vector, gg: Scalar, pp: Scalar) -> tuple[Scalar, ...]:
        y = self.combine((1.0, g), (-1.0, previous))
        gy = self.dot(g, y)
        return gg - gy, gy, self.dot(y, y)

    def zero_rows(self, count: int, like: Vector) -> Rows:
        return tuple(jnp.broadcast_to(zero, (count, *zero.shape)) for zero in self.zeros_like(like))

    def clear_rows(self, rows: Rows) -> Rows:
        return self.zeros_like(rows)

    def set_row(self, rows: Rows, index: Scalar, terms: tuple[Term, ...], other: Term) -> Rows:
        def new_row() -> Vector:
            row = tuple(lax.dynamic_index_in_dim(part, other[1], keepdims=False) for part in rows)
            return self.combine(*terms, (other[0], row))

        # Fused with its read of the other row, the write would copy the whole stack.
        new = control.apart(index >= 0, new_row)
        return tuple(
            lax.dynamic_update_index_in_dim(part, row, index, 0)
            for part, row in zip(rows, new, strict=True)
        )

    def project(self, rows: Rows, vector: Vector) -> Small:
        return _total(self._sum_of_products(a, b, 1) for a, b in zip(rows, vector, strict=True))

    def mix(self, weights: Small, rows: Rows, extra: Term, scratch: Vector) -> Vector:
        terms = [(weights[k], tuple(part[k] for part in rows)) for k in range(len(weights))]
        return self.combine(extra, *terms)

    def to_small(self, vector: Vector) -> Small:
        return jnp.concatenate([self._scalar(part).ravel() for part in vector])

    def from_small(self, values: Small) -> Vector:
        return tuple(map(jnp.astype, self.layout.cut(values), self.layout.part_dtypes))

    def matvec(self, matrix: Small, vector: Small) -> Small:
        return _sum_last(matrix * vector)  # under vmap this beats a batched product

    def inner(self, a: Small, b: Small) -> Scalar:
        return _sum_last(a * b)

    def assign(self, array: Small, index: Any, values: Small) -> Small:
        """By a mask, which fuses with its neighbours where a scatter would not."""
        axis = len(index) - 1 if isinstance(index, tuple) else 0
        position = index[-1] if isinstance(index, tuple) else index
        chosen = lax.broadcasted_iota(int, array.shape, axis) == position
        return jnp.where(chosen, jnp.expand_dims(values, axis) if axis else values, array)
