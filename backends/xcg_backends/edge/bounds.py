"""The `bounds` argument, checked and brought into the form of x0."""

import math
from typing import Any

import numpy as np

from xcg_backends.edge import Array, Box
from xcg_backends.edge.layout import Layout, is_library_array, is_traced
from xcg_backends.edge.look_alikes import as_numpy, type_name
from xcg_backends.edge.structure import is_plain

FORMS = (
    "pass bounds=(lower, upper), each None, a number or like x0; a scipy.optimize.Bounds; or one "
    "(low, high) pair for each unknown"
)


def checked_bounds(bounds: Any, layout: Layout) -> Box | None:
    """Each side as a list with an array for each of x0's: of its shape, or 0-d for one number."""
    if bounds is None:
        return None
    lower, upper = _sides(bounds, layout)
    if lower is None and upper is None:
        return None
    if any(layout.complex):
        raise TypeError(
            "complex numbers have no order, so complex unknowns take no bounds; "
            "make the real and imaginary parts separate real unknowns"
        )
    box = Box([], [])
    sides = _leaves(lower, "lower", layout), _leaves(upper, "upper", layout)
    for index, pair in enumerate(zip(*sides, strict=True)):
        low, high = _for_leaf(*pair, index, layout)
        box.lower.append(low)
        box.upper.append(high)
    return box


def _is_pair(item: Any) -> bool:
    return (
        isinstance(item, list | tuple)
        and len(item) == 2
        and all(
            end is None or getattr(end, "shape", None) in ((), (1,)) or np.isscalar(end)
            for end in item
        )
    )


def _sides(bounds: Any, layout: Layout) -> tuple[Any, Any]:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        ends = bounds.lb, bounds.ub  # SciPy makes a number an array of one entry
        low, high = (end[0] if np.shape(end) == (1,) else end for end in ends)
        return low, high
    is_table = getattr(bounds, "shape", None) == (layout.size, 2)
    if not (isinstance(bounds, list | tuple) or len(getattr(bounds, "shape", ())) > 0):
        raise TypeError(f"bounds cannot be a {type_name(bounds)}; {FORMS}")
    count = len(bounds) if isinstance(bounds, list | tuple) else bounds.shape[0]
    are_pairs = is_table or (isinstance(bounds, list | tuple) and all(map(_is_pair, bounds)))
    if are_pairs and count == layout.size and len(layout.shapes) == 1:
        if count == 2:
            raise ValueError(
                "with two unknowns, two plain pairs could be (lower, upper) or one (low, high) "
                "for each unknown; pass bounds=(lower, upper) as two arrays, or "
                "scipy.optimize.Bounds(lower, upper)"
            )
        if is_table and is_library_array(bounds):
            low, high = (layout.xp.reshape(bounds[:, k], layout.shapes[0]) for k in (0, 1))
        else:
            low, high = (np.reshape(side, layout.shapes[0]) for side in sides_of_pairs(bounds))
        return low, high
    if count != 2:
        raise ValueError(f"bounds has {count} items, but x0 has {layout.size} unknowns; {FORMS}")
    return bounds[0], bounds[1]


def sides_of_pairs(pairs: Any) -> tuple[Array, Array]:
    """SciPy's form, in which None is no bound."""
    low, high = (
        np.array(
            [missing if pair[k] is None else np.asarray(pair[k]).item() for pair in pairs], float
        )
        for k, missing in enumerate((-math.inf, math.inf))
    )
    return low, high


def _leaves(side: Any, name: str, layout: Layout) -> list[Any]:
    is_one_array = hasattr(side, "shape") or hasattr(side, "__array__")
    if side is None or np.isscalar(side) or is_one_array:
        return [side] * len(layout.shapes)
    try:
        return layout.unknowns_in(layout.structure.flatten_up_to(side))
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"the {name} bound must be None, a number, or have the structure of x0: {error}"
        ) from None


def _for_leaf(lower: Any, upper: Any, index: int, layout: Layout) -> tuple[Array, Array]:
    shape, dtype = layout.shapes[index], layout.dtypes[index]
    place = "x0" if len(layout.shapes) == 1 else f"array {index} of x0"
    low = _array(lower, -math.inf, "the lower bound", shape, place, layout)
    high = _array(upper, math.inf, "the upper bound", shape, place, layout)
    # Host bounds are checked and rounded on the host, where there is float64 and no tracing.
    on_host = not (is_library_array(low) or is_library_array(high))
    xp = np if on_host else layout.xp
    if on_host:
        dtype = np.dtype(f"float{layout.xp.finfo(dtype).bits}")
    else:
        low, high = (layout.moved_in(side) for side in (low, high))
    _refuse_empty(xp, low, high, shape, place)

    # Rounded inwards, unless the dtype has no number between the two.
    near_low, near_high = xp.astype(low, dtype), xp.astype(high, dtype)
    if near_low.dtype != low.dtype or near_high.dtype != high.dtype:
        up = xp.full_like(near_low, math.inf)
        down = xp.full_like(near_high, -math.inf)
        inner_low = xp.where(near_low < low, xp.nextafter(near_low, up), near_low)
        inner_high = xp.where(near_high > high, xp.nextafter(near_high, down), near_high)
        is_empty = inner_low > inner_high
        if is_traced(is_empty) or xp.any(is_empty):
            inner_low = xp.where(is_empty, near_low, inner_low)
            inner_high = xp.where(is_empty, near_high, inner_high)
        near_low, near_high = inner_low, inner_high
    low, high = (layout.moved_in(side) for side in (near_low, near_high))
    return _broadcast(low, shape, layout), _broadcast(high, shape, layout)


def _array(
    side: Any, missing: float, what: str, shape: tuple[int, ...], place: str, layout: Layout
) -> Array:
    if isinstance(side, list | tuple) and not is_plain(side):
        side = [missing if end is None else end for end in side]
        side = side if is_plain(side) else layout.xp.asarray(side)
    if is_library_array(side):
        array = layout.adopt(side, what)
        if not layout.xp.isdtype(array.dtype, ("real floating", "complex floating")):
            array = layout.xp.astype(array, layout.dtypes[0])
    else:
        array = as_numpy(missing if side is None else side, what)
        if array.dtype.kind not in "biufc":
            raise TypeError(f"{what} must hold numbers, not {side!r:.60}")
        array = array.astype(float) if array.dtype.kind in "biu" else array
    if "complex" in str(array.dtype):
        raise TypeError(f"{what} is complex; bounds must be real")
    given = tuple(array.shape)
    if len(given) > len(shape) or any(
        a not in (1, b) for a, b in zip(given[::-1], shape[::-1], strict=False)
    ):
        raise ValueError(f"{what} has shape {given}, which does not fit {place}, of shape {shape}")
    return array


def _refuse_empty(xp: Any, low: Array, high: Array, shape: tuple[int, ...], place: str) -> None:
    empty = ~(low <= high) | (low == math.inf) | (high == -math.inf)
    if is_traced(empty) or not xp.any(empty):
        return
    flat = [xp.reshape(xp.broadcast_to(array, shape), (-1,)) for array in (empty, low, high)]
    first = int(xp.nonzero(flat[0])[0][0])
    a, b = float(flat[1][first]), float(flat[2][first])
    position = [int(k) for k in np.unravel_index(first, shape)]
    advice = (
        "for no bound, use None or an infinity"
        if math.isnan(a) or math.isnan(b)
        else ("a finite number must lie between them")
    )
    raise ValueError(
        f"entry {position} of {place} has the lower bound {a} and the upper bound {b}; {advice}"
    )


def _broadcast(array: Array, shape: tuple[int, ...], layout: Layout) -> Array:
    xp = layout.xp
    return xp.reshape(array, ()) if math.prod(array.shape) == 1 else xp.broadcast_to(array, shape)
