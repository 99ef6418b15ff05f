"""The sweeps under JAX, where a vector is a tuple of real arrays."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from xcg_backends.arrays import Array, Box
from xcg_backends.jax import loops, reductions
from xcg_backends.jax.coordinates import JaxCoordinates
from xcg_backends.scalars import Flag, Scalar
from xcg_backends.scalars.precision import Precision
from xcg_backends.sweeps import Storage, Trial, Update
from xcg_backends.sweeps.formulas import Formulas, Terms
from xcg_backends.sweeps.measures import Sums
from xcg_backends.sweeps.selecting import SelectingSweeps
from xcg_backends.sweeps.vectors import Operator, Vectors

MAX_FUSED_PAIRS = 9  # up to this many, their products join the one reduction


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

    def reduced(self, name: str, array: Array) -> Any:
        reduce = getattr(reductions.nan_as_inf(array).astype(float), name)
        return reduce(initial=jnp.inf if name == "min" else 0)


class JaxSweeps(SelectingSweeps):
    def __init__(
        self, form: VectorLayout, vectors: Vectors, box: Box | None, operator: Operator | None
    ) -> None:
        formulas: list[Formulas] = [JaxFormulas(jnp, x.dtype, form.precision) for x in vectors.x]
        super().__init__(formulas, vectors, box, form.order, operator)
        self._form, self._coordinates = form, JaxCoordinates(vectors.x, form.precision)

    def start(self, storage: Storage) -> None:
        super().start(storage)
        if self._box is not None:  # traced bounds could not be checked
            x = (jnp.where(box.lower <= box.upper, v.x, jnp.nan) for _, v, box in self._parts())
            self.vectors.x = self.vectors.trial = tuple(x)

    def _reduced(self, terms: Sequence[Terms]) -> Sums:
        return reductions.totals(terms, self._form.sharded)

    def _filled(self, value: float, in_float32: bool = False) -> tuple[Array, ...]:
        """`full_like` loses the sharding in some versions of JAX."""
        parts = (jnp.where(False, x, value) for x in self.vectors.x)
        return tuple(part.astype(jnp.float32) if in_float32 else part for part in parts)

    def _joined(self, parts: Sequence[Array]) -> Array:
        return self._coordinates.to_coordinates(parts)

    def _cut(self, vector: Array) -> Array:
        return self._coordinates.from_coordinates(vector)

    def _between_rows(self) -> Callable[[Array, Array], Array] | None:
        are_many = len(self.vectors.s_rows or ()) > MAX_FUSED_PAIRS
        return partial(reductions.between_rows, sharded=self._form.sharded) if are_many else None

    def _stored(self, array: Array, trial: Trial) -> Array:
        """Stops XLA from recomputing the array inside each sweep."""
        return loops.stored_on_cpu(array, lax.sign(trial.scale))

    def _accepted_after(self, update: Update, *written: Array) -> Flag:
        if self._form.sharded or self._dense_direction is not None:
            return update.accepted
        flag: Flag = loops.after(update.accepted, update.trial.scale < 0, *written)
        return flag

    def _moduli(self, parts: list[Array]) -> list[Array]:
        if len(parts) < len(lengths := self._form.part_sizes):  # they lie end to end
            parts = jnp.split(parts[0], list(itertools.accumulate(lengths[:-1])))
        remaining = iter(parts)
        return [
            jnp.hypot(next(remaining), next(remaining)) if is_complex else abs(next(remaining))
            for is_complex in self._form.complex_leaves
        ]
