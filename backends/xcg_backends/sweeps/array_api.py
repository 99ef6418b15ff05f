"""The reference backend, for any library that follows the array API standard.

A vector is one flat real array. Scalars and control flow stay on the host, so each sweep gathers
its results on the device and reads them once.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from xcg_backends.edge.host import HostEdge
from xcg_backends.scalars import Count, Flag, Scalar
from xcg_backends.scalars.records import replace
from xcg_backends.scalars.small import Small
from xcg_backends.sweeps import (
    Array,
    BestPoint,
    Box,
    Measures,
    Storage,
    Survey,
    Trial,
    Update,
    Vectors,
    WholeVectors,
)
from xcg_backends.sweeps.base import DOUBLE_DIAGONAL_UP_TO, Backend, T
from xcg_backends.sweeps.formulas import Changes, Factors, Formulas
from xcg_backends.sweeps.measured import measured, pair_measures, product_count

Block = slice | None  # None is the whole vector
Partial = tuple[list[Array], list[Array]]  # a block's sums, and its largest entries


def cut(array: Array, block: Block) -> Array:
    return array if block is None or array is None or not array.ndim else array[..., block]


def next_slot(vectors: Vectors) -> int | None:
    return None if vectors.oldest is None else (vectors.oldest + 1) % vectors.s_rows.shape[0]


class ArrayBackend(Backend):
    """x, the gradient and the best point are replaced, never overwritten. So an interrupted
    sweep leaves them whole.
    """

    name = "array API"
    small = np
    block_size = 2**22  # entries; this bounds the memory for temporaries

    def __init__(self, edge: HostEdge, box: Box | None = None) -> None:
        self.edge, self.box, self.xp = edge, box, edge.xp
        self.size, self.precision = edge.size, edge.precision
        self.formulas = Formulas(self.xp, edge.dtype, self.precision, edge.device)
        self.storage, self.has_complex = Storage(), any(edge.layout.complex)
        self.blocks: list[Block] = [None]
        if self.size > self.block_size:
            starts = range(0, self.size, self.block_size)
            self.blocks = [slice(k, min(k + self.block_size, self.size)) for k in starts]

    # Every pass

    def trial_point(self, vectors: Vectors, step: Scalar) -> Array:
        if vectors.trial is not None:
            trial, vectors.trial = vectors.trial, None
            return trial
        if self.blocks[0] is None:
            return self.formulas.point(vectors, self.box, step)
        trial = self.xp.empty_like(vectors.x)
        for block in self.blocks:
            part = Vectors(vectors.x[block], None, vectors.d[block])
            trial[block] = self.formulas.point(part, self._box_in(block), step)
        return trial

    def measure(
        self, vectors: Vectors, value: Array, gradient: Array, z: Array, trial: Trial
    ) -> Measures:
        formulas, partials = self.formulas, []
        with_pairs = vectors.s_rows is not None and (z is None) == (vectors.z is None)
        for block in self.blocks:
            part, box = self._part(vectors, block), self._box_in(block)
            gradient_part, z_part = cut(gradient, block), cut(z, block)
            changes = formulas.changes(part, box, gradient_part, trial)
            sums, sizes = self._reduce(
                formulas.factors(part, changes, z_part), formulas.sizes(box, changes, gradient_part)
            )
            if with_pairs:
                sums += self._pair_products(part, changes, z_part, trial.use_diagonal)
            partials.append((sums, sizes))
        f, totals, largest = self._read(partials, value)

        count = product_count(self.box is not None, vectors.diagonal is not None)
        pairs = None
        if with_pairs:
            pairs = pair_measures(totals[count:], self.storage.pairs, vectors.oldest or 0, False)
        whole = self._whole(vectors, changes) if self.storage.whole else None
        return measured(f, totals[:count], largest, pairs, whole)

    def update(self, vectors: Vectors, gradient: Array, z: Array, update: Update) -> Vectors:
        if not update.accepted:
            return vectors
        x = self.trial_point(vectors, update.trial.step)
        moved = replace(vectors, x=x, gradient=self.copied(gradient))
        if update.weights is None:
            return moved
        moved.z, slot = z, vectors.oldest
        moved.oldest = next_slot(vectors)
        for block in self.blocks:
            part, box = self._part(vectors, block), self._box_in(block)
            new = self.formulas.turned(part, box, cut(gradient, block), cut(z, block), update)
            if new.s_row is not None:
                part_of = slice(None) if block is None else block
                moved.s_rows[slot, part_of], moved.y_rows[slot, part_of] = new.s_row, new.y_row
                if new.z_row is not None:
                    moved.z_rows[slot, part_of] = new.z_row
            moved.d = self._store(moved.d, block, new.d)
            if new.diagonal is not None:
                moved.diagonal = self._store(moved.diagonal, block, new.diagonal)
                moved.curvature = self._store(moved.curvature, block, new.curvature)
        return moved

    def keep_best(
        self, vectors: Vectors, gradient: Array, step: Scalar, best: BestPoint
    ) -> Vectors:
        if best.is_trial:
            x = self.trial_point(vectors, step)
            return replace(vectors, best_x=x, best_gradient=self.copied(gradient))
        if best.is_iterate:
            x, gradient = self.copied(vectors.x), self.copied(vectors.gradient)
            return replace(vectors, best_x=x, best_gradient=gradient)
        if best.is_held or vectors.best_x is None:
            return vectors
        return replace(vectors, best_x=None, best_gradient=None)

    # Rare events and options

    def start(self, x0: Array, storage: Storage, preconditioned: bool) -> Vectors:
        """The pairs and the diagonal wait for the first restart: the first pass needs neither."""
        self.storage = storage
        x = self.formulas.clipped(self.copied(x0), self.box)
        return Vectors(x, self._zeros(), self._zeros())

    def go_to_best(self, vectors: Vectors, condition: Flag) -> Vectors:
        if not condition:
            return vectors
        x, gradient = vectors.best_x, vectors.best_gradient
        return replace(vectors, x=x, gradient=gradient, best_x=None, best_gradient=None)

    def restart(
        self, vectors: Vectors, z: Array, scale: Scalar, largest: Scalar
    ) -> tuple[Vectors, Survey]:
        vectors, partials = replace(vectors, z=z, trial=None), []
        for block in self.blocks:
            part, box = self._part(vectors, block), self._box_in(block)
            d, factors, sizes = self.formulas.steepest(part, box, scale, largest, cut(z, block))
            vectors.d = self._store(vectors.d, block, d)
            partials.append(self._reduce(factors, sizes))
        _, products, sizes = self._read(partials)

        if pairs := self.storage.pairs:
            vectors.oldest = 0
            vectors.s_rows = self._cleared(vectors.s_rows, pairs)
            vectors.y_rows = self._cleared(vectors.y_rows, pairs)
            vectors.z_rows = None if z is None else self._cleared(vectors.z_rows, pairs)
        if self.storage.diagonal and vectors.diagonal is None:
            dtype = self.xp.float32 if self.size > DOUBLE_DIAGONAL_UP_TO else self.edge.dtype
            vectors.diagonal, vectors.curvature = (
                self.xp.ones(self.size, dtype=dtype, device=self.edge.device) for _ in range(2)
            )
        return vectors, Survey(*products, *sizes)

    def aim(self, vectors: Vectors, step: Scalar) -> Vectors:
        return replace(vectors, trial=None)

    def without_pairs(self, vectors: Vectors) -> Vectors:
        self.storage = Storage(diagonal=self.storage.diagonal, whole=True)
        return replace(vectors, s_rows=None, y_rows=None, oldest=None)

    def norm(self, x: Array, gradient: Array, order: float) -> Scalar:
        xp = self.xp
        sizes = self.edge.moduli(self.formulas.projected(x, gradient, self.box))
        if order == -math.inf:
            return np.float64(float(xp.min(sizes)))
        largest = np.float64(float(xp.max(sizes)))
        if order == math.inf or not 0 < largest < math.inf:
            return largest
        total = np.float64(float(xp.sum((sizes / float(largest)) ** order)))
        return np.float64(largest * total ** (1 / order))

    def largest_entries(self, vectors: Vectors) -> tuple[Scalar, Scalar]:
        _, _, (x, d) = self._read(
            [
                self._reduce([], [abs(cut(vector, block)) for vector in (vectors.x, vectors.d)])
                for block in self.blocks
            ]
        )
        return x, d

    def scaled(self, scale: Scalar, vector: Array) -> Array:
        return float(scale) * vector

    def as_scalar(self, value: Array) -> Scalar:
        return self.edge.as_scalar(value)

    def to_small(self, vector: Array) -> Small:
        return self.edge.read(self.xp.broadcast_to(vector, (self.size,)))

    def from_small(self, values: Small) -> Array:
        return self.edge.from_small(values)

    def close(self) -> None:
        """Release what the solve holds, other than memory."""

    # Control flow

    def loop(self, keep_going: Callable[[T], Flag], advance: Callable[[T], T], start: T) -> T:
        while keep_going(start):
            start = advance(start)
        return start

    def nested_loops(
        self,
        start: Callable[[], T],
        outer: Callable[[T], Flag],
        inner: Callable[[T], Flag],
        advance: Callable[[T], T],
        resume: Callable[[T], T],
    ) -> T:
        now = start()  # the only name for it, so that replaced vectors are freed
        while outer(now):
            while inner(now):
                now = advance(now)
            now = resume(now)
        return now

    def branch(self, condition: Flag, action: Callable[[], T], otherwise: T) -> T:
        return action() if condition else otherwise

    def new_log(self, capacity: int, width: int) -> list[tuple[Scalar, ...]]:
        return []

    def write_log(self, log: Any, condition: Flag, index: Count, entry: tuple[Scalar, ...]) -> Any:
        if condition:
            log[index:] = [entry]
        return log

    # Blocks

    def _part(self, v: Vectors, block: Block) -> Vectors:
        if block is None:
            return v
        return Vectors(
            v.x[block], v.gradient[block], v.d[block], None, None, None, cut(v.s_rows, block),
            cut(v.y_rows, block), cut(v.diagonal, block), cut(v.curvature, block),
            cut(v.z, block), cut(v.z_rows, block), v.oldest,
        )  # fmt: skip

    def _box_in(self, block: Block) -> Box | None:
        if block is None or self.box is None:
            return self.box
        return Box(cut(self.box.lower, block), cut(self.box.upper, block))

    def _store(self, array: Array, block: Block, values: Array) -> Array:
        if values.dtype != array.dtype:
            values = self.xp.astype(values, array.dtype)
        if block is None:
            return values
        array[block] = values
        return array

    def _zeros(self, *leading: int) -> Array:
        return self.xp.zeros((*leading, self.size), dtype=self.edge.dtype, device=self.edge.device)

    def _cleared(self, rows: Array, count: int) -> Array:
        if rows is None:
            return self._zeros(count)
        rows[...] = 0.0
        return rows

    # Reductions

    def _reduce(self, factors: Iterable[Factors], sizes: Iterable[Array]) -> Partial:
        return [a @ b for a, b in factors], [self.xp.max(size) for size in sizes]

    def _pair_products(self, v: Vectors, c: Changes, z: Array, use_diagonal: Flag) -> list[Array]:
        """S (y, g), Y d and the Gram matrix."""
        xp, count = self.xp, v.s_rows.shape[0]
        basis = weighted = xp.concat((v.y_rows, c.y[None, :], c.g[None, :]))
        if z is not None:
            weighted = xp.concat((v.z_rows, (z - v.z)[None, :], z[None, :]))
        elif use_diagonal and v.diagonal is not None:
            weighted = basis * self.formulas.widened(v.diagonal)
        return [basis[count:, :] @ v.s_rows.T, v.y_rows @ c.d, basis @ weighted.T]

    def _whole(self, v: Vectors, c: Changes) -> WholeVectors:
        diagonal = np.ones(self.size) if v.diagonal is None else v.diagonal
        return WholeVectors(*[np.asarray(array, float) for array in (c.d, c.y, c.g, diagonal)])

    def _read(
        self, partials: Sequence[Partial], value: Array = 0.0
    ) -> tuple[Scalar, Small, list[Scalar]]:
        """f, the sums and the largest entries over all blocks, in one transfer."""
        xp, edge = self.xp, self.edge
        pieces = [piece for sums, sizes in partials for piece in (*sums, *sizes)]
        rides_along = edge.is_on_device(value)
        flat = [xp.reshape(piece, (-1,)) for piece in (*pieces, *[value] * rides_along)]
        numbers = edge.read(xp.concat(flat))
        f = numbers[-1] if rides_along else edge.as_scalar(value)
        table = numbers[: len(numbers) - rides_along].reshape(len(partials), -1)
        count = len(partials[0][1])
        return f, table[:, :-count].sum(axis=0), list(table[:, -count:].max(axis=0))
