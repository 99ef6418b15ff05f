"""The reference sweeps, traced. A vector is a tuple of real arrays, and a choice is a select."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from xcg_backends.jax import loops
from xcg_backends.jax.reductions import Reducer
from xcg_backends.jax.select import select
from xcg_backends.scalars import Count, Flag, Scalar
from xcg_backends.scalars.precision import Precision
from xcg_backends.scalars.records import replace
from xcg_backends.scalars.small import Small
from xcg_backends.sweeps import (
    Array,
    BestPoint,
    Box,
    Measures,
    PairMeasures,
    Storage,
    Survey,
    Trial,
    Update,
    Vectors,
    WholeVectors,
)
from xcg_backends.sweeps.base import DOUBLE_DIAGONAL_UP_TO, Backend, T
from xcg_backends.sweeps.formulas import Changes, Formulas
from xcg_backends.sweeps.measured import measured

FUSED_PAIRS = 9  # up to this many stored pairs, their products join the one reduction


class JaxFormulas(Formulas):
    def number(self, value: Scalar) -> Any:
        return lax.convert_element_type(value, self.dtype)

    def mix(self, weights: Small, rows: Array, oldest: Any) -> Array:
        terms = (self.number(weights[k]) * row for k, row in enumerate(rows))
        return functools.reduce(operator.add, terms)

    def newest(self, rows: Array, oldest: Any) -> Array:
        return rows[-1]


class JaxBackend(Backend):
    name = "XLA"
    small = jnp

    def __init__(
        self,
        x0: Array,
        box: Box | None,
        precision: Precision,
        complex_leaves: Sequence[bool],
        part_sizes: Sequence[int],
        sharded: bool,
        batched: bool,
    ) -> None:
        self.box, self.precision, self._complex = box, precision, complex_leaves
        self._shapes, self.has_complex = [part.shape for part in x0], any(complex_leaves)
        self._part_sizes, self.size = part_sizes, sum(part_sizes)
        self._formulas = [JaxFormulas(jnp, part.dtype, precision) for part in x0]
        self._reduce, self._storage = Reducer(sharded), Storage()
        self._batched = batched

    def _parts(self, vectors: Vectors, *others: Array) -> list[tuple[Any, ...]]:
        """For each array of x: its formulas, vectors and box, and its share of the others."""

        def share(record: Any, k: int) -> Any:
            return jax.tree.map(lambda parts: parts[k], record, is_leaf=lambda a: type(a) is tuple)

        return [
            (formulas, *(share(record, k) for record in (vectors, self.box, *others)))
            for k, formulas in enumerate(self._formulas)
        ]

    # Every pass

    def trial_point(self, vectors: Vectors, step: Scalar) -> Array:
        return vectors.trial

    def in_memory(self, gradient: Array, trial: Trial) -> Array:
        return tuple(loops.stored_on_cpu(part, lax.sign(trial.scale)) for part in gradient)

    def measure(
        self, vectors: Vectors, value: Array, gradient: Array, z: Array, trial: Trial
    ) -> Measures:
        count = self._storage.pairs if (z is None) == (vectors.z is None) else 0
        factors, sizes, by_rows = [], [], []
        for formulas, v, box, gradient_part, z_part in self._parts(vectors, gradient, z):
            c = formulas.changes(v, box, gradient_part, trial)
            factors.append(formulas.factors(v, c, z_part))
            sizes.append(formulas.sizes(box, c, gradient_part))
            first = len(factors[-1])
            if count > FUSED_PAIRS:
                by_rows.append(self._matrix_products(formulas, v, c, z_part, trial.use_diagonal))
            elif count:
                factors[-1] += _pair_factors(formulas, v, c, z_part, trial.use_diagonal)
        sums, largest = self._reduce(factors, sizes)

        pairs = whole = None
        if by_rows:
            pairs = jax.tree.map(lambda *terms: functools.reduce(operator.add, terms), *by_rows)
        elif count:
            pairs = _pair_measures(sums[first:], count)
        if self._storage.whole:
            diagonal: Array = jnp.ones_like(c.d) if v.diagonal is None else v.diagonal
            whole = WholeVectors(*[array.astype(float) for array in (c.d, c.y, c.g, diagonal)])
        return measured(self.as_scalar(value), sums[:first], largest, pairs, whole)

    def _matrix_products(
        self, formulas: Formulas, v: Vectors, c: Changes, z: Array, use_diagonal: Flag
    ) -> PairMeasures:
        basis, weighted = map(jnp.stack, _basis(formulas, v, c, z, use_diagonal))
        products = self._reduce.between_rows
        sy, sg = products(basis[-2:], jnp.stack(v.s_rows))
        return PairMeasures(sg, sy, products(basis, c.d[None])[:-2, 0], products(basis, weighted))

    def update(self, vectors: Vectors, gradient: Array, z: Array, update: Update) -> Vectors:
        parts = [self._update(update, *part) for part in self._parts(vectors, gradient, z)]
        return self.aim(_together(parts), update.next_step)

    def _update(
        self, update: Update, formulas: Formulas, v: Vectors, box: Box, gradient: Array, z: Array
    ) -> Vectors:
        """In an order that lets each vector be overwritten after its last use."""
        assert update.weights is not None

        def accepted_after(*arrays: Array) -> Flag:
            if self._reduce.sharded or self._storage.whole:
                return update.accepted
            flag: Flag = loops.after(update.accepted, update.trial.scale < 0, *arrays)
            return flag

        new, moved, accepted = (
            formulas.turned(v, box, gradient, z, update),
            replace(v),
            update.accepted,
        )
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

    def keep_best(
        self, vectors: Vectors, gradient: Array, step: Scalar, best: BestPoint
    ) -> Vectors:
        kept = vectors.best_x, vectors.best_gradient
        kept = select(best.is_iterate, (vectors.x, vectors.gradient), kept)
        kept = select(best.is_trial, (vectors.trial, gradient), kept)
        return replace(vectors, best_x=kept[0], best_gradient=kept[1])

    # Rare events and options

    def start(self, x0: Array, storage: Storage, preconditioned: bool) -> Vectors:
        self._storage, parts = storage, []
        for formulas, v, box in self._parts(Vectors(x0, None, None)):
            x = formulas.clipped(v.x, box)
            zeros = jnp.where(False, x, 0)  # zeros_like loses the sharding in some versions of JAX
            if box is not None:  # traced bounds could not be checked
                x = jnp.where(box.lower <= box.upper, x, jnp.nan)
            part = Vectors(x, zeros, zeros, x, zeros, zeros, z=zeros if preconditioned else None)
            if storage.pairs:
                part.s_rows = part.y_rows = [zeros] * storage.pairs
                part.z_rows = part.s_rows if preconditioned else None
            if storage.diagonal:
                dtype = jnp.float32 if self.size > DOUBLE_DIAGONAL_UP_TO else x.dtype
                part.diagonal = part.curvature = (zeros + 1).astype(dtype)
            parts.append(part)
        return _together(parts)

    def go_to_best(self, vectors: Vectors, condition: Flag) -> Vectors:
        best = replace(vectors, x=vectors.best_x, gradient=vectors.best_gradient)
        return select(condition, best, vectors)

    def restart(
        self, vectors: Vectors, z: Array, scale: Scalar, largest: Scalar
    ) -> tuple[Vectors, Survey]:
        d, factors, sizes = zip(
            *(
                f.steepest(v, box, scale, largest, own)
                for f, v, box, own in self._parts(vectors, z)
            ),
            strict=True,
        )
        sums, tops = self._reduce(factors, sizes)
        # XLA would keep constant zeros in memory of their own for the whole solve.
        stacks = vectors.s_rows, vectors.y_rows, vectors.z_rows
        rows = jax.tree.map(lambda stack: jnp.where(scale < 0, stack, 0), stacks)
        cleared = replace(vectors, d=d, z=z, s_rows=rows[0], y_rows=rows[1], z_rows=rows[2])
        return cleared, Survey(*sums, *tops)

    def aim(self, vectors: Vectors, step: Scalar) -> Vectors:
        trial = tuple(formulas.point(v, box, step) for formulas, v, box in self._parts(vectors))
        return replace(vectors, trial=trial)

    def without_pairs(self, vectors: Vectors) -> Vectors:
        self._storage = Storage(diagonal=vectors.diagonal is not None, whole=True)
        return replace(vectors, s_rows=None, y_rows=None)

    def norm(self, x: Array, gradient: Array, order: float) -> Array:
        parts = self._parts(Vectors(x, gradient, None))
        arrays = [f.projected(v.x, v.gradient, box) for f, v, box in parts]
        if len(arrays) < len(self._part_sizes):  # they lie end to end
            arrays = jnp.split(arrays[0], list(itertools.accumulate(self._part_sizes[:-1])))
        projected = iter(arrays)
        sizes = [
            jnp.hypot(next(projected), next(projected)) if is_complex else abs(next(projected))
            for is_complex in self._complex
        ]
        if order == -math.inf:
            return jnp.stack([size.min(initial=jnp.inf).astype(float) for size in sizes]).min()
        _, (largest,) = self._reduce([[]] * len(sizes), [[size] for size in sizes])
        if order == math.inf:
            return largest
        total = sum(jnp.sum((size / largest) ** order) for size in sizes)
        in_range = (largest > 0) & (largest < jnp.inf)
        return jnp.where(in_range, largest * total ** (1 / order), largest)

    def largest_entries(self, vectors: Vectors) -> tuple[Scalar, Scalar]:
        sizes = [[abs(x), abs(d)] for x, d in zip(vectors.x, vectors.d, strict=True)]
        _, (x, d) = self._reduce([[]] * len(sizes), sizes)
        return x, d

    def scaled(self, scale: Scalar, vector: Array) -> Array:
        return tuple(f.number(scale) * part for f, part in zip(self._formulas, vector, strict=True))

    def as_scalar(self, value: Array) -> Array:
        return jnp.asarray(value, float)

    def to_small(self, vector: Array) -> Array:
        parts = map(jnp.broadcast_to, vector, self._shapes)
        return jnp.concatenate([part.astype(float).ravel() for part in parts])

    def from_small(self, values: Small) -> Array:
        ends = list(itertools.accumulate(map(math.prod, self._shapes)))
        parts = zip(jnp.split(values, ends[:-1]), self._shapes, self._formulas, strict=True)
        return tuple(part.reshape(shape).astype(f.dtype) for part, shape, f in parts)

    # Control flow

    def loop(self, keep_going: Callable[[T], Flag], advance: Callable[[T], T], start: T) -> T:
        return loops.loop(keep_going, advance, start)

    def nested_loops(
        self,
        start: Callable[[], T],
        outer: Callable[[T], Flag],
        inner: Callable[[T], Flag],
        advance: Callable[[T], T],
        resume: Callable[[T], T],
    ) -> T:
        return loops.nested_loops(start(), outer, inner, advance, resume, self._batched)

    def branch(self, condition: Flag, action: Callable[[], T], otherwise: T) -> T:
        kept = loops.typed_like(otherwise, otherwise)
        chosen: T = lax.cond(condition, lambda: loops.typed_like(action(), kept), lambda: kept)
        return chosen

    def decided(self, decide: Callable[..., T], *arguments: Any) -> T:
        return loops.computed_once(decide(*arguments))

    def new_log(self, capacity: int, width: int) -> Any:
        return jnp.full((capacity, width), jnp.nan, float)

    def write_log(self, log: Any, condition: Flag, index: Count, entry: tuple[Scalar, ...]) -> Any:
        row = jnp.stack([jnp.asarray(item, float) for item in entry])
        return log.at[jnp.where(condition, index, len(log))].set(row, mode="drop")


def _together(parts: list[Vectors]) -> Vectors:
    whole: Vectors = jax.tree.map(lambda *arrays: arrays, *parts)
    return whole


def _basis(
    formulas: Formulas, v: Vectors, c: Changes, z: Array, use_diagonal: Flag
) -> tuple[list[Array], list[Array]]:
    """The rows of Y, y and g; and W times each."""
    basis = [*v.y_rows, c.y, c.g]
    if z is not None:
        return basis, [*v.z_rows, z - v.z, z]
    if v.diagonal is None:
        return basis, basis
    weight = jnp.where(use_diagonal, formulas.widened(v.diagonal), 1)
    return basis, [weight * row for row in basis]


def _pair_factors(
    formulas: Formulas, v: Vectors, c: Changes, z: Array, use_diagonal: Flag
) -> list[tuple[Array, Array]]:
    basis, weighted = _basis(formulas, v, c, z, use_diagonal)
    s_rows = list(v.s_rows)
    return [
        *((row, vector) for vector in (c.g, c.y) for row in s_rows),
        *((row, c.d) for row in basis[:-2]),
        *((row, other) for k, row in enumerate(basis) for other in weighted[k:]),
    ]


def _pair_measures(sums: list[Array], count: int) -> PairMeasures:
    sg, sy, yd = (jnp.stack(sums[k * count : (k + 1) * count]) for k in range(3))
    remaining, order = iter(sums[3 * count :]), range(count + 2)
    upper = {(a, b): next(remaining) for a in order for b in order[a:]}
    gram = jnp.stack([upper[min(a, b), max(a, b)] for a in order for b in order])
    return PairMeasures(sg, sy, yd, gram.reshape(count + 2, count + 2))  # type: ignore[arg-type]
