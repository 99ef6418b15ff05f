"""The reference sweeps with a select for every branch. JAX traces them, and a batch records them.

A vector is a tuple of parts, and the formulas run on each in turn. Under JAX a part is an array of
the user's tree. On a tape it is one entry.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import fields
from operator import add
from typing import Any

from xcg_backends.arrays import Array, Box
from xcg_backends.scalars import ZERO, Flag, Scalar, library_of, where
from xcg_backends.scalars.records import map_leaves, replace
from xcg_backends.scalars.small import SmallArray, mirrored
from xcg_backends.sweeps import (
    Entries,
    GradientSummary,
    LargestEntries,
    SizeScaling,
    Storage,
    Trial,
    Update,
    pair_products,
)
from xcg_backends.sweeps.formulas import Formulas, Terms, possibly
from xcg_backends.sweeps.matrices import DenseStep, Formula, PlainWorkspace, new_matrices
from xcg_backends.sweeps.measures import Sums
from xcg_backends.sweeps.vectors import ROWS, Operator, Vectors, with_room


class SelectingSweeps(ABC):
    """The sweeps of one stage. Afterwards, `vectors` holds what to carry to the next."""

    def __init__(
        self,
        formulas: list[Formulas],
        vectors: Vectors,
        box: Box | None,
        order: float,
        operator: Operator | None = None,
    ) -> None:
        self.vectors, self._formulas, self._box = vectors, formulas, box
        self._order, self._operator, self._matrices = order, operator, vectors.matrices
        self._value: Array = None
        self._gradient: Array = None
        self._z: Array = None
        self._dense_direction: Array = None

    @abstractmethod
    def _reduced(self, terms: Sequence[Terms]) -> Sums:
        """The inner products and the largest entries over all parts, each under its name."""

    @abstractmethod
    def _filled(self, value: float, in_float32: bool = False) -> tuple[Array, ...]: ...

    @abstractmethod
    def _joined(self, parts: Sequence[Array]) -> SmallArray:
        """A vector as one small array."""

    @abstractmethod
    def _cut(self, vector: SmallArray) -> tuple[Array, ...]:
        """The inverse of `_joined`."""

    # Hooks that JAX overrides

    def _moduli(self, parts: list[Array]) -> list[Array]:
        return list(map(abs, parts))

    def _between_rows(self) -> Callable[[Array, Array], Array] | None:
        """A product of matrices, if that suits the stored pairs better than one by one."""
        return None

    def _stored(self, array: Array, trial: Trial) -> Array:
        return array

    def _accepted_after(self, update: Update, *written: Array) -> Flag:
        return update.accepted

    def _parts(self, *others: Array) -> list[tuple[Any, ...]]:
        """For each part of x: its formulas, vectors and box, and its share of the others."""
        margin, parts = self.vectors.bound_margin, []
        arrays = replace(self.vectors, matrices=None, bound_margin=None)
        for k, formulas in enumerate(self._formulas):
            v, *rest = _share([arrays, self._box, *others], k)
            parts.append((formulas, replace(v, bound_margin=margin), *rest))
        return parts

    def _set_parts(self, parts: list[Vectors]) -> None:
        """The inverse of `_parts`."""
        old = self.vectors
        new = map_leaves(lambda *arrays: arrays, *(replace(v, bound_margin=None) for v in parts))
        self.vectors = replace(new, bound_margin=old.bound_margin, matrices=old.matrices)

    def start(self, storage: Storage) -> None:
        """From vectors that hold only x0."""
        x = self.vectors.x = tuple(f.clipped(v.x, box) for f, v, box in self._parts())
        zeros = self._filled(0.0)
        v = self.vectors = Vectors(x, zeros, zeros, trial=x, best_x=zeros, best_gradient=zeros)
        v.bound_margin = None if self._box is None else ZERO
        v.z = zeros if storage.operator else None
        self.store(storage)

    def store(self, storage: Storage) -> None:
        """Drops any stored pairs, and makes room for what the storage needs."""
        xp, size = self._formulas[0].xp, sum(getattr(part, "size", 1) for part in self.vectors.x)
        self.vectors = with_room(self.vectors, storage, size, self._filled)
        if storage.matrices:
            self.vectors.matrices = new_matrices(xp, storage.matrices, xp.zeros(size))

    # Every pass

    def receive(self, value: Array, gradient: Array, trial: Trial) -> None:
        self._value, self._gradient = value, tuple(self._stored(g, trial) for g in gradient)

    def apply_operator(self, trial: Trial) -> None:
        v = self.vectors
        self._apply_operator(v.trial, self._gradient, v.bound_margin, trial.scale)
        self._z = tuple(self._stored(part, trial) for part in self._z)

    def measure(self, trial: Trial) -> Sums:
        count, between_rows = len(self.vectors.s_rows or ()), self._between_rows()
        terms, products = [], []
        for formulas, v, box, gradient, z in self._parts(self._gradient, self._z):
            c = formulas.changes(v, box, gradient, trial)
            factors, magnitudes = formulas.terms(v, box, c, gradient, z)
            given = formulas, v, c, z, trial.use_diagonal
            if between_rows:
                products.append(pair_products.by_matrices(between_rows, *given))
            elif count:
                factors |= pair_products.one_by_one(*given)
            terms.append((factors, magnitudes))
        sums = self._reduced(terms) | {"f": self._value}
        if products:
            sums |= map_leaves(lambda *shares: functools.reduce(add, shares), *products)
            return sums if self._z is None else sums | {"gram": mirrored(sums["gram"])}
        return sums | pair_products.stacked(self._formulas[0].xp, sums, count) if count else sums

    def run_dense(self, formula: Formula, trial: Trial, given: Any) -> DenseStep:
        v = self.vectors
        assert v.matrices is not None
        changes = [f.changes(*part, trial)[:3] for f, *part in self._parts(self._gradient)]
        g, y, d = map(self._joined, zip(*changes, strict=True))
        diagonal = ones = library_of(g).ones(len(g))
        if v.diagonal is not None:
            diagonal = where(trial.use_diagonal, self._joined(v.diagonal), ones)
        stored = functools.partial(self._stored, trial=trial)
        found = formula(work := PlainWorkspace(v.matrices, [g, y, d, diagonal], stored), given)
        self._matrices, self._dense_direction = work.kept, self._cut(work.direction)
        return found

    def update(self, update: Update) -> None:
        v, best = self.vectors, update.best
        kept = where(best.is_iterate, (v.x, v.gradient), (v.best_x, v.best_gradient))
        kept = where(best.is_trial, (v.trial, self._gradient), kept)
        self.vectors = replace(v, best_x=kept[0], best_gradient=kept[1])
        line = None if update.line is None else self._cut(update.line)
        parts = self._parts(self._gradient, self._z, self._dense_direction, line)
        self._set_parts([self._update(update, *part) for part in parts])
        self.vectors.matrices = where(update.needs_direction, self._matrices, v.matrices)
        self.set_step(update.next_step)

    def _update(
        self, update: Update, formulas: Formulas, v: Vectors, box: Box, *given: Array
    ) -> Vectors:
        """Updates one part, in an order that lets XLA overwrite each vector after its last use.

        A step that needs no direction gets one all the same. A restart follows it.
        """
        gradient, z, dense_direction, line = given
        accepted_after = functools.partial(self._accepted_after, update)
        new = formulas.new_entries(v, box, gradient, z, dense_direction, update)
        moved, accepted = replace(v), update.accepted
        if new.diagonal is not None:
            moved.diagonal = where(accepted, new.diagonal, v.diagonal)
            accepted = accepted_after(moved.diagonal)
            moved.diagonal_weight = where(accepted, new.diagonal_weight, v.diagonal_weight)
            accepted = accepted_after(moved.diagonal_weight)
        d = v.d
        if possibly(update.changes_line):
            line = formulas.stable_entries(v, box, gradient) if line is None else line
            d = where(update.changes_line, line, d)
        d = where(accepted, new.d, d)
        written = [d, v.best_x, v.best_gradient]
        for name in ROWS:
            if (row := getattr(new, name)) is not None:  # it pushes the oldest out
                old, shifted = getattr(v, name), list[Array]()
                row = formulas.in_dtype_of(old[0]).cast(row)
                for own, newer in zip(old, [*old[1:], row], strict=True):
                    shifted.append(where(accepted_after(d, *shifted[-1:]), newer, own))
                setattr(moved, name, shifted)
                written.append(shifted[-1])
        accepted = accepted_after(*written)
        x, gradient, z = where(accepted, (v.trial, gradient, z), (v.x, v.gradient, v.z))
        return replace(moved, x=x, gradient=gradient, d=d, z=z)

    # Rare events and options

    def set_step(self, step: Scalar) -> None:
        trial = tuple(formulas.point(v, box, step) for formulas, v, box in self._parts())
        self.vectors = replace(self.vectors, trial=trial)

    def point(self, at_best: Flag) -> tuple[Array, Array]:
        v = self.vectors
        return where(at_best, (v.best_x, v.best_gradient), (v.x, v.gradient))

    def go_to_best(self, condition: Flag) -> None:
        x, gradient = self.point(condition)
        self.vectors = replace(self.vectors, x=x, gradient=gradient)

    def apply_operator_at_iterate(self, at_best: Flag, scale: Scalar, bound_margin: Scalar) -> None:
        self._apply_operator(*self.point(at_best), bound_margin, scale)

    def restart(
        self, scale: Scalar, largest_g: Scalar, has_z: Flag, bound_margin: Scalar
    ) -> GradientSummary:
        if self._box is not None:
            self.vectors = replace(self.vectors, bound_margin=bound_margin)
        found = (f.steepest(v, box, scale, largest_g, z) for f, v, box, z in self._parts(self._z))
        d, terms = zip(*found, strict=True)
        # XLA would keep constant zeros in memory of their own for the whole solve.
        cleared = functools.partial(self._formulas[0].zero_unless, scale < 0)
        rows = map_leaves(cleared, {name: getattr(self.vectors, name) for name in ROWS})
        self.vectors = replace(self.vectors, d=d, z=self._z, **rows)
        return GradientSummary(**self._reduced(terms))

    def scale_by_sizes(self, size_scaling: SizeScaling) -> None:
        parts = []
        for formulas, v, box in self._parts():
            d, diagonal = formulas.scaled_by_size(v, box, size_scaling)
            v.d = where(size_scaling.is_wanted, d, v.d)
            if v.diagonal is not None:
                new = (
                    formulas.in_dtype_of(v.diagonal).cast(diagonal),
                    formulas.xp.ones_like(v.diagonal),
                )
                is_set = size_scaling.is_wanted & (size_scaling.unit > 0)
                v.diagonal, v.diagonal_weight = where(is_set, new, (v.diagonal, v.diagonal_weight))
            parts.append(v)
        self._set_parts(parts)

    def largest_entries(self) -> LargestEntries:
        found = ({"largest_x": abs(v.x), "largest_d": abs(v.d)} for _, v, _ in self._parts())
        return LargestEntries(**self._reduced([({}, magnitudes) for magnitudes in found]))

    def entries(self, trial: Trial) -> Entries:
        parts = (f.entries(v, box, g, v.trial) for f, v, box, g in self._parts(self._gradient))
        return Entries(*map(self._joined, zip(*parts, strict=True)))

    def trial_norm(self) -> Array:
        return self._norm(self.vectors.trial, self._gradient)

    def norm(self, at_best: Flag) -> Array:
        return self._norm(*self.point(at_best))

    def _norm(self, x: Array, gradient: Array) -> Scalar:
        projected = [f.projected(at, g, box) for f, _, box, at, g in self._parts(x, gradient)]
        return self._formulas[0].norm(self._moduli(projected), self._order)

    def _apply_operator(self, x: Array, g: Array, bound_margin: Scalar, scale: Scalar) -> None:
        assert self._operator is not None
        parts = self._parts(x, g)
        free = (f.free_gradient(*at, box, bound_margin, scale) for f, _, box, *at in parts)
        self._z = self._operator(tuple(free))


def _share(vectors: Any, k: int) -> Any:
    """Part k of a vector, or of each vector in a list or a record."""
    if vectors is None or type(vectors) is tuple:
        return vectors and vectors[k]
    if type(vectors) is list:
        return [_share(vector, k) for vector in vectors]
    return type(vectors)(*(_share(getattr(vectors, field.name), k) for field in fields(vectors)))
