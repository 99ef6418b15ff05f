"""Which container a file is, and which of its tables is meant."""

import unicodedata
from pathlib import Path

from xcg_benchmarks.errors import UsageError
from xcg_benchmarks.typed.cells import Grid, latex
from xcg_benchmarks.typed.cells.aligned import aligned
from xcg_benchmarks.typed.cells.delimited import NAMES, delimited, markdown_tables
from xcg_benchmarks.typed.cells.perprof import perprof
from xcg_benchmarks.typed.entries import is_failure, is_numeric
from xcg_benchmarks.typed.headings import parted
from xcg_benchmarks.typed.vocabulary import role_of
from xcg_benchmarks.typed.words import by_words

SAMPLE = 100_000  # letters, by which the container is told
MAX_TYPED_MEGABYTES, MAX_LINES = 20, 1_100_000  # such a table takes up to 4 GB


def tables_in(text: str, path: Path, sheet: str | int | None) -> list[Grid]:
    if len(text) > MAX_TYPED_MEGABYTES * 10**6 or max(map(text.count, "\r\n")) > MAX_LINES:
        raise UsageError(
            f"{path} is too large: the limit for a table is {MAX_TYPED_MEGABYTES} MB and "
            f"{MAX_LINES:,} lines; leave out the measures that you do not need"
        )
    text = unicodedata.normalize("NFC", text)
    if grid := perprof(text, path.stem):
        return [grid]
    if latex.is_latex(text):
        return latex.tabulars(text)
    grids = markdown_tables(text)
    if len(grids) > 1 and (sheet is not None or len({tuple(g.lines[0][1]) for g in grids}) > 1):
        return grids  # or else they are the pages of one table
    sample = text[:SAMPLE]
    delimiter = max(NAMES, key=lambda mark: _plausibility(delimited(sample, mark)))
    by_mark, by_place, by_word = map(
        _plausibility, (delimited(sample, delimiter), aligned(sample), by_words(sample))
    )
    # Spaces also stand within cells, so a reading by them must be clearly the better.
    if by_mark[0] and 1.5 * by_mark[1] >= max(by_place[1], by_word[1]):
        return [delimited(text, delimiter)]
    is_aligned = by_place[0] >= by_word[0] and 1.5 * by_place[1] >= by_word[1]
    return [aligned(text) if is_aligned else by_words(text)]


def _plausibility(grid: Grid) -> tuple[int, int, int]:
    """Ranks a reading: by its known headings, the costs under them, and the number of headings."""
    if (parts := parted(grid.lines)) is None:
        return 0, 0, 0
    headings = [cell for _, cells in parts.header for cell in cells if cell]
    width = max(len(cells) for _, cells in parts.header)
    cells = (cell for _, line in parts.body for cell in line[1:width] if cell)
    costs = sum(is_failure(cell) or (is_numeric(cell) and " " not in cell) for cell in cells)
    return 1 + any(map(role_of, headings)), costs, len(headings)


def chosen(grids: list[Grid], sheet: str | int | None, path: Path) -> Grid:
    tables = [grid for grid in grids if _plausibility(grid._replace(lines=grid.lines[:200]))[1]]
    tables = tables or [grid for grid in grids if parted(grid.lines)]
    if not tables:
        raise UsageError(
            f"{path} is not a table; give it a line of headings, with commas, semicolons, tabs, "
            "bars or spaces between the columns"
        )
    names = [grid.name for grid in tables]
    names = [name if name and names.count(name) == 1 else str(k) for k, name in enumerate(names, 1)]
    if sheet is None and len(tables) == 1:
        return tables[0]
    for choices in (names, [str(k) for k in range(1, len(tables) + 1)]):
        if str(sheet) in choices:
            return tables[choices.index(str(sheet))]
    has = f"{len(tables)} tables" if sheet is None else f"no table {sheet}"
    raise UsageError(f"{path} has {has}; choose with --sheet, from {', '.join(names)}")
