"""The `bounds` argument, checked and brought into the form of x0."""

import math
import sys
from typing import Any

import numpy as np

from xcg_backends.arrays import Array, Box
from xcg_backends.arrays.array_likes import as_numpy
from xcg_backends.arrays.bound_forms import inward_floats, sides_of
from xcg_backends.arrays.labels import labels_of, refuse_misplaced, refuse_other_orders
from xcg_backends.arrays.layout import Layout, is_library_array, is_traced
from xcg_backends.arrays.structure import branches_beside

EXACT_INTEGERS = 2**53


def checked_bounds(bounds: Any, layout: Layout) -> Box | None:
    """Each side as a list with an array for each of x0's: of its shape, or 0-d for one number."""
    return None if bounds is None else checked_sides(*sides_of(bounds, layout), layout)


def checked_sides(lower: Any, upper: Any, layout: Layout) -> Box | None:
    if lower is None and upper is None:
        return None
    if layout.has_complex:
        raise TypeError(
            "complex numbers have no order, so complex unknowns take no bounds; "
            "make the real and imaginary parts separate real unknowns"
        )
    box = Box([], [])
    sides = _leaves(lower, "lower", layout), _leaves(upper, "upper", layout)
    for index, pair in enumerate(zip(*sides, strict=True)):
        with np.errstate(all="ignore"):
            low, high = _for_leaf(*pair, index, layout)
        box.lower.append(low)
        box.upper.append(high)
    return box


def _leaves(side: Any, name: str, layout: Layout) -> list[Any]:
    """One bound for each array of x0. A bound on a branch holds for every array in it."""
    found: dict[int, Any] = {}

    def spread(skeleton: Any, node: Any) -> None:
        if type(skeleton) is int:
            found[skeleton] = node
            return
        is_whole = node is None or np.isscalar(node) or hasattr(node, "shape")
        is_whole = is_whole or hasattr(node, "__array__")
        for branch, own in branches_beside(skeleton, skeleton if is_whole else node):
            spread(branch, node if is_whole else own)

    try:
        spread(layout.skeleton(), side)
    except ValueError as error:
        raise ValueError(
            f"the {name} bound must be None, a number, or have the structure of x0: {error}"
        ) from None
    return layout.unknowns_in([found[k] for k in sorted(found)])


def _for_leaf(lower: Any, upper: Any, index: int, layout: Layout) -> tuple[Array, Array]:
    shape, bits = layout.shapes[index], layout.xp.finfo(layout.dtypes[index]).bits
    place = "x0" if len(layout.shapes) == 1 else f"array {index} of x0"
    given = _array(lower, True, index, place, layout), _array(upper, False, index, place, layout)
    refuse_other_orders({"the lower bound": labels_of(lower), "the upper bound": labels_of(upper)})
    # Host bounds are checked and rounded on the host, where there is float64 and no tracing.
    on_host = not any(map(is_library_array, given))
    xp, moved = (np, np.asarray) if on_host else (layout.xp, layout.moved_in)
    _refuse_empty(xp, moved(given[0]), moved(given[1]), shape, place)

    near_low, low = map(moved, _rounded(given[0], 1, bits, layout))
    near_high, high = map(moved, _rounded(given[1], -1, bits, layout))
    is_rounded = on_host or any(_bits(side, layout) > bits for side in given)
    is_empty = is_rounded and low > high  # the dtype has no number between the two
    if is_rounded and (is_traced(is_empty) or xp.any(is_empty)):
        low, high = xp.where(is_empty, near_low, low), xp.where(is_empty, near_high, high)
    return _broadcast(low, shape, layout), _broadcast(high, shape, layout)


def _bits(side: Array, layout: Layout) -> int:
    return int((layout.xp if is_library_array(side) else np).finfo(side.dtype).bits)


def _rounded(side: Array, inward: int, bits: int, layout: Layout) -> tuple[Array, Array]:
    """Rounds to so many bits: to the nearest number, and to the nearest one inside the bound.

    The second is never subnormal, since XLA and CUDA would take that for 0.
    """
    xp = layout.xp if is_library_array(side) else np
    dtype = getattr(xp, f"float{bits}")
    near = side if side.dtype == dtype else xp.astype(side, dtype)
    if xp is not np and xp.finfo(side.dtype).bits <= bits:
        return near, near
    fixed = sys.modules["jax"].lax.stop_gradient(near) if is_traced(near) else near
    further = xp.nextafter(fixed, xp.full_like(fixed, inward * math.inf))
    inner = xp.where(inward * xp.astype(fixed, side.dtype) < inward * side, further, fixed)
    tiny = float(xp.finfo(dtype).smallest_normal)
    normal = xp.where(inward * side > 0, xp.full_like(inner, inward * tiny), xp.zeros_like(inner))
    inner = xp.where(abs(inner) < tiny, normal, inner)
    if fixed is not near:  # a derivative by the bound passes through
        inner = inner + xp.where(xp.isfinite(fixed), near - fixed, 0)
    return near, inner


def _array(side: Any, is_lower: bool, index: int, place: str, layout: Layout) -> Array:
    what, shape = f"the {'lower' if is_lower else 'upper'} bound", layout.shapes[index]
    if _holds_arrays(side):
        side = _stacked(side, is_lower, index, place, layout)
    if is_library_array(side):
        array = layout.adopt(side, what)
    else:
        refuse_misplaced(layout.labels[index], labels_of(side), what)
        array = as_numpy(side, what)
        if array.dtype.kind not in "biufcO":
            raise TypeError(f"{what} must hold numbers, not {side!r:.60}")
        is_inexact = array.dtype.kind in "iu" and abs(array).max(initial=0) > EXACT_INTEGERS
        if array.dtype.kind == "O" or is_inexact:
            array = inward_floats(array, is_lower)
    if "complex" in str(array.dtype):
        raise TypeError(f"{what} is complex; bounds must be real")
    if not is_library_array(array):
        array = array if array.dtype.kind == "f" else array.astype(float)
    elif not layout.xp.isdtype(array.dtype, "real floating"):
        array = layout.xp.astype(array, layout.dtypes[index])
    given = tuple(array.shape)
    if len(given) > len(shape) or any(
        a not in (1, b) for a, b in zip(given[::-1], shape[::-1], strict=False)
    ):
        raise ValueError(f"{what} has shape {given}, which does not fit {place}, of shape {shape}")
    return array


def _holds_arrays(side: Any) -> bool:
    is_list = isinstance(side, list | tuple)
    return is_list and any(is_library_array(end) or _holds_arrays(end) for end in side)


def _stacked(ends: Any, is_lower: bool, index: int, place: str, layout: Layout) -> Array:
    """A list that mixes the library's arrays, which may be traced, with numbers and None."""
    if not _holds_arrays(ends):
        array = _array(ends, is_lower, index, place, layout)
        bits = layout.xp.finfo(layout.dtypes[index]).bits
        return layout.moved_in(_rounded(array, 1 if is_lower else -1, bits, layout)[1])
    rows = [_stacked(end, is_lower, index, place, layout) for end in ends]
    return layout.xp.stack(layout.xp.broadcast_arrays(*rows))


def _refuse_empty(xp: Any, low: Array, high: Array, shape: tuple[int, ...], place: str) -> None:
    width = high - low  # NaN where both are the same infinity; a GPU compiles each operation
    if is_traced(width) or not math.prod(width.shape) or float(xp.min(width)) > 0:
        return
    empty = ~(low <= high) | (low == math.inf) | (high == -math.inf)
    if not xp.any(empty):
        return
    flat = [xp.reshape(xp.broadcast_to(array, shape), (-1,)) for array in (empty, low, high)]
    first = int(xp.nonzero(flat[0])[0][0])
    a, b = float(flat[1][first]), float(flat[2][first])
    position = [int(k) for k in np.unravel_index(first, shape)]
    advice = "a finite number must lie between them"
    if math.isnan(a) or math.isnan(b):
        advice = "for no bound, use None or an infinity"
    raise ValueError(
        f"entry {position} of {place} has the lower bound {a} and the upper bound {b}; {advice}"
    )


def _broadcast(side: Array, shape: tuple[int, ...], layout: Layout) -> Array:
    xp, array = layout.xp, layout.moved_in(side)
    return xp.reshape(array, ()) if math.prod(array.shape) == 1 else xp.broadcast_to(array, shape)
