"""The sweeps under JAX, where a vector is a tuple of real arrays."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from xcg_backends.arrays import Array, Box
from xcg_backends.jax import loops
from xcg_backends.jax.reductions import Reducer
from xcg_backends.scalars import ZERO, Flag, Scalar
from xcg_backends.scalars.precision import Precision
from xcg_backends.scalars.records import replace
from xcg_backends.scalars.small import mirrored
from xcg_backends.sweeps import Storage, Trial, Update, matrices
from xcg_backends.sweeps.formulas import Changes, Factors, Formulas
from xcg_backends.sweeps.measures import Sums
from xcg_backends.sweeps.pair_products import Basis
from xcg_backends.sweeps.selecting import SelectingSweeps, together
from xcg_backends.sweeps.vectors import DOUBLE_DIAGONAL_UP_TO, Operator, Vectors

MAX_FUSED = 9  # up to this many stored pairs, their products join the one reduction


class VectorLayout(NamedTuple):
    """What the sweeps need to know of x0 and the solve."""

    precision: Precision
    complex_leaves: tuple[bool, ...]
    part_sizes: tuple[int, ...]
    sharded: bool
    order: float  # of the norm


class JaxFormulas(Formulas):
    def number(self, value: Scalar) -> Any:
        return lax.convert_element_type(value, self.dtype)


class JaxSweeps(SelectingSweeps):
    def __init__(
        self,
        form: VectorLayout,
        vectors: Vectors,
        box: Box | None,
        operator: Operator | None,
    ) -> None:
        formulas: list[Formulas] = [JaxFormulas(jnp, x.dtype, form.precision) for x in vectors.x]
        super().__init__(formulas, vectors, box, operator)
        self._form, self._reduce = form, Reducer(form.sharded)

    def start(self, storage: Storage) -> None:
        """From vectors that hold only x0."""
        parts, size = [], sum(self._form.part_sizes)
        for formulas, v, box in self._parts():
            x = formulas.clipped(v.x, box)
            zeros = jnp.where(False, x, 0)  # zeros_like loses the sharding in some versions of JAX
            if box is not None:  # traced bounds could not be checked
                x = jnp.where(box.lower <= box.upper, x, jnp.nan)
            part = Vectors(x, zeros, zeros, trial=x, best_x=zeros, best_gradient=zeros)
            part.z = zeros if storage.operator else None
            if storage.diagonal:
                dtype = jnp.float32 if size > DOUBLE_DIAGONAL_UP_TO else x.dtype
                part.diagonal = part.diagonal_weight = (zeros + 1).astype(dtype)
            parts.append(part)
        self.vectors = together(parts, bound_margin=None if self._box is None else ZERO)
        self.store(storage)

    def store(self, storage: Storage) -> None:
        v = self.vectors = replace(self.vectors, s_rows=None, y_rows=None, z_rows=None)
        if storage.pairs:
            dtypes = [jnp.float32 if storage.float32_pairs else x.dtype for x in v.x]
            zeros = tuple(
                jnp.where(False, x, 0).astype(t) for x, t in zip(v.x, dtypes, strict=True)
            )
            v.s_rows = v.y_rows = [zeros] * storage.pairs
            v.z_rows = v.s_rows if storage.operator else None
        if storage.matrices:
            v.matrices = matrices.new_matrices(
                jnp, storage.matrices, jnp.zeros(sum(self._form.part_sizes))
            )

    def _reduced(
        self, factors: Sequence[dict[Any, Factors]], sizes: Sequence[dict[str, Array]]
    ) -> Sums:
        return self._reduce.by_name(factors, sizes)

    def _joined(self, parts: Sequence[Array]) -> Array:
        return jnp.concatenate([part.ravel().astype(float) for part in parts])

    def _cut(self, vector: Array) -> tuple[Array, ...]:
        like = self.vectors.x
        parts = jnp.split(vector, list(itertools.accumulate(x.size for x in like[:-1])))
        return tuple(part.reshape(x.shape) for part, x in zip(parts, like, strict=True))

    def _many_pair_products(self, v: Vectors, c: Changes, rows: Basis) -> Sums | None:
        if len(v.s_rows) <= MAX_FUSED:
            return None
        (plain, weighted), products = map(jnp.stack, rows), self._reduce.between_rows
        sy, sg = products(plain[-2:], jnp.stack(v.s_rows))
        yd = products(plain, c.d[None])[:-2, 0]
        gram = products(plain, weighted)
        return {"sg": sg, "sy": sy, "yd": yd, "gram": gram if v.z is None else mirrored(gram)}

    def _stored(self, array: Array, trial: Trial) -> Array:
        """Stops XLA from recomputing the array inside each sweep."""
        return loops.stored_on_cpu(array, lax.sign(trial.scale))

    def _accepted_after(self, update: Update, *written: Array) -> Flag:
        if self._form.sharded or self._dense_direction is not None:
            return update.accepted
        flag: Flag = loops.after(update.accepted, update.trial.scale < 0, *written)
        return flag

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
