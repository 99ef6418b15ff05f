"""What the Numba and CUDA backends share: the numbers that their kernels take and give."""

from abc import abstractmethod

import numpy as np

from xcg_backends.scalars import Scalar
from xcg_backends.scalars.records import replace
from xcg_backends.scalars.small import Small
from xcg_backends.sweeps import Array, Measures, Trial, Update, Vectors
from xcg_backends.sweeps.array_api import ArrayBackend, next_slot
from xcg_backends.sweeps.measured import measured, pair_measures, product_count, ring_order

# The numbers of an update, in order. The weights of the rows of S, then of Y, follow them.
NUMBERS = (
    "step", "scale", "next_step", "furthest", "use_diagonal", "by_g", "by_y", "by_d",
    "slot", "last", "u", "v", "keep_a", "keep_b", "a_by_d", "b_by_y", "floor",
)  # fmt: skip


class KernelBackend(ArrayBackend):
    """One kernel for each sweep of the hot pass. Rare sweeps are the reference ones.

    A first sweep gives the products of `Formulas.factors`; S y, S g and Y d; the upper triangle
    of the Gram matrix, row by row; and last the one or two sizes. The second overwrites x.
    """

    @abstractmethod
    def _measure(
        self, vectors: Vectors, value: Array, gradient: Array, trial: Trial
    ) -> tuple[Scalar, Small]:
        """f, and a row of results for each share of the vectors."""

    @abstractmethod
    def _turn(self, vectors: Vectors, gradient: Array, numbers: Small, update: Update) -> Array:
        """Move, make the new direction, and return the next trial."""

    def result_count(self, vectors: Vectors) -> int:
        bounded, pairs = self.box is not None, pair_count(vectors)
        of_pairs = 3 * pairs + (pairs + 2) * (pairs + 3) // 2 if pairs else 0
        return product_count(bounded, vectors.diagonal is not None) + of_pairs + 1 + bounded

    def measure(
        self, vectors: Vectors, value: Array, gradient: Array, z: Array, trial: Trial
    ) -> Measures:
        f, shares = self._measure(vectors, value, gradient, trial)
        bounded, count = self.box is not None, pair_count(vectors)
        sums, sizes = shares[:, : -1 - bounded].sum(axis=0), shares[:, -1 - bounded :].max(axis=0)
        first = product_count(bounded, vectors.diagonal is not None)
        pairs = None
        if count:
            pairs = pair_measures(sums[first:], count, vectors.oldest or 0, True)
        return measured(f, list(sums[:first]), list(sizes), pairs)

    def update(self, vectors: Vectors, gradient: Array, z: Array, update: Update) -> Vectors:
        w = update.weights
        if w is None or not update.accepted:
            return super().update(vectors, gradient, z, update)
        numbers = np.zeros(len(NUMBERS) + 2 * pair_count(vectors))
        numbers[:4] = (
            update.trial.step,
            update.trial.scale,
            update.next_step,
            self.formulas.furthest,
        )
        numbers[4:8] = w.use_diagonal, w.g, 0.0 if w.y is None else w.y, w.d
        if w.pairs is not None:
            count, slot = len(w.pairs.s), vectors.oldest or 0
            numbers[8:12] = slot, (slot - 1) % count, w.pairs.u, w.pairs.v
            order = ring_order(count, -slot)
            numbers[len(NUMBERS) :] = np.concatenate((w.pairs.s[order], w.pairs.y[order]))
        if (learn := w.diagonal) is not None:
            numbers[12:17] = learn.keep_a, learn.keep_b, learn.by_d, learn.by_y, learn.floor
        trial = self._turn(vectors, gradient, numbers, update)
        return replace(vectors, trial=trial, oldest=next_slot(vectors))


def pair_count(vectors: Vectors) -> int:
    return 0 if vectors.s_rows is None else len(vectors.s_rows)
