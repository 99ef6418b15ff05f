"""Cells that spaces keep in columns."""

import bisect
import re
import statistics

from xcg_benchmarks.results.text import Line
from xcg_benchmarks.typed.cells import Grid
from xcg_benchmarks.typed.cells.delimited import is_rule, plain

CELL = re.compile(r"\S+(?: \S+)*")
WORD = re.compile(r"(?:[^\s(]|\([^()]{0,200}\)|\()+")  # a point such as (1, 2) is one word
Span = tuple[int, int]


def text_lines(text: str) -> list[tuple[int, str]]:
    numbered = enumerate(
        text.replace("\xa0", " ").replace("\t", " \t").expandtabs().splitlines(), 1
    )
    return [
        (number, line)
        for number, line in numbered
        if line.strip() and not is_rule(line) and not line.startswith(("# ", "```"))
    ]


def aligned(text: str) -> Grid:
    """Two spaces or more part two cells. A line with fewer cells is placed by where they stand."""
    found = [(number, line, list(CELL.finditer(line))) for number, line in text_lines(text)]
    counts = [len(cells) for _, line, cells in found if len(cells) > 1 and re.search(r"\d", line)]
    if not counts:
        return Grid("", [])
    usual = statistics.median_high(counts)
    width = max(count for count in counts if count <= usual + 3)
    full = [cells for _, line, cells in found if len(cells) == width and re.search(r"\d", line)]
    columns = [
        (min(cell.start() for cell in column), max(cell.end() for cell in column))
        for column in zip(*full, strict=True)
    ]
    lines: list[Line] = []
    for number, line, cells in found:
        texts = [plain(cell[0]) for cell in cells]
        if len(cells) < width:
            is_heading = not re.search(r"(?<!\S)[\d>]", line)
            placed = _placed(cells, columns, is_heading) if len(cells) > 1 else None
            texts = placed or _placed(list(WORD.finditer(line)), columns, None) or texts
        lines.append((number, texts))
    return Grid("text aligned by spaces", lines)


def _placed(
    cells: list[re.Match[str]], columns: list[Span], is_heading: bool | None
) -> list[str] | None:
    """Puts each cell under its column, or returns None if that is in doubt.

    A heading may lie over several columns, or between two. If `is_heading` is None, the cells are
    single words, and several may share the first column.
    """
    starts, ends = zip(*columns, strict=True)
    if (
        any(end > start for end, start in zip(ends, starts[1:], strict=False))
        and is_heading is not None
    ):
        return None
    texts, last = [""] * len(columns), -1
    for cell in cells:
        first, beyond = (
            bisect.bisect_right(ends, cell.start()),
            bisect.bisect_left(starts, cell.end()),
        )
        if is_heading and beyond - first != 1:
            middle = cell.start() + cell.end()
            near = range(max(first - 1, last + 1), min(beyond + 1, len(columns)))
            first = min(near, key=lambda k: abs(sum(columns[k]) - middle), default=-1)
        elif beyond - first != 1:
            return None
        if first < last or (first == last and (is_heading is not None or first > 1)) or first < 0:
            return None
        texts[first], last = f"{texts[first]} {plain(cell[0])}".strip(), first
    return texts if is_heading is not None or all(texts) else None
