"""The reference sweeps, traced. A vector is a tuple of real arrays, and a choice is a select."""

import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from xcg_backends.edge import Array, Box
from xcg_backends.jax import loops, pair_products
from xcg_backends.jax.reductions import Reducer
from xcg_backends.jax.select import select
from xcg_backends.scalars import ZERO, Flag, Scalar
from xcg_backends.scalars.precision import Precision
from xcg_backends.scalars.records import replace
from xcg_backends.sweeps import Extent, Fold, Folded, Storage, Survey, Trial, Update, matrices
from xcg_backends.sweeps.formulas import Formulas
from xcg_backends.sweeps.measures import Sums
from xcg_backends.sweeps.vectors import DOUBLE_DIAGONAL_UP_TO, Vectors


class Form(NamedTuple):
    """What the sweeps need to know of x0 and the solve."""

    precision: Precision
    complex_leaves: tuple[bool, ...]
    part_sizes: tuple[int, ...]
    sharded: bool
    order: float  # of the norm


class JaxFormulas(Formulas):
    def number(self, value: Scalar) -> Any:
        return lax.convert_element_type(value, self.dtype)


class JaxSweeps:
    """It lives for the tracing of one stage, after which `vectors` holds what to carry on."""

    def __init__(
        self,
        form: Form,
        vectors: Vectors,
        box: Box | None,
        preconditioner: Callable[[Array], Array] | None,
    ) -> None:
        self.vectors, self._form, self._box, self._times_m = vectors, form, box, preconditioner
        self._formulas = [JaxFormulas(jnp, part.dtype, form.precision) for part in vectors.x]
        self._reduce = Reducer(form.sharded)
        self._value: Array = None
        self._gradient: Array = None
        self._z: Array = None
        self._whole: Array = None
        self._matrices = vectors.matrices

    def _parts(self, *others: Array) -> list[tuple[Any, ...]]:
        """For each array of x: its formulas, vectors and box, and its share of the others."""

        def share(record: Any, k: int) -> Any:
            return jax.tree.map(lambda parts: parts[k], record, is_leaf=lambda a: type(a) is tuple)

        inset = self.vectors.inset
        arrays = replace(self.vectors, matrices=None, inset=None)
        return [
            (
                f,
                replace(share(arrays, k), inset=inset),
                *(share(r, k) for r in (self._box, *others)),
            )
            for k, f in enumerate(self._formulas)
        ]

    def start(self, storage: Storage) -> None:
        """From vectors that hold only x0."""
        parts, size = [], sum(self._form.part_sizes)
        for formulas, v, box in self._parts():
            x = formulas.clipped(v.x, box)
            zeros = jnp.where(False, x, 0)  # zeros_like loses the sharding in some versions of JAX
            if box is not None:  # traced bounds could not be checked
                x = jnp.where(box.lower <= box.upper, x, jnp.nan)
            part = Vectors(x, zeros, zeros, trial=x, best_x=zeros, best_gradient=zeros)
            part.z = None if self._times_m is None else zeros
            if storage.diagonal:
                dtype = jnp.float32 if size > DOUBLE_DIAGONAL_UP_TO else x.dtype
                part.diagonal = part.curvature = (zeros + 1).astype(dtype)
            parts.append(part)
        self.vectors = _together(parts, inset=None if self._box is None else ZERO)
        self.store(storage)

    def store(self, storage: Storage) -> None:
        v = self.vectors = replace(self.vectors, s_rows=None, y_rows=None, z_rows=None)
        if storage.pairs:
            v.s_rows = v.y_rows = [tuple(jnp.where(False, x, 0) for x in v.x)] * storage.pairs
            v.z_rows = None if self._times_m is None else v.s_rows
        if storage.matrices:
            v.matrices = matrices.new_matrices(jnp, sum(self._form.part_sizes))

    def receive(self, value: Array, gradient: Array, trial: Trial) -> None:
        """The gradient is stored, or the compiler would work it out again inside each sweep."""
        self._value = jnp.asarray(value, float)
        self._gradient = tuple(loops.stored_on_cpu(g, lax.sign(trial.scale)) for g in gradient)

    # Every pass

    def measure(self, trial: Trial) -> Sums:
        return self._measure(trial, None)

    def precondition(self, trial: Trial, wanted: Flag) -> Sums:
        def times_m() -> Array:
            return self._preconditioned(trial.scale, self._gradient)

        self._z = lax.cond(wanted, times_m, lambda: self.vectors.z)
        return self._measure(trial, self._z)

    def _measure(self, trial: Trial, z: Array) -> Sums:
        rows = self.vectors.s_rows if (z is None) == (self._times_m is None) else None
        count, factors, sizes, more = len(rows or ()), [], [], []
        for formulas, v, box, gradient, z_part in self._parts(self._gradient, z):
            c = formulas.changes(v, box, gradient, trial)
            own_factors, own_sizes = formulas.terms(v, box, c, gradient, z_part)
            factors.append(own_factors)
            sizes.append(own_sizes)
            if count:
                basis = pair_products.basis(formulas, v, c, z_part, trial.use_diagonal)
                if count <= pair_products.MOST_FUSED:
                    factors[-1] |= pair_products.factors(v, c, basis)
                else:
                    more.append(pair_products.by_matrices(self._reduce, v, c, basis))
            if self._matrices is not None:
                y, d = c.y.astype(float), c.d.astype(float)
                more.append(matrices.last_pair_sums(self._matrices, y, d))
        sums = self._reduce.by_name(factors, sizes) | {"f": self._value}
        if more:
            sums |= jax.tree.map(lambda *terms: functools.reduce(operator.add, terms), *more)
        return sums | pair_products.stacked(sums, count) if count and not more else sums

    def fold(self, fold: Fold) -> Folded:
        assert self.vectors.matrices is not None
        ((formulas, v, box, gradient),) = self._parts(self._gradient)
        c = formulas.changes(v, box, gradient, fold.trial)
        g, y, d, diagonal = jax.tree.map(lambda a: a.astype(float), (c.g, c.y, c.d, v.diagonal))
        stored = functools.partial(loops.stored_on_cpu, one=lax.sign(fold.trial.scale))
        self._matrices, self._whole, found = matrices.folded(
            self.vectors.matrices, fold, g, y, d, diagonal, stored
        )
        return found

    def update(self, update: Update) -> None:
        v, best = self.vectors, update.best
        kept = select(best.is_iterate, (v.x, v.gradient), (v.best_x, v.best_gradient))
        kept = select(best.is_trial, (v.trial, self._gradient), kept)
        self.vectors = replace(v, best_x=kept[0], best_gradient=kept[1])
        parts = [self._update(update, *part) for part in self._parts(self._gradient, self._z)]
        self.vectors = _together(parts, v.inset)
        self.vectors.matrices = select(update.turns, self._matrices, v.matrices)
        self.aim(update.next_step)

    def _update(
        self, update: Update, formulas: Formulas, v: Vectors, box: Box, gradient: Array, z: Array
    ) -> Vectors:
        """In an order that lets each vector be overwritten after its last use.

        A step that needs no direction gets one all the same. A restart follows it.
        """

        def accepted_after(*arrays: Array) -> Flag:
            if self._form.sharded or self._whole is not None:
                return update.accepted
            flag: Flag = loops.after(update.accepted, update.trial.scale < 0, *arrays)
            return flag

        new = formulas.turned(v, box, gradient, z, self._whole, update)
        moved, accepted = replace(v), update.accepted
        if new.diagonal is not None:
            dtype = v.diagonal.dtype
            moved.diagonal = select(accepted, new.diagonal.astype(dtype), v.diagonal)
            accepted = accepted_after(moved.diagonal)
            moved.curvature = select(accepted, new.curvature.astype(dtype), v.curvature)
            accepted = accepted_after(moved.curvature)
        d = select(accepted, new.d, v.d)
        written = [d, v.best_x, v.best_gradient]
        for name, row in zip(("s_rows", "y_rows", "z_rows"), new[1:4], strict=True):
            if row is not None:  # each row takes the place of the one before it
                old, shifted = getattr(v, name), list[Array]()
                for own, newer in zip(old, [*old[1:], row], strict=True):
                    shifted.append(select(accepted_after(d, *shifted[-1:]), newer, own))
                setattr(moved, name, shifted)
                written.append(shifted[-1])
        accepted = accepted_after(*written)
        moved.x, moved.gradient, moved.z = select(
            accepted, (v.trial, gradient, z), (v.x, v.gradient, v.z)
        )
        moved.d = d
        return moved

    # Rare events and options

    def aim(self, step: Scalar) -> None:
        trial = tuple(formulas.point(v, box, step) for formulas, v, box in self._parts())
        self.vectors = replace(self.vectors, trial=trial)

    def point(self, at_best: Flag) -> tuple[Array, Array]:
        v = self.vectors
        return select(at_best, (v.best_x, v.best_gradient), (v.x, v.gradient))

    def go_to_best(self, condition: Flag) -> None:
        x, gradient = self.point(condition)
        self.vectors = replace(self.vectors, x=x, gradient=gradient)

    def restart(self, scale: Scalar, largest: Scalar, precondition: Flag, inset: Scalar) -> Survey:
        v = self.vectors = replace(self.vectors, inset=None if self._box is None else inset)
        z = None if self._times_m is None else self._preconditioned(scale, v.gradient)
        found = (f.steepest(part, box, scale, largest, own) for f, part, box, own in self._parts(z))
        d, factors, sizes = zip(*found, strict=True)
        # XLA would keep constant zeros in memory of their own for the whole solve.
        rows = jax.tree.map(lambda a: jnp.where(scale < 0, a, 0), (v.s_rows, v.y_rows, v.z_rows))
        self.vectors = replace(v, d=d, z=z, s_rows=rows[0], y_rows=rows[1], z_rows=rows[2])
        return Survey(**self._reduce.by_name(factors, sizes))

    def extent(self) -> Extent:
        sizes = [{"largest_x": abs(v.x), "largest_d": abs(v.d)} for _, v, _ in self._parts()]
        return Extent(**self._reduce.by_name([{}] * len(sizes), sizes))

    def trial_norm(self) -> Array:
        return self._norm(self.vectors.trial, self._gradient)

    def norm(self, at_best: Flag) -> Array:
        return self._norm(*self.point(at_best))

    def _norm(self, x: Array, gradient: Array) -> Array:
        order, part_sizes = self._form.order, self._form.part_sizes
        arrays = [f.projected(at, g, box) for f, _, box, at, g in self._parts(x, gradient)]
        if len(arrays) < len(part_sizes):  # they lie end to end
            arrays = jnp.split(arrays[0], list(itertools.accumulate(part_sizes[:-1])))
        projected = iter(arrays)
        sizes = [
            jnp.hypot(next(projected), next(projected)) if is_complex else abs(next(projected))
            for is_complex in self._form.complex_leaves
        ]
        if order == -math.inf:
            return jnp.stack([size.min(initial=jnp.inf).astype(float) for size in sizes]).min()
        _, (largest,) = self._reduce([[]] * len(sizes), [[size] for size in sizes])
        if order == math.inf:
            return largest
        total = sum(jnp.sum((size / largest) ** order) for size in sizes)
        in_range = (largest > 0) & (largest < jnp.inf)
        return jnp.where(in_range, largest * total ** (1 / order), largest)

    def _preconditioned(self, scale: Scalar, gradient: Array) -> Array:
        assert self._times_m is not None
        pairs = zip(self._formulas, gradient, strict=True)
        return self._times_m(tuple(f.number(scale) * part for f, part in pairs))


def _together(parts: list[Vectors], inset: Scalar | None) -> Vectors:
    whole: Vectors = jax.tree.map(lambda *arrays: arrays, *(replace(v, inset=None) for v in parts))
    return replace(whole, inset=inset)
