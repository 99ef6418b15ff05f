"""NumPy: BLAS inner products, and updates in place and in blocks that stay in the cache."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from xcg_backends.array_api import ArrayBackend, Stack
from xcg_backends.base import Small, Term, Tree, Vector
from xcg_backends.layout import Layout
from xcg_backends.scalars import ZERO, Scalar

BLOCK = 32768  # entries; a few blocks fit in a level-2 cache

# glibc gives freed memory back to the system until it has once freed a larger block. Every
# evaluation would then fault its temporaries in again, which can double its time. This block,
# near the largest that counts, is never touched.
np.empty(31 * 2**20, np.uint8)


def _sum_into(out: Vector, terms: Sequence[Term]) -> Vector:
    """The sum of the terms in `out`, which may be the first term's vector, or None."""
    weight, total = terms[0]
    if weight != 1:
        total = out = np.multiply(total, float(weight), out)
    for weight, vector in terms[1:]:
        if weight == -1:
            total = out = np.subtract(total, vector, out)
        elif weight != 0:
            total = out = np.add(total, vector * float(weight), out)
    return total if total is out else np.positive(total, out)


class NumpyBackend(ArrayBackend):
    def __init__(self, layout: Layout) -> None:
        starts = range(0, layout.size, BLOCK) if layout.size > BLOCK else ()
        self._blocks = [slice(start, start + BLOCK) for start in starts]
        is_vector = layout.shapes == [(layout.size,)] and layout.structure.unflatten([0]) == 0
        self._shape = layout.shapes[0] if is_vector else None  # set if x0 needs no conversion
        super().__init__(layout)
        self._double = self.dtype == np.float64

    def unpack(self, vector: Vector) -> Tree:
        return vector if self._shape else super().unpack(vector)

    def pack(self, tree: Tree, what: str) -> Vector:
        if type(tree) is np.ndarray and tree.shape == self._shape and tree.dtype == self.dtype:
            return tree
        return super().pack(tree, what)

    def zeros_like(self, vector: Vector) -> Vector:
        return np.zeros(self.size, self.dtype)

    def combine(self, *terms: Term, reuse: bool = False) -> Vector:
        return self._sum(terms[0][1] if reuse else None, terms)

    def _sum(self, out: Vector, terms: Sequence[Term]) -> Vector:
        if not self._blocks:
            return _sum_into(out, terms)
        if out is None:
            out = np.empty(self.size, self.dtype)
        for block in self._blocks:
            _sum_into(out[block], [(weight, vector[block]) for weight, vector in terms])
        return out

    def point(self, x: Vector, step: Scalar, direction: Vector, reuse: bool = False) -> Vector:
        if self._blocks:
            return super().point(x, step, direction, reuse)
        shift = direction * float(step)
        return np.add(x, shift, x if reuse else shift)

    def dot(self, a: Vector, b: Vector) -> Scalar:
        if self._double:
            return a.dot(b)
        if not self._blocks:
            return np.float64(a.dot(b))
        # One long float32 sum would stop growing; the blocks' sums are added in float64.
        return sum((a[block].dot(b[block]) for block in self._blocks), ZERO)

    def max_abs(self, vector: Vector) -> Scalar:
        if self._blocks:
            return np.float64(np.maximum(vector.max(), -vector.min()))
        return np.float64(np.maximum.reduce(np.abs(vector)))

    def measure(
        self, value: Any, gradient: Vector, scale: Scalar, previous: Vector, direction: Vector
    ) -> tuple[Scalar, Vector, Scalar, Scalar]:
        g = gradient.copy() if scale == 1 else gradient * float(scale)
        f = value if type(value) is np.float64 else self.as_value(value)
        return f, g, self.dot(g, g), self.dot(g, direction)

    def zero_rows(self, count: int, like: Vector) -> Stack:
        return Stack(np.empty((count, self.size), self.dtype))

    def _store(self, data: Any, index: int, terms: tuple[Term, ...]) -> None:
        (self._sum if self._blocks else _sum_into)(data[index], terms)

    def project(self, rows: Stack, vector: Vector) -> Small:
        if self._double and rows.used == len(rows.data):
            return rows.data.dot(vector)
        return super().project(rows, vector)

    def _products(self, rows: Any, vector: Vector) -> Any:
        return rows.dot(vector)

    def mix(self, weights: Small, rows: Stack, extra: Term, scratch: Vector) -> Vector:
        used = rows.data
        if rows.used < len(used) or not self._double:
            weights, used = weights[: rows.used].astype(self.dtype), used[: rows.used]
        weight, vector = float(extra[0]), extra[1]
        if not self._blocks:
            return np.add(weights.dot(used), vector * weight, scratch)
        for block in self._blocks:
            np.add(weights @ used[:, block], vector[block] * weight, scratch[block])
        return scratch

    def to_small(self, vector: Vector) -> Small:
        return vector.astype(np.float64)

    def from_small(self, values: Small) -> Vector:
        return values.astype(self.dtype)
