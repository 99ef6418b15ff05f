"""Appends rows to a results file as they finish."""

import contextlib
import csv
import dataclasses
import io
import os
import shutil
import threading
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from xcg.running.saving.atomic_write import with_retries
from xcg_benchmarks.errors import UsageError, note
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
    """`rows` holds what the file has, old and new.

    On Windows a spreadsheet locks the file. New rows then wait in a second file beside it.
    """

    def __init__(self, path: Path, overwrite: bool) -> None:
        self.path, self._lock, self._ending = path, threading.Lock(), b"\n"
        self._waiting = path.with_name(f"{path.name}.pending")
        self.rows: list[Row] = []
        if overwrite or not path.exists() or path.stat().st_size == 0:
            path.parent.mkdir(parents=True, exist_ok=True)
            with_retries(lambda: path.write_bytes(HEADER))
        else:
            self._continue()
        if overwrite:
            self._waiting.unlink(missing_ok=True)
        elif self._waiting.exists():
            _end_last_line(self._waiting, len(COLUMNS))
            self.rows += read_rows(self._waiting, may_be_empty=True)

    def _continue(self) -> None:
        with self.path.open("rb") as file:
            header = file.readline(len(HEADER) + 1)
        if header.endswith(b"\r\n"):  # as Git for Windows leaves it
            header, self._ending = header[:-2] + b"\n", b"\r\n"
        if header not in (HEADER, *OLDER):
            raise UsageError(
                f"{self.path} exists and is not a results file as xcg wrote it, so it cannot be "
                "continued; choose another --out, or pass --overwrite"
            )
        self.rows = read_rows(self.path, may_be_empty=True)
        _end_last_line(self.path, header.count(b",") + 1, self._ending)
        if header in OLDER:
            _widen(self.path.resolve(), OLDER[header], self._ending.decode())

    def append(self, row: Row) -> None:
        line = _line(dataclasses.astuple(row))
        with self._lock:
            try:
                self._write(line)
            except PermissionError:
                if is_first := not self._waiting.exists():
                    note(f"{self.path} is locked; close it. New rows wait in {self._waiting}")
                with self._waiting.open("ab") as file:
                    file.write(HEADER * is_first + line)
            self.rows.append(row)

    def finish(self) -> None:
        """Tries once more to move the waiting rows into the results file."""
        with contextlib.suppress(PermissionError):
            if self._waiting.exists():
                with_retries(self._write)
        if self._waiting.exists():
            note(
                f"{self.path} is still locked; close it, and run the command again without "
                f"--overwrite to add the rows in {self._waiting}"
            )

    def _write(self, line: bytes = b"") -> None:
        with self.path.open("ab") as file:
            waiting = self._waiting.read_bytes() if self._waiting.exists() else b""
            lines = waiting.removeprefix(HEADER) + line
            file.write(lines.replace(b"\n", self._ending))
        if waiting:
            self._waiting.unlink()


def _end_last_line(path: Path, width: int, ending: bytes = b"\n") -> None:
    content = path.read_bytes()
    last = content.rpartition(b"\n")[2]
    if not last:
        return
    cells = next(csv.reader([last.decode(errors="replace")]), [])
    with path.open("ab") as file:
        if len(cells) == width and cells[-1] in map(str, range(1, FORMAT + 1)):
            file.write(b"\n" if last.endswith(b"\r") else ending)
        else:
            file.truncate(len(content) - len(last))  # a line that a kill cut short


def _widen(path: Path, columns: list[str], ending: str) -> None:
    """Give an older file the new columns. Its rows keep every cell, and their format."""
    blanks, width = [""] * (len(COLUMNS) - len(columns)), len(columns)
    unfinished = path.with_name(f".{path.name}.{os.getpid()}")
    how: dict[str, Any] = {"newline": "", "encoding": "utf-8", "errors": "surrogateescape"}
    try:
        with path.open(**how) as old, unfinished.open("w", **how) as new:
            writer = csv.writer(new, lineterminator=ending)
            for cells in filter(any, csv.reader(old)):
                widened = [*cells[: width - 1], *blanks, *cells[width - 1 :]]
                writer.writerow(COLUMNS if cells == columns else widened)
        shutil.copymode(path, unfinished)
        with_retries(lambda: unfinished.replace(path))
    finally:
        unfinished.unlink(missing_ok=True)
