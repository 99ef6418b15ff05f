"""The rows of one or more files, whoever wrote them."""

import csv
import io
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from xcg_benchmarks.errors import UsageError
from xcg_benchmarks.results.costs import GOAL, MEASURES
from xcg_benchmarks.results.reading import is_results, read_rows
from xcg_benchmarks.results.rows import ITSELF, Row, current
from xcg_benchmarks.results.text import ZIP, content_of, decoded
from xcg_benchmarks.typed import finding
from xcg_benchmarks.typed.cells import Grid, workbook
from xcg_benchmarks.typed.hints import Hints
from xcg_benchmarks.typed.reading import Reading, read_typed


class Loaded(NamedTuple):
    rows: list[Row]  # that still hold
    by: str
    warnings: list[str]
    readings: list[Reading]  # of the typed tables


def _opened(path: Path, hints: Hints) -> str | Grid:
    """The text of a results file, or the cells of any other table."""
    if not (content := content_of(path)).startswith(ZIP):
        text = decoded(path, content)
        return (
            text
            if is_results(text)
            else finding.chosen(finding.tables_in(text, path, hints.sheet), hints.sheet, path)
        )
    grid, resaved = finding.chosen(workbook.sheets(content, path), hints.sheet, path), io.StringIO()
    csv.writer(resaved).writerows(cells for _, cells in grid.lines)
    return resaved.getvalue() if is_results(resaved.getvalue()) else grid


def load(paths: Sequence[Path], by: str | None, hints: Hints) -> Loaded:
    own: list[Row] = []
    readings: list[Reading] = []
    warnings = []
    texts = {path: _opened(path, hints) for path in paths}
    for path, text in texts.items():
        if isinstance(text, str):
            by, rows = by or "evaluations", read_rows(path, text=text)
            if by not in MEASURES:
                raise UsageError(f"{path} has no {by}; choose from {', '.join(MEASURES)}")
            own += (fresh := current(rows))
            if outdated := len(rows) - len(fresh):
                warnings.append(
                    f"{outdated} rows of {path} are outdated by later ones, and left out"
                )
    stems = [path.stem for path in texts]
    for path, grid in texts.items():
        if isinstance(grid, Grid):  # of several files, each may be one method's
            name = path.stem if stems.count(path.stem) == 1 else path.resolve().parent.name
            readings.append(
                read_typed(grid, path, by, replace(hints, method=name * (len(stems) > 1)))
            )
            by = readings[-1].by
    typed = [row for reading in readings for row in reading.rows]
    if own and typed:  # a typed table does not say how it was run
        place = {name: getattr(own[0], name) for name in (*GOAL, "backend", "machine")}
        typed = [replace(row, **place) for row in typed]
    assert by is not None
    return Loaded(own + typed, by, warnings + differences_in_code(own), readings)


def differences_in_code(rows: list[Row]) -> list[str]:
    digests: dict[tuple[str, str], set[str]] = {}
    for row in rows:
        for name, digest in ({ITSELF: ""} | row.digests()).items():
            digests.setdefault((name, row.machine if name == ITSELF else ""), set()).add(digest)
    changed = dict.fromkeys(name for (name, _), seen in digests.items() if len(seen) > 1)
    return [
        f"these rows come from different versions of {name}; run bench again" for name in changed
    ]
