"""Which lines of a table are its headings."""

import itertools
from typing import NamedTuple

from xcg_benchmarks.results.text import Line
from xcg_benchmarks.typed.entries import is_failure, is_numeric
from xcg_benchmarks.typed.vocabulary import (
    measures_in,
    role_of,
)

MAX_TITLE_LINES = 50


class Parts(NamedTuple):
    titles: list[Line]
    header: list[Line]
    body: list[Line]


def parted(lines: list[Line]) -> Parts | None:
    """Splits the lines into headings and data. The headings end where the numbers begin."""
    indent = min((next(k for k, c in enumerate(cells) if c) for _, cells in lines), default=0)
    lines = [(number, cells[indent:]) for number, cells in lines] if indent else lines
    width = max((_fullness(cells) for _, cells in lines[: 2 * MAX_TITLE_LINES]), default=0)
    last = None
    for k, (_, cells) in enumerate(lines[:MAX_TITLE_LINES]):
        filled = [cell for cell in cells[1:] if cell]
        has_costs = any(map(is_numeric, filled)) or all(map(is_failure, filled))
        if filled and not has_costs and (last is None or not _is_run(cells, lines[last][1])):
            last = k
        elif filled and (last is not None or _fullness(cells) >= width or role_of(cells[0])):
            last = k if last is None else last
            break
    if last is None:
        return None
    first = last
    while first > max(last - 2, 0) and _needs_more(lines[first : last + 1], lines[first - 1][1]):
        first -= 1
    return Parts(lines[:first], lines[first : last + 1], lines[last + 1 :])


def _fullness(cells: list[str]) -> int:
    return 1 + sum(map(bool, cells[1:]))  # the corner may be blank


def _is_run(cells: list[str], above: list[str]) -> bool:
    """A line with no number in it may still be a run, such as one that failed."""
    is_named = any(
        cell and role_of(top) == "problem" for cell, top in zip(cells, above, strict=False)
    )
    is_whole_header = is_named and sum(map(bool, above)) >= sum(map(bool, cells))
    return is_whole_header and not any(role_of(cell) or measures_in(cell) for cell in cells)


def _needs_more(header: list[Line], above: list[str]) -> bool:
    stacks = list(itertools.zip_longest(*(cells for _, cells in header), fillvalue=""))
    roles = {role_of(cell) for stack in stacks for cell in stack}
    if "solver" in roles or not any(above[1:]):
        return False
    own = [" ".join(filter(None, stack)) for stack in stacks[1:] if not any(map(role_of, stack))]
    is_unsaid = any(
        role_of(top) and not any(stack) for top, stack in zip(above, stacks, strict=False)
    )
    is_unclear = len(header) == 1 and (len(set(filter(None, own))) < sum(map(bool, own)))
    return is_unsaid or is_unclear or all(map(measures_in, filter(None, own)))
