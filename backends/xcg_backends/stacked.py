"""NumPy, for the default method without Numba."""

import functools
from typing import Any

import numpy as np

from xcg_backends.array_api import Block, cut, next_slot
from xcg_backends.measured import measured, ring_order
from xcg_backends.numpy import NumpyBackend
from xcg_backends.scalars import Scalar
from xcg_backends.small import Small
from xcg_backends.sweeps import (
    Array,
    Measures,
    PairMeasures,
    Survey,
    Trial,
    Update,
    Vectors,
    WholeVectors,
)


class StackedBackend(NumpyBackend):
    """The sweeps of the default method, which would take sixty calls a block, in half as many.

    A block of S, Y, y, g, d and p is laid out as the rows of one matrix. One matrix product then
    gives nearly all inner products, and another all weighted sums.
    """

    def restart(
        self, vectors: Vectors, z: Array, scale: Scalar, largest: Scalar
    ) -> tuple[Vectors, Survey]:
        vectors, survey = super().restart(vectors, z, scale, largest)
        return self._with_new_stack(vectors), survey

    def without_pairs(self, vectors: Vectors) -> Vectors:
        return self._with_new_stack(super().without_pairs(vectors))

    def _with_new_stack(self, vectors: Vectors) -> Vectors:
        k, width = self.storage.pairs, min(self.size, self.block_size)
        self._stack = np.zeros((2 * k + 4, width), self.edge.dtype)
        self._sums = np.empty((max(k + 2, 6), width), self.edge.dtype)
        if k and self.blocks[0] is None:  # the stack can hold the rows for good
            vectors.s_rows, vectors.y_rows = self._stack[:k], self._stack[k : 2 * k]
        return vectors

    def measure(
        self, vectors: Vectors, value: Array, gradient: Array, z: Array, trial: Trial
    ) -> Measures:
        if vectors.s_rows is None and vectors.diagonal is None:
            return super().measure(vectors, value, gradient, z, trial)
        k, weighted = self.storage.pairs, bool(trial.use_diagonal) and vectors.diagonal is not None
        totals, largest = self._measure_block(vectors, gradient, trial, self.blocks[0])
        for block in self.blocks[1:]:
            sums, sizes = self._measure_block(vectors, gradient, trial, block)
            totals, largest = totals + sums, np.maximum(largest, sizes)

        extras = 4 * (self.box is not None) + 2 * (vectors.diagonal is not None)
        ordered = totals[_places(k, vectors.oldest or 0, weighted and k > 0, extras)]
        pairs = whole = None
        if k:
            gram = ordered[3 * k : -6 - extras].reshape(k + 2, k + 2)
            pairs = PairMeasures(ordered[:k], ordered[k : 2 * k], ordered[2 * k : 3 * k], gram)
        if self.storage.whole:
            y, g, d, _ = self._stack[-4:].astype(float)
            whole = WholeVectors(d, y, g, vectors.diagonal.astype(float, copy=False))
        products, sizes = list(ordered[-6 - extras :]), list(map(np.float64, largest))
        return measured(self.edge.as_scalar(value), products, sizes, pairs, whole)

    def update(self, vectors: Vectors, gradient: Array, z: Array, update: Update) -> Vectors:
        weights, v = update.weights, vectors
        if weights is None or not update.accepted or (v.s_rows is None and v.diagonal is None):
            return super().update(vectors, gradient, z, update)
        x, mixer = self.trial_point(v, update.trial.step), self._mixer(update, v.oldest or 0)
        for block in self.blocks:
            stack = (
                self._stack if block is None else self._fill(v, gradient, update.trial, block)[0]
            )
            sums = np.matmul(mixer, stack[:-1], self._sums[:6, : stack.shape[1]])
            d, diagonal = cut(v.d, block), cut(v.diagonal, block)
            if weights.whole is not None:
                d[:] = weights.whole
            else:
                if weights.use_diagonal and diagonal is not None:
                    sums[0] *= diagonal
                np.add(sums[0], sums[1], d)
            if (finite := self.formulas.finite(d)) is not d:
                d[:] = finite
            if (box := self._box_in(block)) is not None:
                d[:] = self.formulas.within(cut(x, block), cut(gradient, block), d, box)
            if v.s_rows is not None:
                part = slice(None) if block is None else block
                v.s_rows[v.oldest, part], v.y_rows[v.oldest, part] = sums[2], sums[3]
            if (learn := weights.diagonal) is not None:
                squares, old, curvature = sums[4:], sums[:2], cut(v.curvature, block)
                squares *= squares
                np.multiply(curvature, self.edge.dtype.type(learn.keep_b), old[1])
                np.multiply(curvature, self.edge.dtype.type(learn.keep_a), a := old[0])
                a *= diagonal
                a *= diagonal
                squares += old
                squares += float(learn.floor)
                curvature[:] = b = squares[1]
                np.sqrt(np.divide(squares[0], b, a), diagonal)
        return Vectors(
            x, self.copied(gradient), v.d, None, v.best_x, v.best_gradient, v.s_rows, v.y_rows,
            v.diagonal, v.curvature, None, None, next_slot(v),
        )  # fmt: skip

    def _fill(self, v: Vectors, gradient: Array, trial: Trial, block: Block) -> tuple[Array, Any]:
        """The stack for this block, and with bounds the changes that it was filled from."""
        stack, k, changes = self._stack, self.storage.pairs, None
        if block is not None:
            stack, v, gradient = (
                stack[:, : block.stop - block.start],
                self._part(v, block),
                gradient[block],
            )
            if k:
                stack[:k], stack[k : 2 * k] = v.s_rows, v.y_rows
        if self.box is None and trial.scale == 1:
            stack[-3], stack[-2], stack[-1] = gradient, v.d, v.gradient
            np.subtract(gradient, v.gradient, stack[-4])
        else:
            changes = self.formulas.changes(v, self._box_in(block), gradient, trial)
            stack[-4], stack[-3], stack[-2], stack[-1] = changes.y, changes.g, changes.d, changes.p
        return stack, changes

    def _measure_block(
        self, v: Vectors, gradient: Array, trial: Trial, block: Block
    ) -> tuple[Small, Array]:
        (stack, changes), k = self._fill(v, gradient, trial, block), self.storage.pairs
        spare, gradient = self._sums[:, : stack.shape[1]], cut(gradient, block)
        sums, extras = [np.matmul(stack, stack[k:-1].T).ravel()], []
        if self.box is None:
            sizes = [np.abs(gradient, spare[0])]
        else:
            sizes = self.formulas.sizes(self._box_in(block), changes, gradient)
            extras = [a.dot(b) for a, b in self.formulas.bounded_factors(cut(v.d, block), changes)]
        largest = [size[size.argmax()] for size in sizes]
        if v.diagonal is not None:
            diagonal, y, d = cut(v.diagonal, block), stack[-4], stack[-2]
            extras += (
                y.dot(np.multiply(y, diagonal, spare[0])),
                d.dot(np.divide(d, diagonal, spare[0])),
            )
            if k and trial.use_diagonal:
                basis = stack[k:-2]
                sums.append(
                    np.matmul(basis, np.multiply(basis, diagonal, spare[: k + 2]).T).ravel()
                )
        return np.concatenate((*sums, extras), dtype=float), largest

    def _mixer(self, update: Update, oldest: int) -> Array:
        """Its rows make, from the stack: the two parts of d, the new s and y, and the terms that
        are squared into a and b.
        """
        w, k = update.weights, self.storage.pairs
        assert w is not None
        mixer = np.zeros((6, 2 * k + 3), self.edge.dtype)
        mixer[0, -3], mixer[0, -2], mixer[1, -1] = w.y or 0.0, w.g, w.d
        if (pairs := w.pairs) is not None:
            order, newest = ring_order(k, -oldest), (oldest - 1) % k
            mixer[0, k:-3], mixer[1, :k] = pairs.y[order], pairs.s[order]
            mixer[2, -1], mixer[2, newest] = update.trial.step, -pairs.u
            mixer[3, -3], mixer[3, k + newest] = 1.0, -pairs.v
        if w.diagonal is not None:
            mixer[4, -1], mixer[5, -3] = w.diagonal.by_d, w.diagonal.by_y
        return mixer


@functools.lru_cache(maxsize=256)
def _places(k: int, oldest: int, weighted: bool, extras: int) -> Array:
    """Where a block's sums hold S g, S y, Y d, the Gram matrix and `measured`'s products."""
    plain = np.arange((2 * k + 4) * (k + 3)).reshape(2 * k + 4, k + 3)
    gram = plain.size + np.arange((k + 2) ** 2).reshape(k + 2, k + 2) if weighted else plain[k:]
    order = ring_order(k, oldest) if k else np.arange(0)
    basis, first_extra = np.append(order, (k, k + 1)), plain.size + weighted * (k + 2) ** 2
    (yy, gy, _), (_, gg, gd), (_, _, dd), (_, _, pd) = plain[-4:, -3:]
    return np.concatenate((
        plain[order, -2], plain[order, -3], plain[k + order, -1],
        gram[np.ix_(basis, basis)].ravel(),
        (gg, gy, yy, gd, pd, dd), first_extra + np.arange(extras),
    ))  # fmt: skip
