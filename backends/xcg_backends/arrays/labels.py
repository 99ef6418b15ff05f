"""The labels of pandas and xarray. xcg goes by position, so it refuses labels that disagree."""

import itertools
from collections.abc import Sequence
from typing import Any

from xcg_backends.arrays.array_likes import is_pandas

Labels = Sequence[Any]  # a pandas Index for each axis


def labels_of(value: Any) -> Labels:
    if is_pandas(value):
        return list(value.axes)
    return list(map(value.get_index, value.dims)) if hasattr(value, "get_index") else ()


def refuse_other_orders(named: dict[str, Labels]) -> None:
    """Raises if any two have an axis with the same labels, but in different orders."""
    for (name, own), (other, theirs) in itertools.combinations(named.items(), 2):
        for axis in theirs:
            if not any(map(axis.equals, own)) and any({*axis} == {*each} for each in own):
                raise _out_of_order(other, name)


def refuse_misplaced(own: Labels, given: Labels, what: str) -> None:
    """Raises if `given`, broadcast against x0, puts a label of x0's anywhere but in its place."""
    if not (own and given):
        return
    refuse_other_orders({"x0": own, what: given})
    for ours, axis in zip(reversed(own), reversed(given), strict=False):
        if axis.dtype.kind not in "iu" and not axis.equals(ours):  # integers may be mere positions
            known = set[Any]().union(*own)
            if any(a != b and b in known for a, b in zip(ours, itertools.cycle(axis))):
                raise _out_of_order(what, "x0")


def _out_of_order(what: str, other: str) -> ValueError:
    return ValueError(
        f"{what} has the labels of {other} in another order; use .loc[...] or .reindex(...) to go "
        "by label, or .to_numpy() to go by position"
    )
