"""The forms in which people hold bounds, each read as a lower and an upper side.

A side is None, a number, an array, or a tree like x0 whose branches may be any of those.
"""

import math
import numbers
from collections.abc import Iterable, Mapping, Set
from typing import Any

import numpy as np

from xcg_backends.arrays import Array
from xcg_backends.arrays.array_likes import is_pandas, refuse_lost_meaning, type_name
from xcg_backends.arrays.labels import labels_of, refuse_other_orders
from xcg_backends.arrays.layout import Layout, is_library_array, is_traced
from xcg_backends.arrays.structure import branches_beside

FORMS = (
    "pass bounds=(lower, upper), each None, a number or like x0; a scipy.optimize.Bounds; or one "
    "(low, high) pair for each unknown"
)
SIDE_NAMES = (
    {"lower", "low", "lo", "lb", "l", "min", "minimum", "left", "from"},
    {"upper", "high", "hi", "ub", "u", "max", "maximum", "right", "to"},
)


def sides_of(bounds: Any, layout: Layout) -> tuple[Any, Any]:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub") and not is_pandas(bounds):
        ends = bounds.lb, bounds.ub  # SciPy makes a number an array of one entry
        low, high = (end[0] if getattr(end, "shape", None) == (1,) else end for end in ends)
        return low, high
    refuse_other_orders({"x0": layout.labels[0], "bounds": labels_of(bounds)})
    by_leaf = _pairs_by_leaf(bounds, layout)
    if by_leaf is not None and isinstance(bounds, Mapping):
        return by_leaf
    if (named := _named_sides(bounds)) is not None:
        return (_as_x0(named[0], layout), _as_x0(named[1], layout))
    items = _items(bounds)
    count = items.shape[0] if hasattr(items, "shape") else len(items)
    is_by_unknown = count == layout.size and len(layout.shapes) == 1 and _holds_pairs(items)
    if count == 2 and is_by_unknown and (sole := _sole_reading(items, bounds, layout)) is not None:
        return sole
    if count == 2:
        _refuse_two_readings(bounds, items, layout, is_by_unknown, by_leaf is not None)
        return (items[0, ...], items[1, ...]) if hasattr(items, "shape") else (items[0], items[1])
    if is_by_unknown:
        low, high = sides_of_pairs(items)
        return _as_x0(low, layout), _as_x0(high, layout)
    if by_leaf is None:
        raise ValueError(f"bounds has {count} items, but x0 has {layout.size} unknowns; {FORMS}")
    return by_leaf


def sides_of_pairs(pairs: Any) -> tuple[Any, ...]:
    """From a (low, high) pair for each unknown, where None is no bound."""
    if (named := _named_sides(pairs)) is not None:
        return named
    items = _items(pairs)
    if not _holds_pairs(items):
        raise ValueError("bounds must hold one (low, high) pair for each unknown")
    if hasattr(items, "shape"):
        return items[:, 0], items[:, 1]
    lows, highs = zip(*map(_ends, items), strict=True)
    return tuple(
        list(ends) if is_traced(ends) else inward_floats(ends, ends is lows)
        for ends in (lows, highs)
    )


def inward_floats(ends: Any, is_lower: bool) -> Array:
    """Numbers of any kind in float64, none of them rounded outwards. None is no bound."""
    outward = -math.inf if is_lower else math.inf

    def convert(end: Any) -> float:
        end = end.item() if hasattr(end, "item") else end
        if end is None or type(end) is float:
            return outward if end is None else end
        if isinstance(end, complex):
            raise TypeError("a bound is complex; bounds must be real")
        if not isinstance(end, numbers.Number):
            raise TypeError(f"a bound must hold numbers or None, not {end!r:.60}")
        number: Any = end
        try:
            near = float(number)
        except OverflowError:
            near = math.inf if number > 0 else -math.inf
        is_outside = math.isfinite(near) and (near < number if is_lower else near > number)
        return math.nextafter(near, -outward) if is_outside else near

    given = np.array(ends, object)
    return np.array([convert(end) for end in given.flat], float).reshape(given.shape)


def _as_x0(side: Any, layout: Layout) -> Any:
    """A side with an entry for each unknown, in a row, takes the shape of x0."""
    if type(side) is list and is_traced(side) and len(layout.shapes) == 1:
        return np.fromiter(side, object, len(side)).reshape(layout.shapes[0]).tolist()
    is_row = getattr(side, "shape", None) == (layout.size,) and len(layout.shapes) == 1
    if not is_row or side.shape == layout.shapes[0]:
        return side
    return (layout.xp if is_library_array(side) else np).reshape(side, layout.shapes[0])


def _named_sides(bounds: Any) -> tuple[Any, Any] | None:
    """From columns, rows, keys or fields with names such as lower and upper, in any order."""
    tables = [bounds]
    if is_pandas(bounds) and bounds.ndim == 2:
        tables.append(bounds.T)
    elif hasattr(bounds, "_asdict"):
        tables = [bounds._asdict()]
    for table in tables:
        fields = getattr(getattr(table, "dtype", None), "names", None)
        names = list(fields or (table.keys() if hasattr(table, "keys") else ()))
        words = [
            str(name).lower().removesuffix("s").removesuffix("bound").strip("_ ") for name in names
        ]
        found = [[k for k, word in enumerate(words) if word in side] for side in SIDE_NAMES]
        if list(map(len, found)) == [1, 1] and (len(names) == 2 or not isinstance(table, Mapping)):
            return table[names[found[0][0]]], table[names[found[1][0]]]
    return None


def _items(bounds: Any) -> Any:
    """A list, or an array that has rows."""
    if isinstance(bounds, list | tuple) or (is_library_array(bounds) and bounds.ndim):
        return bounds
    has_order = isinstance(bounds, Iterable) and not isinstance(bounds, str | bytes | Mapping | Set)
    if not has_order or getattr(bounds, "ndim", 1) == 0:
        raise TypeError(f"bounds cannot be a {type_name(bounds)} of this form; {FORMS}")
    refuse_lost_meaning(bounds, "bounds")
    if not hasattr(bounds, "__array__"):
        return list(bounds)
    array = np.asarray(bounds)
    return array if array.dtype.kind in "biuf" else array.tolist()


def _is_end(end: Any) -> bool:
    return end is None or getattr(end, "shape", None) in ((), (1,)) or np.isscalar(end)


def _ends(pair: Any) -> tuple[Any, Any] | None:
    """The two ends, if this is a pair of plain numbers."""
    if hasattr(pair, "left") and hasattr(pair, "right"):  # an interval of pandas
        ends = pair.left, pair.right
    elif (named := _named_sides(pair)) is not None:
        ends = named
    elif getattr(pair, "shape", None) == (2,) or (
        isinstance(pair, list | tuple) and len(pair) == 2
    ):
        refuse_lost_meaning(pair, "a pair of bounds")
        ends = tuple(pair) if not is_library_array(pair) else (pair[0], pair[1])
    else:
        return None
    return ends if _is_end(ends[0]) and _is_end(ends[1]) else None


def _holds_pairs(items: Any) -> bool:
    if hasattr(items, "shape"):
        return len(items.shape) == 2 and items.shape[1] == 2
    return all(_ends(item) is not None for item in items)


def _pairs_by_leaf(bounds: Any, layout: Layout) -> tuple[Any, Any] | None:
    """The two sides, if `bounds` is a tree like x0 with None or a pair for each array."""

    def side(skeleton: Any, node: Any, k: int) -> Any:
        if node is None:
            return None
        if (ends := _ends(node)) is not None and skeleton is not root:
            return ends[k]
        if type(skeleton) is int and isinstance(node, list | tuple) and len(node) == 2:
            return node[k]
        branches = [side(*pair, k) for pair in branches_beside(skeleton, node)]
        return (
            dict(zip(skeleton, branches, strict=True)) if isinstance(skeleton, dict) else branches
        )

    if type(root := layout.skeleton()) is int:
        return None
    try:
        return side(root, bounds, 0), side(root, bounds, 1)
    except ValueError:
        return None


def _sole_reading(items: Any, bounds: Any, layout: Layout) -> tuple[Any, Any] | None:
    """Two arrays for two unknowns may be the sides or the pairs. None unless just one is valid."""
    if type(bounds) is not list or not all(type(item) is np.ndarray for item in items):
        return None
    table = np.array(items)
    if table.dtype.kind not in "iuf":
        return None
    valid = [t for t in (table, table.T) if (t[0] <= t[1]).all()]
    if len(valid) == 1 or (table == table.T).all():
        lower, upper = (valid or [table])[0]
        return _as_x0(lower, layout), _as_x0(upper, layout)
    return None


def _refuse_two_readings(
    bounds: Any, items: Any, layout: Layout, is_by_unknown: bool, is_by_leaf: bool
) -> None:
    """Raises if two items could be (lower, upper), or could be two (low, high) pairs."""
    if not _holds_pairs(items) or hasattr(bounds, "_fields"):
        return
    is_table = hasattr(items, "shape")
    is_plain = is_table or not any(hasattr(item, "shape") for item in items)
    # A tuple is taken as (lower, upper), unless something else suggests pairs.
    is_tuple = isinstance(bounds, tuple)
    if is_by_unknown and (is_plain or not is_tuple):
        owner = "unknown"
    elif (
        is_by_leaf
        and is_plain
        and not (is_tuple and {*map(type, items)} == {list} == {type(layout.skeleton())})
    ):
        owner = "array of x0"
    elif is_plain and not (is_tuple or is_table) and all(s[-1:] == (2,) for s in layout.shapes):
        owner = "column"
    else:
        return
    raise ValueError(
        f"these two plain pairs could be (lower, upper), or one (low, high) for each {owner}; pass "
        "bounds=(lower, upper) as a tuple, with an array for each array of x0"
    )
