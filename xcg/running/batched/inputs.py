"""Checks a batch's x0, data and bounds. Missing values in a member fail only that member."""

import math
from typing import Any, NamedTuple

import array_api_compat
import numpy as np

from xcg.call.settings import TRACED_BATCH
from xcg_backends.arrays import Array, Box
from xcg_backends.arrays.array_likes import as_numpy, type_name
from xcg_backends.arrays.bound_forms import sides_of
from xcg_backends.arrays.bounds import checked_sides
from xcg_backends.arrays.labels import labels_of, refuse_misplaced, refuse_other_orders
from xcg_backends.arrays.layout import Layout, Start, is_library_array, is_traced, namespace_of
from xcg_backends.choose import read_x0


class Inputs(NamedTuple):
    members: int  # if there are none, x0 has one to stand for them
    start: Start
    data: tuple[Array, ...]
    box: Box | None

    @property
    def row(self) -> Start:
        """The start of one member, as a flat NumPy vector."""
        size = math.prod(self.start.layout.shapes[0][1:])
        return read_x0(np.zeros(size, f"float{self.start.layout.precision.bits}"))


def checked_inputs(x0: Any, data: Any, bounds: Any, **others: Any) -> Inputs:
    """`others` are further arguments that go by member or by unknown, and may have labels."""
    if is_traced((x0, data, bounds, getattr(bounds, "__dict__", None))):
        raise TypeError(TRACED_BATCH)
    if is_empty := tuple(getattr(x0, "shape", ()))[:1] == (0,):
        x0 = namespace_of(x0).zeros((1, *x0.shape[1:]), dtype=x0.dtype, device=x0.device)
    data = data if isinstance(data, tuple) else (data,)
    named = {"x0": x0, **{f"data[{k}]": item for k, item in enumerate(data)}, "bounds": bounds}
    labels = {name: labels_of(value) for name, value in (named | others).items()}
    refuse_other_orders(labels)
    start = _checked_start(with_nan_for_mask(x0))
    layout, (x0,) = start.layout, start.parts
    members = 0 if is_empty else layout.shapes[0][0]
    arrays = tuple(
        _checked_data(item, f"data[{k}]", members, layout) for k, item in enumerate(data)
    )
    if bounds is None or is_empty:
        return Inputs(members, start, arrays, None)
    row = layout.xp.zeros(x0.shape[1:], dtype=x0.dtype, device=layout.device)
    lower, upper = _sides(bounds, read_x0(row).layout)
    sides = {"the lower bound": labels_of(lower), "the upper bound": labels_of(upper)}
    refuse_other_orders(labels | sides)
    lower, x0 = _without_missing(lower, -math.inf, x0, layout)
    upper, x0 = _without_missing(upper, math.inf, x0, layout)
    return Inputs(members, start._replace(parts=[x0]), arrays, checked_sides(lower, upper, layout))


def with_nan_for_mask(array: Any) -> Any:
    if not np.ma.isMA(array):
        return array
    return np.ma.filled(array if array.dtype.kind in "fc" else array.astype(float), np.nan)


def _checked_start(x0: Any) -> Start:
    layout = (start := read_x0(x0)).layout
    if layout.has_complex:
        raise TypeError("a batch is real; give the real and imaginary parts an axis of their own")
    if not layout.is_one_array:
        raise TypeError(
            f"x0 must be one array with a row for each member, not a {type_name(x0)} of arrays; "
            "stack or join them, or under JAX use jax.vmap on xcg.minimize"
        )
    if not layout.shapes[0]:
        raise ValueError("x0 is one number, but must have a row for each member")
    if layout.is_jax:
        from xcg_backends.jax.staging import is_under_jit

        if is_under_jit():
            raise TypeError(TRACED_BATCH)
    return start


def _checked_data(item: Any, what: str, members: int, layout: Layout) -> Array:
    """An array stays in its own library. Anything else that holds numbers goes into x0's."""
    if isinstance(item, list) and item and all(map(is_library_array, item)):
        item = namespace_of(item[0]).stack(item)
    array = item if is_library_array(item) or np.ma.isMA(item) else as_numpy(item, what)
    if tuple(array.shape[:1]) != (members,):
        raise ValueError(
            f"{what} has shape {tuple(array.shape)}, but x0 has {members} members; data is "
            "a tuple of arrays with a row for each, and what all members share goes in args"
        )
    if is_library_array(array):
        return array.detach() if array_api_compat.is_torch_array(array) else array
    if not (isinstance(item, np.ndarray) or layout.is_jax) and array.dtype.kind in "biufc":
        return layout.moved_in(array)
    return array


def _sides(bounds: Any, row: Layout) -> tuple[Any, Any]:
    """Two items are (lower, upper), as for `curve_fit`, unless they are SciPy's list of tuples."""
    is_two = type(bounds) in (tuple, list) and len(bounds) == 2
    if is_two and (type(bounds) is tuple or all(type(side) is list for side in bounds)):
        return bounds[0], bounds[1]
    return sides_of(bounds, row)


def _without_missing(side: Any, no_bound: float, x0: Array, layout: Layout) -> tuple[Any, Array]:
    """A member whose own bound is NaN or masked starts at NaN, and so ends as NOT_FINITE."""
    shape = tuple(getattr(side, "shape", ()))
    is_by_member = len(shape) == x0.ndim and shape[0] == x0.shape[0] > 1
    if not is_by_member or "object" in str(getattr(side, "dtype", "")):
        return side, x0
    refuse_misplaced(layout.labels[0], labels_of(side), "a bound")
    array = with_nan_for_mask(side)
    array = (layout.adopt if is_library_array(array) else as_numpy)(array, "a bound")
    xp = namespace_of(array)
    is_missing = (array != array) | (array == -no_bound)
    if not xp.any(is_missing):
        return side, x0
    is_lost = layout.moved_in(xp.any(is_missing, axis=tuple(range(1, x0.ndim)), keepdims=True))
    return xp.where(is_missing, no_bound, array), layout.xp.where(is_lost, math.nan, x0)
