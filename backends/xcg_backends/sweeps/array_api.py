"""The reference sweeps, for any library that follows the array API standard."""

import copy
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from xcg_backends.arrays import Array, Box
from xcg_backends.arrays.host import HostEdge
from xcg_backends.scalars import Flag, Scalar
from xcg_backends.scalars.records import map_leaves, replace
from xcg_backends.sweeps import (
    Extent,
    Sizing,
    Storage,
    Survey,
    Trial,
    Update,
)
from xcg_backends.sweeps.blocks import Block, Totals, blocks_of, box_in, cut, vectors_in
from xcg_backends.sweeps.formulas import Changes, Formulas
from xcg_backends.sweeps.large_matrices import LargeWorkspace, as_arrays, as_large
from xcg_backends.sweeps.matrices import DenseStep, Formula
from xcg_backends.sweeps.measures import Sums
from xcg_backends.sweeps.pair_products import with_wide_rows
from xcg_backends.sweeps.vectors import DOUBLE_DIAGONAL_UP_TO, ROWS, Vectors


class ArraySweeps:
    """No sweep overwrites a vector. So a shallow copy can run a stage, and be dropped if Ctrl-C
    cuts the stage short.
    """

    name = "reference"

    def __init__(
        self,
        edge: HostEdge,
        x0: Array,
        box: Box | None,
        storage: Storage,
        order: float,
        preconditioner: Callable[[Array], Array] | None = None,
    ) -> None:
        self.edge, self.xp, self.order, self.preconditioner = edge, edge.xp, order, preconditioner
        self.box, self.formulas = box, Formulas(edge.xp, edge.dtype, edge.precision)
        self.value: Array = None  # f, g, M g and the matrices' direction, for the pass under way
        self.gradient: Array = None
        self._z: Array = None
        self._whole: Array = None
        x, zeros = self.formulas.clipped(edge.copied(x0), box), self._filled(0.0)
        self.vectors = Vectors(x, gradient=zeros, d=zeros, step=0.0)
        self._store(storage)

    # For the host

    def trial_point(self) -> Array:
        v, trial = self.vectors, None
        for block in self.blocks:
            part = Vectors(cut(v.x, block), None, cut(v.d, block), inset=v.inset)
            point = self.formulas.point(part, box_in(self.box, block), v.step)
            trial = self._written(trial, block, point, v.x.dtype)
        return trial

    def receive(self, value: Array, gradient: Array) -> None:
        self.value, self.gradient = value, gradient

    def point(self, at_best: bool, is_last: bool = False) -> tuple[Array, Array]:
        v = self.vectors
        x, gradient = (v.best_x, v.best_gradient) if at_best else (v.x, v.gradient)
        return (x, gradient) if is_last else (self.edge.copied(x), self.edge.copied(gradient))

    def contents(self) -> Vectors:
        v = self.vectors
        return v if v.matrices is None else replace(v, matrices=as_arrays(v.matrices))

    def with_storage(self, storage: Storage) -> Self:
        new = copy.copy(self)
        new._store(storage)
        return new

    def with_contents(self, new: Vectors) -> Self:
        twin, old = copy.copy(self), self.vectors
        v = map_leaves(
            lambda leaf: self.edge.copied(leaf) if getattr(leaf, "ndim", 0) else leaf, new
        )
        for name in ROWS:
            rows, count = getattr(v, name) or [], len(getattr(old, name) or [])
            setattr(
                v,
                name,
                [self._filled(0.0, self._row_dtype)] * (count - len(rows)) + rows
                if count
                else None,
            )
        if v.diagonal is None:
            v.diagonal, v.curvature = old.diagonal, old.curvature
        twin.vectors = replace(v, matrices=as_large(self.edge, v.matrices) if v.matrices else None)
        return twin

    def release(self) -> None:
        self.value = self.gradient = None

    def _store(self, storage: Storage) -> None:
        self.blocks = blocks_of(self.edge, storage.pairs)
        self._row_dtype = self.xp.float32 if storage.narrow_pairs else self.edge.dtype
        v = self._without_pairs(replace(self.vectors, matrices=None), storage.pairs)
        if storage.diagonal and v.diagonal is None:
            is_narrow = self.edge.size > DOUBLE_DIAGONAL_UP_TO
            v.diagonal = v.curvature = self._filled(1.0, self.xp.float32 if is_narrow else None)
        self.vectors, self._matrix_count = v, storage.matrices

    def _without_pairs(self, v: Vectors, count: int) -> Vectors:
        rows = [self._filled(0.0, self._row_dtype)] * count if count else None
        return replace(v, s_rows=rows, y_rows=rows, z_rows=self.preconditioner and rows)

    # Every pass

    def measure(self, trial: Trial) -> Sums:
        return self._measure(trial, None)

    def precondition(self, trial: Trial, wanted: Flag) -> Sums:
        self._z = self._preconditioned(trial.scale, self.gradient)
        return self._measure(trial, self._z)

    def run_dense(self, formula: Formula, trial: Trial, given: Any) -> DenseStep:
        v = self.vectors
        c = self.formulas.changes(v, self.box, self.gradient, trial)
        vectors = [c.g, c.y, c.d, v.diagonal if trial.use_diagonal else self._filled(1.0)]
        work = LargeWorkspace(self.edge, self._matrix_count, v.matrices, vectors)
        found = formula(work, given)
        self.vectors, self._whole = replace(v, matrices=work.kept), work.direction
        return found

    def update(self, update: Update) -> None:
        v, best = replace(self.vectors, step=update.next_step), update.best
        if best.is_trial:
            v.best_x, v.best_gradient = self.trial_point(), self.edge.copied(self.gradient)
        elif best.is_iterate:
            v.best_x, v.best_gradient = v.x, v.gradient
        elif not best.is_held:
            v.best_x = v.best_gradient = None
        if update.turns:
            self._turn(v, update)
        if update.keeps_steady:
            v.d = self.formulas.steady(v, self.box, self.gradient, update.trial.scale)
        if update.accepted:
            v.x, v.gradient = self.trial_point(), self.edge.copied(self.gradient)
        self.vectors, self.value, self.gradient = v, None, None

    # Rare events and options

    def aim(self, step: Scalar) -> None:
        self.vectors = replace(self.vectors, step=step)

    def go_to_best(self, condition: Flag) -> None:
        if condition:
            v = self.vectors
            moved = replace(v, x=v.best_x, gradient=v.best_gradient)
            self.vectors = replace(moved, best_x=None, best_gradient=None)

    def restart(self, scale: Scalar, largest: Scalar, precondition: Flag, inset: Scalar) -> Survey:
        z = self._preconditioned(scale, self.vectors.gradient) if precondition else None
        v, totals, whole = replace(self.vectors, z=z, inset=inset), Totals(self.edge), None
        for block in self.blocks:
            part, box = vectors_in(v, block), box_in(self.box, block)
            d, factors, sizes = self.formulas.steepest(part, box, scale, largest, cut(z, block))
            whole = self._written(whole, block, d, v.x.dtype)
            totals.add(factors, sizes)
        self.vectors = self._without_pairs(replace(v, d=whole), len(v.s_rows or ()))
        return Survey(**totals.read())

    def use_sizes(self, sizing: Sizing) -> None:
        if not sizing.is_wanted:
            return
        v, whole, diagonal = self.vectors, None, None
        for block in self.blocks:
            d, entries = self.formulas.sized(vectors_in(v, block), box_in(self.box, block), sizing)
            whole = self._written(whole, block, d, v.x.dtype)
            if sizing.unit > 0:
                diagonal = self._written(diagonal, block, entries, v.diagonal.dtype)
        self.vectors = replace(v, d=whole)
        if diagonal is not None:
            ones = self._filled(1.0, diagonal.dtype)
            self.vectors = replace(self.vectors, diagonal=diagonal, curvature=ones)

    def extent(self) -> Extent:
        v, totals = self.vectors, Totals(self.edge)
        for block in self.blocks:
            totals.add({}, {"largest_x": abs(cut(v.x, block)), "largest_d": abs(cut(v.d, block))})
        return Extent(**totals.read())

    def trial_norm(self) -> Scalar:
        x = None if self.box is None else self.trial_point()
        return gradient_norm(self.edge, self.box, self.order, x, self.gradient)

    def norm(self, at_best: Flag) -> Scalar:
        return gradient_norm(self.edge, self.box, self.order, *self.point(at_best, is_last=True))

    # The two sweeps, block by block

    def _measure(self, trial: Trial, z: Array) -> Sums:
        v, formulas, totals = self.vectors, self.formulas, Totals(self.edge)
        with_pairs = v.s_rows is not None and (z is None) == (self.preconditioner is None)
        for block in self.blocks:
            part, box = vectors_in(v, block), box_in(self.box, block)
            gradient, z_part = cut(self.gradient, block), cut(z, block)
            c = formulas.changes(part, box, gradient, trial)
            products = self._pair_products(part, c, z_part, trial) if with_pairs else {}
            totals.add(*formulas.terms(part, box, c, gradient, z_part), **products)
        return totals.read(self.value)

    def _pair_products(self, v: Vectors, c: Changes, z: Array, trial: Trial) -> Sums:
        stack, product, v = self.xp.stack, self.edge.product, with_wide_rows(self.formulas, v)
        basis = weighted = stack((*v.y_rows, c.y, c.g))
        if z is not None:
            weighted = stack((*v.z_rows, z - v.z, z))
        elif trial.use_diagonal and v.diagonal is not None:
            weighted = basis * self.formulas.widened(v.diagonal)
        of_s, yd = product(stack(v.s_rows), basis[-2:, :].T), product(basis[:-2, :], c.d)
        return {"sg": of_s[:, 1], "sy": of_s[:, 0], "yd": yd, "gram": product(basis, weighted.T)}

    def _turn(self, new: Vectors, update: Update) -> None:
        """Give `new` the direction, the pair and the diagonal that follow a step."""
        old, whole = self.vectors, dict[str, Array]()
        for block in self.blocks:
            part, box = vectors_in(old, block), box_in(self.box, block)
            gradient, z = cut(self.gradient, block), cut(self._z, block)
            turned = self.formulas.turned(part, box, gradient, z, cut(self._whole, block), update)
            for name, values in turned._asdict().items():
                if values is not None:
                    dtype = self._row_dtype if name.endswith("_row") else getattr(old, name).dtype
                    whole[name] = self._written(whole.get(name), block, values, dtype)
        for name, vector in whole.items():
            if name.endswith("_row"):
                setattr(new, f"{name}s", [*getattr(old, f"{name}s")[1:], vector])
            else:
                setattr(new, name, vector)
        new.z = self._z

    def _preconditioned(self, scale: Scalar, gradient: Array) -> Array:
        assert self.preconditioner is not None
        return self.edge.copied(self.preconditioner(float(scale) * gradient))

    def _written(self, vector: Array, block: Block, values: Array, dtype: Any) -> Array:
        """The vector, or a new one in place of None, with these values in the block."""
        values = values if values.dtype == dtype else self.xp.astype(values, dtype)
        if block is None:
            return values
        if vector is None:
            vector = self.xp.empty(self.edge.size, dtype=dtype, device=self.edge.device)
        vector[block] = values
        return vector

    def _filled(self, value: float, dtype: Any = None) -> Array:
        dtype = self.edge.dtype if dtype is None else dtype
        return self.xp.full((self.edge.size,), value, dtype=dtype, device=self.edge.device)


def gradient_norm(edge: HostEdge, box: Box | None, order: float, x: Array, g: Array) -> Scalar:
    xp = edge.xp
    sizes = edge.moduli(Formulas(xp, edge.dtype, edge.precision).projected(x, g, box))
    if order == -math.inf:
        return np.float64(float(xp.min(sizes)))
    largest = np.float64(float(xp.max(sizes)))
    if order == math.inf or not 0 < largest < math.inf:
        return largest
    total = np.float64(float(xp.sum((sizes / float(largest)) ** order)))
    return np.float64(largest * total ** (1 / order))
