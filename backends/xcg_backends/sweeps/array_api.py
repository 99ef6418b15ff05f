"""The reference sweeps, for any library that follows the array API standard."""

from collections.abc import Callable
from typing import Any

import numpy as np

from xcg_backends.edge import Array, Box
from xcg_backends.edge.host import HostEdge
from xcg_backends.scalars import Flag, Scalar
from xcg_backends.scalars.records import map_leaves, replace
from xcg_backends.sweeps import Extent, Fold, Folded, Storage, Survey, Trial, Update, matrices
from xcg_backends.sweeps.blocks import Block, Totals, blocks_of, box_in, cut, vectors_in
from xcg_backends.sweeps.formulas import Changes, Formulas
from xcg_backends.sweeps.measures import Sums
from xcg_backends.sweeps.norms import gradient_norm
from xcg_backends.sweeps.vectors import DOUBLE_DIAGONAL_UP_TO, ROWS, Vectors


class ArraySweeps:
    """x, the gradient and the best point are replaced, never overwritten. So they are still whole
    after a sweep that Ctrl-C has cut short.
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
        self.box = box and Box(self._copied(box.lower), self._copied(box.upper))
        self.formulas = Formulas(edge.xp, edge.dtype, edge.precision, edge.device)
        self.blocks, self._overwrites = blocks_of(edge), 0
        self.value: Array = None  # f, g, M g and the matrices' direction, for the pass under way
        self.gradient: Array = None
        self._z: Array = None
        self._whole: Array = None
        x = self.formulas.clipped(self._copied(x0), box)
        self.vectors = Vectors(x, gradient=self._zeros(), d=self._zeros(), step=0.0)
        self.store(storage)

    # For the host

    def trial_point(self) -> Array:
        v = self.vectors
        if self.blocks[0] is None:
            return self.formulas.point(v, self.box, v.step)
        trial = self.xp.empty_like(v.x)
        for block in self.blocks:
            part = Vectors(v.x[block], None, v.d[block], inset=v.inset)
            trial[block] = self.formulas.point(part, box_in(self.box, block), v.step)
        return trial

    def receive(self, value: Array, gradient: Array) -> None:
        self.value, self.gradient = value, gradient

    def point(self, at_best: bool, is_last: bool = False) -> tuple[Array, Array]:
        v = self.vectors
        x, gradient = (v.best_x, v.best_gradient) if at_best else (v.x, v.gradient)
        return (x, gradient) if is_last else (self._copied(x), self._copied(gradient))

    def store(self, storage: Storage) -> None:
        v = replace(self.vectors, s_rows=None, y_rows=None, z_rows=None, oldest=None, matrices=None)
        if pairs := storage.pairs:
            v.s_rows, v.y_rows, v.oldest = self._zeros(pairs), self._zeros(pairs), 0
            v.z_rows = None if self.preconditioner is None else self._zeros(pairs)
        if storage.diagonal and v.diagonal is None:
            size, device = self.edge.size, self.edge.device
            dtype = self.xp.float32 if size > DOUBLE_DIAGONAL_UP_TO else self.edge.dtype
            v.diagonal, v.curvature = (self.xp.ones(size, dtype=dtype, device=device) for _ in "ab")
        if storage.matrices:
            v.matrices = matrices.new_matrices(np, self.edge.size)
        self.vectors = v

    def contents(self) -> Vectors:
        v = replace(self.vectors)
        for name in ROWS:
            if (ring := getattr(v, name)) is not None:
                setattr(v, name, [ring[slot, :] for slot in self._slots(v.oldest)])
        return v

    def restore(self, new: Vectors) -> None:
        old, v = self.vectors, map_leaves(self._own, replace(new, **dict.fromkeys(ROWS)))
        if old.oldest is not None:  # the order of the slots is that of a sum, so it is kept
            slots = self._slots(v.oldest)
            v.oldest = slots[0]
            for name in (name for name in ROWS if getattr(old, name) is not None):
                setattr(v, name, ring := self._zeros(len(slots)))
                for slot, row in zip(slots[::-1], (getattr(new, name) or [])[::-1], strict=False):
                    ring[slot, :] = row
        if v.diagonal is None:
            v.diagonal, v.curvature = old.diagonal, old.curvature
        self.vectors = replace(v, matrices=v.matrices or old.matrices)

    def _slots(self, oldest: int | None) -> list[int]:
        count = self.vectors.s_rows.shape[0]
        return [(int(oldest or 0) + k) % count for k in range(count)]

    def _own(self, leaf: Array) -> Array:
        return self._copied(leaf) if getattr(leaf, "ndim", 0) else leaf

    def checkpoint(self) -> tuple[Vectors, int]:
        return self.vectors, self._overwrites

    def roll_back(self, checkpoint: Any) -> bool:
        self.vectors, overwrites = checkpoint
        return bool(overwrites == self._overwrites)

    def rest(self) -> None:
        self.value = self.gradient = None

    # Every pass

    def measure(self, trial: Trial) -> Sums:
        return self._measure(trial, None)

    def precondition(self, trial: Trial, wanted: Flag) -> Sums:
        self._z = self._preconditioned(trial.scale, self.gradient)
        return self._measure(trial, self._z)

    def fold(self, fold: Fold) -> Folded:
        v = self.vectors
        assert v.matrices is not None
        c = self.formulas.changes(v, self.box, self.gradient, fold.trial)
        g, y, d = (np.asarray(vector, float) for vector in (c.g, c.y, c.d))
        new, self._whole, found = matrices.folded(v.matrices, fold, g, y, d, v.diagonal)
        self.vectors = replace(v, matrices=new)
        return found

    def update(self, update: Update) -> None:
        v, best = replace(self.vectors, step=update.next_step), update.best
        if best.is_trial:
            v.best_x, v.best_gradient = self.trial_point(), self._copied(self.gradient)
        elif best.is_iterate:
            v.best_x, v.best_gradient = v.x, v.gradient
        elif not best.is_held:
            v.best_x = v.best_gradient = None
        if update.turns:
            self._overwrites += 1
            self._turn(v, update)
            if v.oldest is not None:
                v.oldest = (v.oldest + 1) % v.s_rows.shape[0]
        elif update.accepted:
            v.x, v.gradient = self.trial_point(), self._copied(self.gradient)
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
        v, totals = replace(self.vectors, z=z, inset=inset), Totals(self.edge)
        self._overwrites += 1
        for block in self.blocks:
            part, box = vectors_in(v, block), box_in(self.box, block)
            d, factors, sizes = self.formulas.steepest(part, box, scale, largest, cut(z, block))
            v.d = self._stored(v.d, block, d)
            totals.add(factors, sizes)
        for rows in (v.s_rows, v.y_rows, v.z_rows):
            if rows is not None:
                rows[...] = 0.0
        self.vectors = v
        return Survey(**totals.read())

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
            if v.matrices is not None:
                products = matrices.last_pair_sums(v.matrices, c.y, c.d)
            totals.add(*formulas.terms(part, box, c, gradient, z_part), **products)
        sums = totals.read(self.value)
        return oldest_first(sums, v.oldest or 0) if with_pairs else sums

    def _pair_products(self, v: Vectors, c: Changes, z: Array, trial: Trial) -> Sums:
        basis = weighted = self.xp.concat((v.y_rows, c.y[None, :], c.g[None, :]))
        if z is not None:
            weighted = self.xp.concat((v.z_rows, (z - v.z)[None, :], z[None, :]))
        elif trial.use_diagonal and v.diagonal is not None:
            weighted = basis * self.formulas.widened(v.diagonal)
        gram = basis @ weighted.T
        return {"sg": v.s_rows @ c.g, "sy": v.s_rows @ c.y, "yd": v.y_rows @ c.d, "gram": gram}

    def _turn(self, new: Vectors, update: Update) -> None:
        """Move to the trial, and give `new` the direction, the pair and the diagonal."""
        old, z = self.vectors, self._z
        new.x, new.gradient, new.z = self.trial_point(), self._copied(self.gradient), z
        for block in self.blocks:
            part, box = vectors_in(old, block), box_in(self.box, block)
            gradient, z_part = cut(self.gradient, block), cut(z, block)
            turned = self.formulas.turned(part, box, gradient, z_part, self._whole, update)
            for rows, row in zip((new.s_rows, new.y_rows, new.z_rows), turned[1:4], strict=True):
                if row is not None:
                    rows[old.oldest, block or slice(None)] = row
            new.d = self._stored(new.d, block, turned.d)
            if turned.diagonal is not None:
                new.diagonal = self._stored(new.diagonal, block, turned.diagonal)
                new.curvature = self._stored(new.curvature, block, turned.curvature)

    def _preconditioned(self, scale: Scalar, gradient: Array) -> Array:
        assert self.preconditioner is not None
        return self._copied(self.preconditioner(float(scale) * gradient))

    def _stored(self, array: Array, block: Block, values: Array) -> Array:
        if values.dtype != array.dtype:
            values = self.xp.astype(values, array.dtype)
        if block is None:
            return values
        array[block] = values
        return array

    def _copied(self, vector: Array) -> Array:
        return self.xp.asarray(1.0 * vector)

    def _zeros(self, *leading: int) -> Array:
        edge = self.edge
        return self.xp.zeros((*leading, edge.size), dtype=edge.dtype, device=edge.device)


def oldest_first(sums: Sums, oldest: int) -> Sums:
    """The products with the rows of a ring, which begins at `oldest`."""
    count = len(sums["sg"])
    order = (oldest + np.arange(count)) % count
    basis = np.append(order, (count, count + 1))
    ordered = {name: sums[name][order] for name in ("sg", "sy", "yd")}
    return sums | ordered | {"gram": sums["gram"][basis[:, None], basis]}
