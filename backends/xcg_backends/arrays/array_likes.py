"""Objects that NumPy can convert to an array, such as a pandas Series, if no meaning is lost."""

from collections.abc import Container, Sized
from typing import Any

import numpy as np

from xcg_backends.arrays.structure import is_plain


def type_name(value: Any) -> str:
    package = type(value).__module__.partition(".")[0]
    return f"{package}.{type(value).__name__}".removeprefix("builtins.")


def is_pandas(value: Any) -> bool:
    """Whether this is a Series or a DataFrame, whose labels may mean something."""
    return type(value).__module__.startswith("pandas") and hasattr(value, "axes")


def fixed_leaves(leaves: list[Any], settings: Container[int]) -> dict[int, Any]:
    """The leaves of x0 that are not unknowns, by index. Booleans are, if x0 has no others."""
    fixed = {k for k, leaf in enumerate(leaves) if k in settings or _is_no_number(leaf)}
    masks = {k for k, leaf in enumerate(leaves) if k not in fixed and _is_boolean(leaf)}
    if len(fixed | masks) < len(leaves):
        fixed |= masks
    return {k: leaves[k] for k in sorted(fixed)}


def _is_boolean(leaf: Any) -> bool:
    if type(leaf) in (list, tuple):
        return bool(leaf) and all(map(_is_boolean, leaf))
    return isinstance(leaf, bool) or "bool" in str(getattr(leaf, "dtype", ""))


def _is_no_number(leaf: Any) -> bool:
    """A function, a name, a random key and the like."""
    if hasattr(leaf, "dtype"):
        return str(leaf.dtype).startswith("key<")
    if is_plain(leaf) or hasattr(leaf, "__array__"):
        return False
    return isinstance(leaf, str | bytes) or not isinstance(leaf, Sized)


def refuse_lost_meaning(value: Any, what: str) -> None:
    """Raise if the bare numbers would not say what the object says."""
    kind = type_name(value)
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise TypeError(
            f"{what} is a masked array with masked entries, and xcg cannot honour a mask; "
            "use .filled(value) or .compressed(), or fix unknowns with equal bounds"
        )
    if hasattr(type(value), "unit") or hasattr(type(value), "units"):
        raise TypeError(f"{what} is a {kind} with units, which xcg would lose; pass bare numbers")
    if hasattr(value, "toarray"):
        raise TypeError(f"{what} is a sparse {kind}; convert it with .toarray()")
    for labels in value.axes if is_pandas(value) else ():
        if labels.dtype.kind in "iu" and not labels.is_monotonic_increasing:
            raise ValueError(
                f"{what} is a {kind} whose integer labels are out of order; use .sort_index() "
                "to go by label, or .to_numpy() to go by position"
            )


def as_numpy(value: Any, what: str) -> Any:
    """In this machine's byte order."""
    if type(value) is not np.ndarray:
        refuse_lost_meaning(value, what)
        try:
            value = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{what} is not a rectangular array: {error}") from None
    return value if value.dtype.isnative else value.astype(value.dtype.newbyteorder("="))
