"""The sweeps of one small solve, recorded entry by entry. A vector is a tuple of symbols."""

import functools
import math
import operator
import types
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from xcg_backends import scalars
from xcg_backends.arrays import Array, Box
from xcg_backends.native.symbol import Op
from xcg_backends.scalars import INF, ONE, ZERO, Scalar, where
from xcg_backends.scalars.precision import Precision
from xcg_backends.scalars.small import SmallArray
from xcg_backends.sweeps import Storage, matrices
from xcg_backends.sweeps.formulas import Factors, Formulas
from xcg_backends.sweeps.measures import Sums
from xcg_backends.sweeps.selecting import SelectingSweeps
from xcg_backends.sweeps.vectors import Vectors

# All of the array API that the formulas use.
ENTRIES = types.SimpleNamespace(
    where=where,
    sqrt=scalars.sqrt,
    minimum=scalars.minimum,
    maximum=scalars.maximum,
    isfinite=scalars.is_finite,
    ones_like=lambda value: ONE,
    astype=lambda value, dtype: value,
    stack=lambda values: np.array(values, object),
)


class EntryFormulas(Formulas):
    """A tape computes in float64."""

    def number(self, value: Scalar) -> Scalar:
        return value

    def widened(self, array: Array) -> Array:
        return array

    def like(self, array: Array, stored: Array) -> Array:
        return array

    def point(self, v: Vectors, box: Box | None, step: Scalar) -> Array:
        """Rounded as the objective will see it, so that f belongs to x."""
        x = super().point(v, box, step)
        return x if self.precision.bits == 64 else x.recorder.apply(Op.TO_FLOAT32, x.register)


class EntrySweeps(SelectingSweeps):
    def __init__(
        self, precision: Precision, order: float, vectors: Vectors, box: Box | None
    ) -> None:
        super().__init__([EntryFormulas(ENTRIES, None, precision)] * len(vectors.x), vectors, box)
        self._order = order

    def start(self, storage: Storage) -> None:
        """From vectors that hold only x0."""
        x = tuple(formulas.clipped(v.x, box) for formulas, v, box in self._parts())
        zeros = (ZERO,) * len(x)
        v = self.vectors = Vectors(x, zeros, zeros, trial=x, best_x=zeros, best_gradient=zeros)
        v.bound_margin = None if self._box is None else ZERO
        if storage.diagonal:
            v.diagonal = v.diagonal_weight = (ONE,) * len(x)
        if storage.pairs:
            v.s_rows = v.y_rows = [zeros] * storage.pairs
        if storage.matrices:
            v.matrices = matrices.new_matrices(np, storage.matrices, np.zeros(len(x)))

    def _reduced(
        self, factors: Sequence[dict[Any, Factors]], sizes: Sequence[dict[str, Array]]
    ) -> Sums:
        sums = {k: _total(part[k][0] * part[k][1] for part in factors) for k in factors[0]}
        return sums | {name: _largest(part[name] for part in sizes) for name in sizes[0]}

    def _joined(self, parts: Sequence[Array]) -> SmallArray:
        return np.array(parts, object)

    def _cut(self, vector: SmallArray) -> tuple[Array, ...]:
        return tuple(vector)

    def _norm(self, x: Array, gradient: Array) -> Scalar:
        order = self._order
        sizes = [abs(f.projected(at, g, box)) for f, _, box, at, g in self._parts(x, gradient)]
        if order == -math.inf:
            return functools.reduce(scalars.minimum, sizes, INF)
        largest = _largest(sizes)
        if order == math.inf:
            return largest
        total = _total((size / largest) ** order for size in sizes)
        return where((largest > 0) & (largest < INF), largest * total ** (1 / order), largest)


def _total(terms: Iterable[Scalar]) -> Scalar:
    return functools.reduce(operator.add, terms)


def _largest(sizes: Iterable[Scalar]) -> Scalar:
    """NaN counts as infinite."""
    return functools.reduce(scalars.maximum, (where(size < INF, size, INF) for size in sizes))
