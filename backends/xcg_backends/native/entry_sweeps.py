"""The sweeps of one small solve, recorded entry by entry. A vector is a tuple of symbols."""

import types
from collections.abc import Sequence
from functools import reduce
from operator import add, mul
from typing import Self

import numpy as np

from xcg_backends import scalars
from xcg_backends.arrays import Array, Box
from xcg_backends.native.symbol import Op
from xcg_backends.scalars import INF, ONE, Scalar, where
from xcg_backends.scalars.precision import Precision
from xcg_backends.scalars.small import SmallArray
from xcg_backends.sweeps.formulas import Formulas, Terms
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
    stack=lambda values: np.array(values, object),
    eye=np.eye,
    zeros=np.zeros,
)


class EntryFormulas(Formulas):
    """A tape computes in float64."""

    def number(self, value: Scalar) -> Scalar:
        return value

    def cast(self, array: Array) -> Array:
        return array

    def in_dtype_of(self, stored: Array) -> Self:
        return self

    def reduced(self, name: str, array: Array) -> Scalar:
        return _nan_as_inf(array)

    def point(self, v: Vectors, box: Box | None, step: Scalar) -> Array:
        """Rounded as the objective will see it, so that f belongs to x."""
        x = super().point(v, box, step)
        return x if self.precision.bits == 64 else x.recorder.apply(Op.TO_FLOAT32, x.register)


class EntrySweeps(SelectingSweeps):
    def __init__(
        self, precision: Precision, order: float, vectors: Vectors, box: Box | None
    ) -> None:
        formulas: list[Formulas] = [EntryFormulas(ENTRIES, None, precision)] * len(vectors.x)
        super().__init__(formulas, vectors, box, order)

    def _reduced(self, terms: Sequence[Terms]) -> Sums:
        factors, magnitudes = zip(*terms, strict=True)
        sums = {k: reduce(add, (mul(*entry[k]) for entry in factors)) for k in factors[0]}
        for name in magnitudes[0]:
            sums[name] = reduce(scalars.maximum, (_nan_as_inf(entry[name]) for entry in magnitudes))
        return sums

    def _filled(self, value: float, in_float32: bool = False) -> tuple[Array, ...]:
        return (ONE * value,) * len(self._formulas)

    def _joined(self, parts: Sequence[Array]) -> SmallArray:
        return np.array(parts, object)

    def _cut(self, vector: SmallArray) -> tuple[Array, ...]:
        return tuple(vector)


def _nan_as_inf(magnitude: Scalar) -> Scalar:
    return where(magnitude < INF, magnitude, INF)
