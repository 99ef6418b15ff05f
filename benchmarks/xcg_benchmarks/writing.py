"""Appends rows to a results file as they finish."""

import csv
import dataclasses
import io
import threading
from collections.abc import Iterable
from pathlib import Path

from xcg_benchmarks.errors import UsageError
from xcg_benchmarks.reading import FORMULA_STARTS, is_number, read_rows
from xcg_benchmarks.rows import FORMAT, Row


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return int(value)
    if isinstance(value, str) and value.startswith(FORMULA_STARTS) and not is_number(value):
        return f"'{value}"  # or a spreadsheet would run it
    return value


def _line(cells: Iterable[object]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(map(_cell, cells))
    return text.getvalue().encode()


HEADER = _line(field.name for field in dataclasses.fields(Row))


class ResultsFile:
    """`rows` holds what the file has, old and new."""

    def __init__(self, path: Path, overwrite: bool) -> None:
        self.path, self._lock = path, threading.Lock()
        self.rows: list[Row] = []
        if overwrite or not path.exists() or path.stat().st_size == 0:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(HEADER)
            return
        content = path.read_bytes()
        if not content.startswith(HEADER):
            raise UsageError(
                f"{path} exists and is not a results file as xcg wrote it, so it cannot be "
                "continued; choose another --out, or pass --overwrite"
            )
        self.rows = read_rows(path, may_be_empty=True)
        last = content.rpartition(b"\n")[2]
        cells = next(csv.reader([last.decode(errors="replace")]), [])
        with path.open("ab") as file:
            if len(cells) == len(dataclasses.fields(Row)) and cells[-1] == str(FORMAT):
                file.write(b"\n")
            else:
                file.truncate(len(content) - len(last))  # a line that a kill cut short

    def append(self, row: Row) -> None:
        with self._lock, self.path.open("ab") as file:
            file.write(_line(dataclasses.astuple(row)))
            self.rows.append(row)
