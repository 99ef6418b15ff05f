"""Appends rows to a results file as they finish."""

import csv
import dataclasses
import io
import os
import shutil
import threading
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from xcg_benchmarks.errors import UsageError
from xcg_benchmarks.results.reading import FORMULA_STARTS, read_rows
from xcg_benchmarks.results.rows import FORMAT, Row
from xcg_benchmarks.results.text import is_number


def safe_cell(value: object) -> object:
    if isinstance(value, bool):
        return int(value)
    if isinstance(value, str) and value.startswith(FORMULA_STARTS) and not is_number(value):
        return f"'{value}"  # or a spreadsheet would run it
    return value


def _line(cells: Iterable[object]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(map(safe_cell, cells))
    return text.getvalue().encode()


COLUMNS = [field.name for field in dataclasses.fields(Row)]
HEADER = _line(COLUMNS)
OLDER_COLUMNS = [[*COLUMNS[: COLUMNS.index(last) + 1], "format"] for last in ("message", "command")]
OLDER = {_line(columns): columns for columns in OLDER_COLUMNS}  # formats 1 and 2, by their header


class ResultsFile:
    """`rows` holds what the file has, old and new."""

    def __init__(self, path: Path, overwrite: bool) -> None:
        self.path, self._lock = path, threading.Lock()
        self.rows: list[Row] = []
        if overwrite or not path.exists() or path.stat().st_size == 0:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(HEADER)
            return
        with path.open("rb") as file:
            header = file.readline(len(HEADER))
        if header not in (HEADER, *OLDER):
            raise UsageError(
                f"{path} exists and is not a results file as xcg wrote it, so it cannot be "
                "continued; choose another --out, or pass --overwrite"
            )
        self.rows = read_rows(path, may_be_empty=True)
        _end_last_line(path, header.count(b",") + 1)
        if header in OLDER:
            _widen(path.resolve(), OLDER[header])

    def append(self, row: Row) -> None:
        with self._lock, self.path.open("ab") as file:
            file.write(_line(dataclasses.astuple(row)))
            self.rows.append(row)


def _end_last_line(path: Path, width: int) -> None:
    content = path.read_bytes()
    last = content.rpartition(b"\n")[2]
    cells = next(csv.reader([last.decode(errors="replace")]), [])
    with path.open("ab") as file:
        if len(cells) == width and cells[-1] in map(str, range(1, FORMAT + 1)):
            file.write(b"\n")
        else:
            file.truncate(len(content) - len(last))  # a line that a kill cut short


def _widen(path: Path, columns: list[str]) -> None:
    """Give an older file the new columns. Its rows keep every cell, and their format."""
    blanks, width = [""] * (len(COLUMNS) - len(columns)), len(columns)
    unfinished = path.with_name(f".{path.name}.{os.getpid()}")
    how: dict[str, Any] = {"newline": "", "encoding": "utf-8", "errors": "surrogateescape"}
    try:
        with path.open(**how) as old, unfinished.open("w", **how) as new:
            writer = csv.writer(new, lineterminator="\n")
            for cells in filter(any, csv.reader(old)):
                widened = [*cells[: width - 1], *blanks, *cells[width - 1 :]]
                writer.writerow(COLUMNS if cells == columns else widened)
        shutil.copymode(path, unfinished)
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)
