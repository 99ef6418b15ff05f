"""Why an error is NaN, and how to say so."""

from collections.abc import Callable, Iterator, Mapping
from enum import IntEnum, auto
from typing import Any

import numpy as np

from xcg_backends.arrays import Array
from xcg_backends.arrays.layout import Layout

MAX_LISTED = 12  # names in a list, and sentences for one cause


class Cause(IntEnum):
    """Each belongs to the unknowns concerned. From NOT_FINITE on, no unknown has an error."""

    NONE = 0
    HELD = auto()
    IDLE = auto()
    OUT_OF_RANGE = auto()
    FEW_OBSERVATIONS = auto()
    NOT_FINITE = auto()
    NOT_FINITE_NEARBY = auto()
    UNUSED = auto()
    ROUGH = auto()
    CURVES_DOWN = auto()
    FLAT = auto()
    SLOPE = auto()


SENTENCES = {
    Cause.HELD: "a bound holds {}. Such an unknown has no error, and the others take it as fixed.",
    Cause.IDLE: "while that bound holds, f does not depend on {}. Such an unknown has no error.",
    Cause.OUT_OF_RANGE: "float32 cannot hold the variance of {}, so the covariance has NaN there. "
    "The standard errors stand; for the covariance, change the units or use float64.",
    Cause.FEW_OBSERVATIONS: "there is no estimate of the noise for {}, since f is negative or "
    "the observations do not outnumber the free unknowns.",
    Cause.NOT_FINITE: "x or f is NaN or infinite, so there are no errors for {}.",
    Cause.NOT_FINITE_NEARBY: "f or its gradient is NaN or infinite just beside x, along {}. If f "
    "has a domain, pass it as bounds.",
    Cause.UNUSED: "f does not depend on {}, so x is no strict minimum. Fix such an unknown with "
    "equal bounds.",
    Cause.ROUGH: "no two lengths of step give the same curvature along {}. f may have a kink, "
    "noise or too few digits there, or a minimum that is not quadratic.",
    Cause.CURVES_DOWN: "x is a saddle or a maximum, since f curves down along {}. Move a little "
    "that way, and solve again.",
    Cause.FLAT: "the data do not determine {}: along some direction in these, the curvature is "
    "zero or is lost in rounding. Fix one of them with equal bounds, or use more digits.",
    Cause.SLOPE: "x is on a slope: the minimum lies outside the error bars of {}. Solve on.",
}


def message_of(causes: Array, layout: Layout | None, shape: tuple[int, ...]) -> str:
    """`causes` has a row for each member. A single fit gives its `layout`, and a batch `shape`."""
    if not causes.any():
        return "Every unknown has its error." if len(causes) else "No members."
    name = _names_in(layout) if layout else lambda k: "x" + _index(k, shape, ":")
    lines = []
    for cause in map(Cause, np.unique(causes[causes > 0])):
        rows = np.flatnonzero((causes == cause).any(axis=1))
        kinds, kind_of = np.unique(causes[rows] == cause, axis=0, return_inverse=True)
        if len(kinds) > MAX_LISTED:  # then one sentence names all the unknowns
            kinds, kind_of = np.max(kinds, axis=0, keepdims=True), 0 * kind_of
        for kind, is_concerned in enumerate(kinds):
            text = SENTENCES[cause].format(_listed(np.flatnonzero(is_concerned), name))
            text += " All the errors are NaN." * (cause > Cause.NOT_FINITE)
            if not layout:
                members = rows[kind_of == kind]
                text = f"In member{'s' * (len(members) > 1)} {_listed(members, str)}, {text}"
            lines.append(text if text.startswith(("f", "x")) else text[0].upper() + text[1:])
    return "\n".join(lines)


def _listed(items: Array, name: Callable[[Any], str]) -> str:
    words = list(map(name, items[:MAX_LISTED]))
    *first, last = words + [f"{len(items) - MAX_LISTED:,} more"] * (len(items) > MAX_LISTED)
    return f"{', '.join(first)} and {last}" if first else last


def _index(k: int, shape: tuple[int, ...], *before: str) -> str:
    places = [*before, *map(str, np.unravel_index(k, shape))]
    return f"[{', '.join(places)}]" if places else ""


def _names_in(layout: Layout) -> Callable[[int], str]:
    """From the number of an unknown to a name such as x['peak'][2]."""
    paths, parts = dict(_paths(layout.skeleton(), "x")), []
    leaves = layout.unknowns_in(
        [paths.get(k, f"array {k} of x") for k in range(len(layout.shapes) + len(layout.fixed))]
    )
    for k, (path, is_complex) in enumerate(zip(leaves, layout.complex, strict=True)):
        parts += [(k, path, part) for part in ((".real", ".imag") if is_complex else ("",))]
    starts = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in layout.part_shapes)])

    def name(unknown: int) -> str:
        part = int(np.searchsorted(starts, unknown, side="right")) - 1
        (leaf, path, suffix), entry = parts[part], unknown - starts[part]
        if axes := layout.labels[leaf]:
            places = zip(axes, np.unravel_index(entry, layout.shapes[leaf]), strict=True)
            return f"{path}.loc[{', '.join(repr(axis.tolist()[k]) for axis, k in places)}]{suffix}"
        return f"{path}{_index(entry, layout.shapes[leaf])}{suffix}"

    return name


def _paths(node: Any, path: str) -> Iterator[tuple[int, str]]:
    if type(node) is int:
        yield node, path
    elif isinstance(node, Mapping | list | tuple) and not hasattr(node, "_fields"):
        for key, branch in node.items() if isinstance(node, Mapping) else enumerate(node):
            yield from _paths(branch, f"{path}[{key!r}]")
    else:
        for field in getattr(node, "_fields", None) or getattr(node, "__dataclass_fields__", ()):
            yield from _paths(getattr(node, field, None), f"{path}.{field}")
