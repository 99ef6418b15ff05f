"""NumPy: the sweeps on blocks that stay in the cache, with few calls and no new memory."""

from collections.abc import Iterable, Sequence

import numpy as np

from xcg_backends.edge.host import HostEdge
from xcg_backends.scalars import Flag, Scalar
from xcg_backends.sweeps import (
    Array,
    Box,
    Vectors,
)
from xcg_backends.sweeps.array_api import ArrayBackend, Partial
from xcg_backends.sweeps.buffers import Buffers
from xcg_backends.sweeps.formulas import Changes, Factors, Formulas


class NumpyFormulas(Formulas):
    def finite(self, d: Array) -> Array:
        return d if d.dot(d) < np.inf else super().finite(d)


class NumpyBackend(ArrayBackend):
    """The reference sweeps. They suit rules, and take a preconditioner."""

    name = "NumPy"
    block_size = 10_000  # BLAS starts threads for longer inner products, which costs more here

    def __init__(self, edge: HostEdge, box: Box | None = None) -> None:
        super().__init__(edge, box)
        self.formulas = NumpyFormulas(np, edge.dtype, self.precision)
        self.buffers = Buffers(self.size, edge.dtype)

    def trial_point(self, vectors: Vectors, step: Scalar) -> Array:
        if vectors.trial is not None or self.blocks[0] is None:
            return super().trial_point(vectors, step)
        trial, step = self.buffers.empty(), float(step)
        for block in self.blocks:
            part = np.multiply(vectors.d[block], step, trial[block])
            part += vectors.x[block]
            if (box := self._box_in(block)) is not None:
                np.minimum(np.maximum(part, box.lower, out=part), box.upper, out=part)
        return trial

    def copied(self, vector: Array) -> Array:
        if self.blocks[0] is None:
            return vector.copy()
        copy = self.buffers.empty()
        copy[:] = vector
        return copy

    def _reduce(self, factors: Iterable[Factors], sizes: Iterable[Array]) -> Partial:
        return [[a.dot(b) for a, b in factors]], [size[size.argmax()] for size in sizes]

    def _pair_products(self, v: Vectors, c: Changes, z: Array, use_diagonal: Flag) -> list[Array]:
        return [part.ravel() for part in super()._pair_products(v, c, z, use_diagonal)]

    def _read(
        self, partials: Sequence[Partial], value: Array = 0.0
    ) -> tuple[Scalar, Array, list[Scalar]]:
        f = self.edge.as_scalar(value)
        if len(partials) == 1 and len(partials[0][0]) == 1 and self.precision.bits == 64:
            return f, partials[0][0][0], partials[0][1]
        # One long float32 sum would stop growing, so the blocks' sums are added in float64.
        table = np.array([np.concatenate(sums) for sums, _ in partials], float)
        return f, table.sum(axis=0), list(np.array([sizes for _, sizes in partials], float).max(0))
