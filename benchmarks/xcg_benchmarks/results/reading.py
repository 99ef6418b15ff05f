"""Reads a results file, also one that a spreadsheet has saved again."""

import typing
from pathlib import Path
from typing import Any

from xcg_benchmarks.errors import UsageError, note
from xcg_benchmarks.results.rows import FORMAT, Row
from xcg_benchmarks.results.text import (
    DELIMITERS,
    Line,
    column_names,
    decimal_mark,
    decoded,
    is_number,
    number,
    split,
)

FORMULA_STARTS = ("=", "+", "-", "@", "'")
REQUIRED = ("problem", "n", "method", "solved")
OURS_ALONE = "format backend machine dtype gtol norm maxiter budget claimed perturbation copy"
TRUTHS = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}
KINDS: dict[str, type] = {
    name: (typing.get_args(hint) or [hint])[0] for name, hint in typing.get_type_hints(Row).items()
}


def is_results(text: str) -> bool:
    """Whether this is a results file, as opposed to a table typed by hand."""
    lines = (cells for mark in DELIMITERS for _, cells in split(text[:20_000], mark))
    return any(
        {"method", "solved"} <= names and not names.isdisjoint(OURS_ALONE.split())
        for names in map(set, map(column_names, lines))
    )


def read_rows(path: Path, may_be_empty: bool = False, text: str | None = None) -> list[Row]:
    """Every row, outdated or not. `text` is the file's, if it has been read already."""
    text = decoded(path) if text is None else text
    header, lines = _table(text, path)
    if lines and not text.endswith(("\n", "\r")) and _is_cut_short(header, lines[-1][1]):
        note(f"{path}, line {lines.pop()[0]} is cut short and is skipped")
    if not lines and not may_be_empty:
        raise UsageError(f"{path} has no rows yet; run xcg bench to fill it")
    floats = [k for k, name in enumerate(header) if KINDS.get(name) is float]
    mark = decimal_mark(cells[k] for _, cells in lines for k in floats if k < len(cells))
    rows = []
    for line_number, cells in lines:
        try:
            rows.append(_row(header, cells, mark))
        except ValueError as error:
            raise UsageError(f"{path}, line {line_number}: {error}") from None
    return rows


def _table(text: str, path: Path) -> tuple[list[str], list[Line]]:
    """The header, wherever it is and whatever separates its names, and the lines after it."""
    nearest: list[str] = []
    for delimiter in DELIMITERS:
        lines = split(text, delimiter)
        for index, (_, cells) in enumerate(lines):
            header = column_names(cells)
            if all(name in header for name in REQUIRED):
                if twice := [name for name in KINDS if header.count(name) > 1]:
                    raise UsageError(f"{path} has two columns named {twice[0]}; remove one")
                return header, [line for line in lines[index + 1 :] if line[1] != cells]
            nearest = max(nearest, [name for name in REQUIRED if name in header], key=len)
    missing = ", ".join(name for name in REQUIRED if name not in nearest)
    raise UsageError(f"{path} has no column for {missing}; is it a file from xcg bench?")


def _is_cut_short(header: list[str], cells: list[str]) -> bool:
    return header[-1] == "format" and (len(cells) < len(header) or not cells[-1])


def _row(header: list[str], cells: list[str], mark: str | None) -> Row:
    if any(cells[len(header) :]) or any(name in KINDS for name in header[len(cells) :]):
        raise ValueError(
            f"{len(cells)} cells under {len(header)} headings; mend or remove the line"
        )
    values = {}
    for name, cell in zip(header, cells, strict=False):
        if name in KINDS and cell:
            values[name] = _value(name, cell, mark)
        elif name in REQUIRED:
            raise ValueError(f"{name} is empty; fill it in or remove the line")
    if values.get("format", FORMAT) > FORMAT:
        raise ValueError(f"format {values['format']} is newer than this xcg reads; upgrade xcg")
    return Row(**values)


def _value(name: str, cell: str, mark: str | None) -> Any:
    kind = KINDS[name]
    if name == "start" and is_number(cell.replace(",", ".")):
        return repr(number(name, cell, mark))
    if kind is str:
        return cell[1:] if cell.startswith("'") and cell[1:].startswith(FORMULA_STARTS) else cell
    if kind is bool and cell.lower() in TRUTHS:
        return TRUTHS[cell.lower()]
    value = number(name, cell, mark, whole=kind is int)
    if kind is bool and value not in (0, 1):
        raise ValueError(f"{name} is {cell!r}; write 1 or 0")
    if kind is int and not (value.is_integer() and value >= 0):
        raise ValueError(f"{name} is {cell!r}; write a whole number")
    if name.endswith("seconds") and not 0 <= value < float("inf"):
        raise ValueError(f"{name} is {cell!r}; write a time, or leave it empty")
    return kind(value)
