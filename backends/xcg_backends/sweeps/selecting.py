"""The reference sweeps with no branch: every choice is a select. JAX traces them, and a batch
records them.

A vector is a tuple of parts, and the formulas run on each in turn. Under JAX a part is an array of
the user's tree. On a tape it is one entry.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import fields
from operator import add
from typing import Any

from xcg_backends.arrays import Array, Box
from xcg_backends.scalars import Flag, Scalar, library_of, where
from xcg_backends.scalars.records import map_leaves, replace
from xcg_backends.scalars.small import SmallArray
from xcg_backends.sweeps import (
    Entries,
    GradientSummary,
    LargestEntries,
    SizeScaling,
    Trial,
    Update,
    pair_products,
)
from xcg_backends.sweeps.formulas import Changes, Factors, Formulas, possibly
from xcg_backends.sweeps.matrices import DenseStep, Formula, PlainWorkspace
from xcg_backends.sweeps.measures import Sums
from xcg_backends.sweeps.vectors import Operator, Vectors


class SelectingSweeps(ABC):
    """The sweeps of one stage. Afterwards, `vectors` holds what to carry to the next."""

    def __init__(
        self,
        formulas: list[Formulas],
        vectors: Vectors,
        box: Box | None,
        operator: Operator | None = None,
    ) -> None:
        self.vectors, self._formulas, self._box = vectors, formulas, box
        self._operator, self._matrices = operator, vectors.matrices
        self._value: Array = None
        self._gradient: Array = None
        self._z: Array = None
        self._dense_direction: Array = None

    @abstractmethod
    def _reduced(
        self, factors: Sequence[dict[Any, Factors]], sizes: Sequence[dict[str, Array]]
    ) -> Sums:
        """The inner products and the largest entries over all parts, each under its name."""

    @abstractmethod
    def _joined(self, parts: Sequence[Array]) -> SmallArray:
        """A vector as one small array."""

    @abstractmethod
    def _cut(self, vector: SmallArray) -> tuple[Array, ...]:
        """The inverse of `_joined`."""

    @abstractmethod
    def _norm(self, x: Array, gradient: Array) -> Scalar: ...

    # Hooks that JAX overrides for its compiler

    def _many_pair_products(self, v: Vectors, c: Changes, rows: pair_products.Basis) -> Sums | None:
        """The products with the stored pairs, if there is a better way than one by one."""
        return None

    def _stored(self, array: Array, trial: Trial) -> Array:
        return array

    def _accepted_after(self, update: Update, *written: Array) -> Flag:
        return update.accepted

    def _parts(self, *others: Array) -> list[tuple[Any, ...]]:
        """For each part of x: its formulas, vectors and box, and its share of the others."""
        bound_margin = self.vectors.bound_margin
        arrays = replace(self.vectors, matrices=None, bound_margin=None)
        return [
            (
                f,
                replace(_share(arrays, k), bound_margin=bound_margin),
                *_share([self._box, *others], k),
            )
            for k, f in enumerate(self._formulas)
        ]

    # Every pass

    def receive(self, value: Array, gradient: Array, trial: Trial) -> None:
        self._value, self._gradient = value, tuple(self._stored(g, trial) for g in gradient)

    def apply_operator(self, trial: Trial) -> None:
        v = self.vectors
        self._apply_operator(v.trial, self._gradient, v.bound_margin, trial.scale)
        self._z = tuple(self._stored(part, trial) for part in self._z)

    def measure(self, trial: Trial) -> Sums:
        count, factors, sizes, many = len(self.vectors.s_rows or ()), [], [], []
        for formulas, v, box, gradient, z_part in self._parts(self._gradient, self._z):
            c = formulas.changes(v, box, gradient, trial)
            own_factors, own_sizes = formulas.terms(v, box, c, gradient, z_part)
            factors.append(own_factors)
            sizes.append(own_sizes)
            if count:
                v = pair_products.with_wide_rows(formulas, v)
                basis = pair_products.basis(formulas, v, c, z_part, trial.use_diagonal)
                if products := self._many_pair_products(v, c, basis):
                    many.append(products)
                else:
                    factors[-1] |= pair_products.factors(v, c, basis)
        sums = self._reduced(factors, sizes) | {"f": self._value}
        if many:
            sums |= map_leaves(lambda *terms: functools.reduce(add, terms), *many)
        elif count:
            sums |= pair_products.stacked(self._formulas[0].xp, sums, count)
        return sums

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
        self.vectors = together([self._update(update, *part) for part in parts], v.bound_margin)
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
            moved.diagonal = where(accepted, formulas.like(new.diagonal, v.diagonal), v.diagonal)
            accepted = accepted_after(moved.diagonal)
            moved.diagonal_weight = where(
                accepted, formulas.like(new.diagonal_weight, v.diagonal_weight), v.diagonal_weight
            )
            accepted = accepted_after(moved.diagonal_weight)
        d = v.d
        if possibly(update.changes_line):
            line = formulas.stable_entries(v, box, gradient) if line is None else line
            d = where(update.changes_line, formulas.like(line, d), d)
        d = where(accepted, new.d, d)
        written = [d, v.best_x, v.best_gradient]
        for name, row in zip(("s_rows", "y_rows", "z_rows"), new[1:4], strict=True):
            if row is not None:  # each row takes the place of the one before it
                old, shifted = getattr(v, name), list[Array]()
                for own, newer in zip(old, [*old[1:], formulas.like(row, old[0])], strict=True):
                    shifted.append(where(accepted_after(d, *shifted[-1:]), newer, own))
                setattr(moved, name, shifted)
                written.append(shifted[-1])
        accepted = accepted_after(*written)
        moved.x, moved.gradient, moved.z = where(
            accepted, (v.trial, gradient, z), (v.x, v.gradient, v.z)
        )
        moved.d = d
        return moved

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
        v = self.vectors = replace(
            self.vectors, bound_margin=None if self._box is None else bound_margin
        )
        z = self._z
        found = (
            f.steepest(part, box, scale, largest_g, own) for f, part, box, own in self._parts(z)
        )
        d, factors, sizes = zip(*found, strict=True)
        # XLA would keep constant zeros in memory of their own for the whole solve.
        cleared = functools.partial(self._formulas[0].zero_unless, scale < 0)
        rows = map_leaves(cleared, (v.s_rows, v.y_rows, v.z_rows))
        self.vectors = replace(v, d=d, z=z, s_rows=rows[0], y_rows=rows[1], z_rows=rows[2])
        return GradientSummary(**self._reduced(factors, sizes))

    def scale_by_sizes(self, size_scaling: SizeScaling) -> None:
        parts = []
        for formulas, v, box in self._parts():
            d, diagonal = formulas.scaled_by_size(v, box, size_scaling)
            v.d = where(size_scaling.is_wanted, d, v.d)
            if v.diagonal is not None:
                new = formulas.like(diagonal, v.diagonal), formulas.xp.ones_like(v.diagonal_weight)
                is_set = size_scaling.is_wanted & (size_scaling.unit > 0)
                v.diagonal, v.diagonal_weight = where(is_set, new, (v.diagonal, v.diagonal_weight))
            parts.append(v)
        self.vectors = replace(
            together(parts, self.vectors.bound_margin), matrices=self.vectors.matrices
        )

    def largest_entries(self) -> LargestEntries:
        sizes = [{"largest_x": abs(v.x), "largest_d": abs(v.d)} for _, v, _ in self._parts()]
        return LargestEntries(**self._reduced([{}] * len(sizes), sizes))

    def entries(self, trial: Trial) -> Entries:
        parts = (f.entries(v, box, g, v.trial) for f, v, box, g in self._parts(self._gradient))
        return Entries(*map(self._joined, zip(*parts, strict=True)))

    def trial_norm(self) -> Array:
        return self._norm(self.vectors.trial, self._gradient)

    def norm(self, at_best: Flag) -> Array:
        return self._norm(*self.point(at_best))

    def _apply_operator(self, x: Array, g: Array, bound_margin: Scalar, scale: Scalar) -> None:
        assert self._operator is not None
        parts = self._parts(x, g)
        free = (f.free_gradient(*at, box, bound_margin, scale) for f, _, box, *at in parts)
        self._z = self._operator(tuple(free))


def together(parts: list[Vectors], bound_margin: Scalar | None) -> Vectors:
    dense_direction = map_leaves(
        lambda *arrays: arrays, *(replace(v, bound_margin=None) for v in parts)
    )
    return replace(dense_direction, bound_margin=bound_margin)


def _share(vectors: Any, k: int) -> Any:
    """Part k of a vector, or of each vector in a list or a record."""
    if vectors is None or type(vectors) is tuple:
        return vectors and vectors[k]
    if type(vectors) is list:
        return [_share(vector, k) for vector in vectors]
    return type(vectors)(*(_share(getattr(vectors, field.name), k) for field in fields(vectors)))
