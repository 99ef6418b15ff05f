"""NumPy, for the default method without Numba."""

import functools
from typing import Any

import numpy as np

from xcg_backends.array_api import Block, cut, next_slot
from xcg_backends.formulas import Changes
from xcg_backends.measured import measured, ring_order
from xcg_backends.numpy import NumpyBackend
from xcg_backends.records import replace
from xcg_backends.scalars import Scalar
from xcg_backends.small import Small
from xcg_backends.sweeps import (
    Array,
    DiagonalWeights,
    Measures,
    PairMeasures,
    Survey,
    Trial,
    Update,
    Vectors,
    WholeVectors,
)

Y, D, P = -3, -2, -1  # the last rows of the stack


class StackedBackend(NumpyBackend):
    """The sweeps of the default method, which would take sixty calls a block, in half as many.

    S, Y, y, d and p are the rows of one matrix, the stack. One matrix product then gives nearly
    all inner products, and another all weighted sums. An update overwrites p.
    """

    _stack: Array = None
    _last_update: tuple[Update, tuple[Any, ...]] | None = None  # and what is needed to finish it

    def restart(
        self, vectors: Vectors, z: Array, scale: Scalar, largest: Scalar
    ) -> tuple[Vectors, Survey]:
        return super().restart(self._stacked(vectors), z, scale, largest)

    def without_pairs(self, vectors: Vectors) -> Vectors:
        self._stack = None
        return self._stacked(super().without_pairs(vectors))

    def finish_interrupted(self, update: Update) -> bool:
        if self._last_update is None or self._last_update[0] is not update:
            return False
        if unfinished := self._last_update[1]:
            vectors, x, gradient = unfinished
            vectors.x, vectors.gradient[:] = x, gradient
        return True

    def detached(self, vector: Array) -> Array:
        return vector if vector.base is None else vector.copy()

    def measure(
        self, vectors: Vectors, value: Array, gradient: Array, z: Array, trial: Trial
    ) -> Measures:
        if self._stack is None:
            return super().measure(vectors, value, gradient, z, trial)
        k, has_diagonal = self.storage.pairs, vectors.diagonal is not None
        weighted = bool(k and has_diagonal and trial.use_diagonal)
        totals, largest, whole = self._measure(vectors, gradient, trial, weighted, self.blocks[0])
        for block in self.blocks[1:]:
            sums, sizes, _ = self._measure(vectors, gradient, trial, weighted, block)
            totals, largest = totals + sums, list(np.maximum(largest, sizes))

        extras = 4 * (self.box is not None) + 2 * has_diagonal
        ordered, pairs = totals[_places(k, vectors.oldest or 0, weighted, extras)], None
        if k:
            gram = ordered[3 * k : -6 - extras].reshape(k + 2, k + 2)
            pairs = PairMeasures(ordered[:k], ordered[k : 2 * k], ordered[2 * k : 3 * k], gram)
        return measured(self.edge.as_scalar(value), ordered[-6 - extras :], largest, pairs, whole)

    def update(self, vectors: Vectors, gradient: Array, z: Array, update: Update) -> Vectors:
        weights, v = update.weights, vectors
        if weights is None or not update.accepted:
            return super().update(vectors, gradient, z, update)
        x, mixer = self.trial_point(v, update.trial.step), self._mixer(update, v.oldest or 0)
        self._last_update = update, (v, x, gradient)
        for block in self.blocks:
            own, g = cut(self._stack, block), cut(gradient, block)
            stack, changes = self._changed(v, g, update.trial, block)
            own[P] = g
            if changes is not None:
                stack[P] = changes.g
            sums = np.matmul(mixer, stack, self._scratch[:6, : len(g)])

            d, diagonal = own[D], cut(v.diagonal, block)
            if weights.whole is not None:
                d[:] = weights.whole
            else:
                if weights.use_diagonal and diagonal is not None:
                    sums[0] *= diagonal
                np.add(sums[0], sums[1], d)
            if (finite := self.formulas.finite(d)) is not d:
                d[:] = finite
            if self.box is not None and (box := self._box_in(block)):
                d[:] = self.formulas.within(cut(x, block), g, d, box)
            if v.oldest is not None:
                k = self.storage.pairs
                own[v.oldest : 2 * k : k] = sums[2:4]
            if weights.diagonal is not None:
                _learn(diagonal, cut(v.curvature, block), sums[4:], weights.diagonal)
        v.x, v.oldest = x, next_slot(v)
        self._last_update = update, ()
        return v

    def _stacked(self, vectors: Vectors) -> Vectors:
        k, width = self.storage.pairs, min(self.size, self.block_size)
        if self._stack is None:
            self._stack = self._zeros(2 * k + 3)
            self._scratch = np.empty((max(k + 1, 6), width), self.edge.dtype)
        stack = self._stack
        stack[D], stack[P] = vectors.d, vectors.gradient
        stacked = replace(vectors, d=stack[D], gradient=stack[P])
        if k:
            stacked.s_rows, stacked.y_rows = stack[:k], stack[k : 2 * k]
        return stacked

    def _store(self, array: Array, block: Block, values: Array) -> Array:
        cut(array, block)[:] = values
        return array

    def _changed(
        self, v: Vectors, gradient: Array, trial: Trial, block: Block
    ) -> tuple[Array, Changes | None]:
        """A block of the stack. Bounds or a scale change y, d and p, and then it is a copy."""
        stack = cut(self._stack, block)
        if self.box is None and trial.scale == 1:
            return stack, None
        changes = self.formulas.changes(self._part(v, block), self._box_in(block), gradient, trial)
        return np.concatenate((stack[:Y], (changes.y, changes.d, changes.p))), changes

    def _measure(
        self, v: Vectors, gradient: Array, trial: Trial, weighted: bool, block: Block
    ) -> tuple[Small, list[Scalar], WholeVectors | None]:
        k, gradient, diagonal = self.storage.pairs, cut(gradient, block), cut(v.diagonal, block)
        stack, changes = self._changed(v, gradient, trial, block)
        y, d, scratch = stack[Y], stack[D], self._scratch[:, : len(gradient)]
        g, spare = gradient if changes is None else changes.g, scratch[0]
        if changes is None:
            np.subtract(g, stack[P], y)
        sums = [(stack @ stack[Y if weighted else k : P].T).ravel(), stack @ g]
        singles = [g.dot(g)]

        if changes is None or self.box is None:
            sizes = [np.abs(gradient, spare)]
        else:
            sizes = self.formulas.sizes(self._box_in(block), changes, gradient)
            factors = self.formulas.bounded_factors(cut(v.d, block), changes)
            singles += [a.dot(b) for a, b in factors]
        largest: list[Scalar] = [np.float64(size[size.argmax()]) for size in sizes]
        if diagonal is not None:
            diagonal = self.formulas.widened(diagonal)
            singles += y.dot(np.multiply(y, diagonal, spare)), d.dot(np.divide(d, diagonal, spare))
        if weighted:
            singles.append(g.dot(np.multiply(g, diagonal, spare)))
            rows = np.multiply(stack[k:D], diagonal, scratch[: k + 1])
            sums += (rows @ stack[k:D].T).ravel(), rows @ g
        whole = None
        if self.storage.whole:
            scales = np.ones(len(g)) if diagonal is None else diagonal
            whole = WholeVectors(*np.array((d, y, g, scales), float))
        return np.concatenate((*sums, singles), dtype=float), largest, whole

    def _mixer(self, update: Update, oldest: int) -> Array:
        """From the stack, with g in the place of p, its rows make: the two parts of d, the new s
        and y, and the terms that are squared into a and b.
        """
        w, k = update.weights, self.storage.pairs
        assert w is not None
        mixer = np.zeros((6, 2 * k + 3), self.edge.dtype)
        mixer[0, Y], mixer[0, P], mixer[1, D] = w.y or 0.0, w.g, w.d
        if (pairs := w.pairs) is not None:
            order, newest = ring_order(k, -oldest), (oldest - 1) % k
            mixer[0, k:Y], mixer[1, :k] = pairs.y[order], pairs.s[order]
            mixer[2, D], mixer[2, newest] = update.trial.step, -pairs.u
            mixer[3, Y], mixer[3, k + newest] = 1.0, -pairs.v
        if w.diagonal is not None:
            mixer[4, D], mixer[5, Y] = w.diagonal.by_d, w.diagonal.by_y
        return mixer


def _learn(diagonal: Array, curvature: Array, terms: Array, weights: DiagonalWeights) -> None:
    """As `Formulas.learned`, in place and in the diagonal's own dtype."""
    squares = terms.astype(diagonal.dtype, copy=False)
    squares *= squares
    squares += float(weights.floor)
    a = diagonal  # until the root is taken
    a *= a
    a *= curvature
    a *= float(weights.keep_a)
    a += squares[0]
    curvature *= float(weights.keep_b)
    curvature += squares[1]
    a /= curvature
    np.sqrt(a, a)


@functools.lru_cache(maxsize=256)
def _places(k: int, oldest: int, weighted: bool, extras: int) -> Array:
    """Where a block's sums hold S g, S y, Y d, the Gram matrix and `measured`'s products."""
    height, width = 2 * k + 3, 2 if weighted else k + 2
    counts = height * width, height, weighted * (k + 1) ** 2, weighted * (k + 1)
    table, with_g, among, rows_with_g, singles = np.split(
        np.arange(sum(counts) + 1 + extras + weighted), np.cumsum(counts)
    )
    table = table.reshape(height, width)
    with_y, with_d, gg = table[:, -2], table[:, -1], singles[0]
    if weighted:
        among, corner = among.reshape(k + 1, k + 1), singles[-1]
    else:
        among, rows_with_g, corner = table[k:D, :-1], with_g[k:D], gg
    gram = np.block([[among, rows_with_g[:, None]], [rows_with_g, corner]])
    order = ring_order(k, oldest) if k else np.arange(0)
    basis = np.append(order, (k, k + 1))
    return np.concatenate((
        with_g[order], with_y[order], with_d[k + order], gram[np.ix_(basis, basis)].ravel(),
        (gg, with_g[Y], with_y[Y], with_g[D], with_d[P], with_d[D]), singles[1 : 1 + extras],
    ))  # fmt: skip
