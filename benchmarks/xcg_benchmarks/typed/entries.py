"""What one cell of costs says."""

import math
import re

from xcg_benchmarks.results.text import GROUPED, is_number, number
from xcg_benchmarks.typed.vocabulary import FAILURE, parts_of

NUMBERS = re.compile(r"[>\u2265]?=? ?[-+\u2212]?\.?\d[\d.,'\s/()eEdD+\u2212\u00d7^%-]*")


def is_failure(cell: str) -> bool:
    return bool(FAILURE.fullmatch(cell.lower()))


def is_numeric(cell: str) -> bool:
    """Whether it looks like one number or several."""
    return bool(NUMBERS.fullmatch(cell))


def value_in(cell: str) -> float:
    """Roughly, for comparing cells. NaN for anything but one number."""
    try:
        return (
            float(cell)
            if is_number(cell)
            else number("", cell, "." if GROUPED.fullmatch(cell) else None)
        )
    except ValueError:
        return math.nan


def cost_in(name: str, cell: str, mark: str | None = ".", whole: bool = False) -> float | None:
    """None for a failure."""
    if not cell.isdecimal() and is_failure(cell):
        return None
    try:
        cost = number(name, cell, mark, whole)
    except ValueError as error:
        if GROUPED.fullmatch(cell):
            raise ValueError(f"{error}, or use --decimal-mark") from None
        if cell.startswith("="):
            raise ValueError(
                f"{name} is the formula {cell!r:.60}, which is never run; store its value, as a "
                "spreadsheet does on saving"
            ) from None
        if len(parts_of(cell)) > 1 and is_numeric(cell):
            raise ValueError(
                f"{name} is {cell!r:.60}; name its parts in order, as in --measures NI NF"
            ) from None
        raise ValueError(f"{error}, or F for a failure (--failures names other marks)") from None
    if not 0 <= cost < math.inf:
        raise ValueError(f"{name} is {cell!r}; a cost cannot be negative. Write F for a failure")
    return cost
