"""The reference sweeps, for any library that follows the array API standard."""

import copy
from typing import Any, Self

import numpy as np

from xcg_backends.arrays import Array, Box
from xcg_backends.arrays.host import HostAdapter
from xcg_backends.scalars import Flag, Scalar
from xcg_backends.scalars.records import replace
from xcg_backends.scalars.small import mirrored
from xcg_backends.sweeps import (
    Entries,
    GradientSummary,
    LargestEntries,
    SizeScaling,
    Storage,
    Trial,
    Update,
)
from xcg_backends.sweeps.blocks import Block, Totals, blocks_of, box_in, cut, vectors_in
from xcg_backends.sweeps.formulas import Formulas
from xcg_backends.sweeps.large_matrices import LargeWorkspace, as_arrays, as_large
from xcg_backends.sweeps.matrices import DenseStep, Formula
from xcg_backends.sweeps.measures import Sums
from xcg_backends.sweeps.pair_products import by_matrices
from xcg_backends.sweeps.vectors import ROWS, Operator, Vectors, map_arrays, with_room


class ArraySweeps:
    """No sweep overwrites a vector. So a stage runs on a shallow copy, which Ctrl-C discards."""

    name = "reference"

    def __init__(
        self,
        adapter: HostAdapter,
        x0: Array,
        box: Box | None,
        storage: Storage,
        order: float,
        operator: Operator | None = None,
    ) -> None:
        self.adapter, self.xp, self.order, self.operator = adapter, adapter.xp, order, operator
        self.box, self.formulas = box, Formulas(adapter.xp, adapter.dtype, adapter.precision)
        self.value: Array = None  # f, g, M g and the matrices' direction, for the pass under way
        self.gradient: Array = None
        self._z: Array = None
        self._dense_direction: Array = None
        x, zeros = self.formulas.clipped(adapter.copied(x0), box), self._filled(0.0)
        self.vectors = Vectors(x, zeros, zeros, step=0.0, z=zeros if storage.operator else None)
        self._store(storage)

    # For the host

    def trial_point(self) -> Array:
        v, trial = self.vectors, None
        for block in self.blocks:
            part = Vectors(cut(v.x, block), None, cut(v.d, block), bound_margin=v.bound_margin)
            point = self.formulas.point(part, box_in(self.box, block), v.step)
            trial = self._written(trial, block, point, v.x.dtype)
        return trial

    def receive(self, value: Array, gradient: Array) -> None:
        self.value, self.gradient = value, gradient

    def point(self, at_best: bool, is_last: bool = False) -> tuple[Array, Array]:
        v = self.vectors
        x, gradient = (v.best_x, v.best_gradient) if at_best else (v.x, v.gradient)
        return (x, gradient) if is_last else (self.adapter.copied(x), self.adapter.copied(gradient))

    def contents(self) -> Vectors:
        v = self.vectors
        return v if v.matrices is None else replace(v, matrices=as_arrays(v.matrices))

    def with_storage(self, storage: Storage) -> Self:
        new = copy.copy(self)
        new._store(storage)
        return new

    def with_contents(self, new: Vectors) -> Self:
        twin, old, v = copy.copy(self), self.vectors, map_arrays(self.adapter.copied, new)
        for name in ROWS:
            rows, count = getattr(v, name) or [], len(getattr(old, name) or [])
            zeros = [self._filled(0.0, self.storage.float32_pairs)] * (count - len(rows))
            setattr(v, name, zeros + rows if count else None)
        v.z = old.z if v.z is None else v.z
        if v.diagonal is None:
            v.diagonal, v.diagonal_weight = old.diagonal, old.diagonal_weight
        twin.vectors = replace(v, matrices=v.matrices and as_large(self.adapter, v.matrices))
        return twin

    def release(self) -> None:
        self.value = self.gradient = self._z = None

    def _store(self, storage: Storage) -> None:
        self.storage, self.blocks = storage, blocks_of(self.adapter, storage.pairs)
        v = replace(self.vectors, matrices=None)
        self.vectors = with_room(v, storage, self.adapter.size, self._filled)

    # Every pass

    def apply_operator(self, trial: Trial) -> None:
        x = None if self.box is None else self.trial_point()
        self._apply_operator(x, self.gradient, self.vectors.bound_margin, trial.scale)

    def measure(self, trial: Trial) -> Sums:
        v, formulas, totals = self.vectors, self.formulas, Totals(self.adapter)
        for block in self.blocks:
            part, box = vectors_in(v, block), box_in(self.box, block)
            gradient, z = cut(self.gradient, block), cut(v.z if self._z is None else self._z, block)
            c = formulas.changes(part, box, gradient, trial)
            given = formulas, part, c, z, trial.use_diagonal
            products = {} if v.s_rows is None else by_matrices(self._between_rows, *given)
            totals.add(formulas.terms(part, box, c, gradient, z), **products)
        sums = totals.read(self.value)
        return sums if v.z_rows is None else sums | {"gram": mirrored(sums["gram"])}

    def run_dense(self, formula: Formula, trial: Trial, given: Any) -> DenseStep:
        v = self.vectors
        c = self.formulas.changes(v, self.box, self.gradient, trial)
        vectors = [c.g, c.y, c.d, v.diagonal if trial.use_diagonal else self._filled(1.0)]
        work = LargeWorkspace(self.adapter, self.storage.matrices, v.matrices, vectors)
        found = formula(work, given)
        self.vectors, self._dense_direction = replace(v, matrices=work.kept), work.direction
        return found

    def update(self, update: Update) -> None:
        v, best = replace(self.vectors, step=update.next_step), update.best
        if best.is_trial:
            v.best_x, v.best_gradient = self.trial_point(), self.adapter.copied(self.gradient)
        elif best.is_iterate:
            v.best_x, v.best_gradient = v.x, v.gradient
        elif not best.is_stored:
            v.best_x = v.best_gradient = None
        if update.needs_direction:
            self._new_direction(v, update)
        if update.changes_line and update.line is None:
            v.d = self.formulas.stable_entries(v, self.box, self.gradient)
        elif update.changes_line:
            v.d = self.adapter.from_coordinates(np.asarray(update.line))
        if update.accepted:
            v.x, v.gradient = self.trial_point(), self.adapter.copied(self.gradient)
        self.vectors, self.value, self.gradient, self._z = v, None, None, None

    # Rare events and options

    def set_step(self, step: Scalar) -> None:
        self.vectors = replace(self.vectors, step=step)

    def go_to_best(self, condition: Flag) -> None:
        if condition:
            v = self.vectors
            moved = replace(v, x=v.best_x, gradient=v.best_gradient)
            self.vectors = replace(moved, best_x=None, best_gradient=None)

    def apply_operator_at_iterate(self, at_best: Flag, scale: Scalar, bound_margin: Scalar) -> None:
        self._apply_operator(*self.point(at_best, is_last=True), bound_margin, scale)

    def restart(
        self, scale: Scalar, largest_g: Scalar, has_z: Flag, bound_margin: Scalar
    ) -> GradientSummary:
        z, self._z = self._z if has_z else None, None
        v = replace(self.vectors, z=self.vectors.z if z is None else z, bound_margin=bound_margin)
        totals, full = Totals(self.adapter), None
        for block in self.blocks:
            part, box = vectors_in(v, block), box_in(self.box, block)
            d, terms = self.formulas.steepest(part, box, scale, largest_g, cut(z, block))
            full = self._written(full, block, d, v.x.dtype)
            totals.add(terms)
        self.vectors = with_room(replace(v, d=full), self.storage, self.adapter.size, self._filled)
        return GradientSummary(**totals.read())

    def scale_by_sizes(self, size_scaling: SizeScaling) -> None:
        if not size_scaling.is_wanted:
            return
        v, full, diagonal = self.vectors, None, None
        for block in self.blocks:
            part, box = vectors_in(v, block), box_in(self.box, block)
            d, entries = self.formulas.scaled_by_size(part, box, size_scaling)
            full = self._written(full, block, d, v.x.dtype)
            if size_scaling.unit > 0:
                diagonal = self._written(diagonal, block, entries, v.diagonal.dtype)
        self.vectors = replace(v, d=full)
        if diagonal is not None:
            ones = self.xp.ones_like(diagonal)
            self.vectors = replace(self.vectors, diagonal=diagonal, diagonal_weight=ones)

    def largest_entries(self) -> LargestEntries:
        v, totals = self.vectors, Totals(self.adapter)
        for block in self.blocks:
            totals.add(({}, {"largest_x": abs(cut(v.x, block)), "largest_d": abs(cut(v.d, block))}))
        return LargestEntries(**totals.read())

    def entries(self, trial: Trial) -> Entries:
        found = self.formulas.entries(self.vectors, self.box, self.gradient, self.trial_point())
        return Entries(*map(self.adapter.read, found))

    def trial_norm(self) -> Scalar:
        x = None if self.box is None else self.trial_point()
        return gradient_norm(self.adapter, self.box, self.order, x, self.gradient)

    def norm(self, at_best: Flag) -> Scalar:
        return gradient_norm(self.adapter, self.box, self.order, *self.point(at_best, is_last=True))

    # The two sweeps, block by block

    def _between_rows(self, a: Array, b: Array) -> Array:
        return self.adapter.product(a, b.T)

    def _new_direction(self, new: Vectors, update: Update) -> None:
        """Give `new` the direction, the pair and the diagonal that follow a step."""
        old, full = self.vectors, dict[str, Array]()
        for block in self.blocks:
            part, box = vectors_in(old, block), box_in(self.box, block)
            gradient, z = cut(self.gradient, block), cut(self._z, block)
            dense_direction = cut(self._dense_direction, block)
            entries = self.formulas.new_entries(part, box, gradient, z, dense_direction, update)
            for name, values in entries._asdict().items():
                if values is not None:
                    like = getattr(old, name)[0] if name in ROWS else getattr(old, name)
                    full[name] = self._written(full.get(name), block, values, like.dtype)
        for name, vector in full.items():
            setattr(new, name, [*getattr(old, name)[1:], vector] if name in ROWS else vector)
        new.z = self._z

    def _apply_operator(self, x: Array, g: Array, bound_margin: Scalar, scale: Scalar) -> None:
        assert self.operator is not None
        free = None
        for block in self.blocks:
            part = cut(x, block), cut(g, block), box_in(self.box, block), bound_margin, scale
            free = self._written(free, block, self.formulas.free_gradient(*part), g.dtype)
        self._z = self.adapter.copied(self.operator(free))

    def _written(self, vector: Array, block: Block, values: Array, dtype: Any) -> Array:
        """The vector, or a new one in place of None, with these values in the block."""
        values = values if values.dtype == dtype else self.xp.astype(values, dtype)
        if block is None:
            return values
        if vector is None:
            vector = self.xp.empty(self.adapter.size, dtype=dtype, device=self.adapter.device)
        vector[block] = values
        return vector

    def _filled(self, value: float, in_float32: bool = False) -> Array:
        dtype = self.xp.float32 if in_float32 else self.adapter.dtype
        return self.xp.full((self.adapter.size,), value, dtype=dtype, device=self.adapter.device)


def gradient_norm(
    adapter: HostAdapter, box: Box | None, order: float, x: Array, g: Array
) -> Scalar:
    formulas = Formulas(adapter.xp, adapter.dtype, adapter.precision)
    return formulas.norm([adapter.moduli(formulas.projected(x, g, box))], order)
