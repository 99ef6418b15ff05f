"""The vectors that a solve stores, and the interface through which the host reaches them."""

from collections.abc import Callable
from typing import Any, Protocol, Self

from xcg_backends.arrays import Array, Box
from xcg_backends.arrays.host import HostAdapter
from xcg_backends.scalars.records import map_leaves, record, replace, restore_fields
from xcg_backends.sweeps import Storage
from xcg_backends.sweeps.matrices import Matrices

Operator = Callable[[Array], Array]  # it may change its argument, and reuse its answer's memory
DOUBLE_DIAGONAL_UP_TO = 9_999  # unknowns; beyond, the diagonal is stored in float32
ROWS = ("s_rows", "y_rows", "z_rows")


@record
class Vectors:
    """Gradients are stored unscaled and unmasked."""

    x: Array
    gradient: Array
    d: Array
    step: Any = None  # of the next trial, on the host
    bound_margin: Any = 0.0  # how far the trials keep inside the bounds
    trial: Array = None  # x + step d itself, under JAX and in a batch
    best_x: Array = None
    best_gradient: Array = None
    s_rows: Array = None  # a list, with the oldest first
    y_rows: Array = None
    diagonal: Array = None  # D
    diagonal_weight: Array = None  # how much data each entry of D rests on
    z: Array = None  # with an operator M: M p, which is scaled and masked
    z_rows: Array = None  # M Y
    matrices: Matrices | None = None

    def __setstate__(self, state: Any) -> None:
        """Old pickles of `hess_inv` hold one of these."""
        restore_fields(self, state)


def with_room(v: Vectors, storage: Storage, size: int, filled: Callable[..., Array]) -> Vectors:
    """The same point and metric, with rows of zeros. `filled(value, in_float32)` makes a vector."""
    rows = [filled(0.0, storage.float32_pairs)] * storage.pairs if storage.pairs else None
    new = replace(v, s_rows=rows, y_rows=rows, z_rows=rows if storage.operator else None)
    if storage.diagonal and v.diagonal is None:
        new.diagonal = new.diagonal_weight = filled(1.0, size > DOUBLE_DIAGONAL_UP_TO)
    return new


def map_arrays(function: Callable[[Array], Array], v: Vectors) -> Vectors:
    """It leaves the scalars as they are."""
    return map_leaves(lambda leaf: function(leaf) if getattr(leaf, "ndim", 0) else leaf, v)


class HostSweeps(Protocol):
    """What the host calls directly. The methods of `Sweeps` are called only by the loop."""

    adapter: HostAdapter
    box: Box | None
    storage: Storage
    operator: Operator | None  # if the storage has room for one

    @property
    def name(self) -> str: ...

    def trial_point(self) -> Array:
        """x + step d, clipped to the box, in memory that the caller may keep or change."""

    def receive(self, value: Array, gradient: Array) -> None:
        """f and g at the trial, for the next pass. The gradient stays the caller's."""

    def point(self, at_best: bool, is_last: bool = False) -> tuple[Array, Array]:
        """Copies of x and its gradient. `is_last` frees the sweeps' memory first, for good."""

    def contents(self) -> Vectors:
        """Views, which the next sweep may overwrite."""

    def with_storage(self, storage: Storage) -> Self:
        """Sweeps to take the place of these, without their stored pairs.

        The metric and the type of the pairs must stay. `choose.switched_sweeps` can change those.
        """

    def with_contents(self, new: Vectors) -> Self:
        """Sweeps to take the place of these, with copies of `new`. Old rows may be missing."""

    def release(self) -> None:
        """Let go of threads and of the user's gradients, until the next sweep."""
