"""The sheets of an .xlsx workbook. A formula is never run: its stored value is read."""

import io
import itertools
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from xcg_benchmarks.errors import UsageError, require
from xcg_benchmarks.results.text import GROUPED, MAX_MEGABYTES, Line
from xcg_benchmarks.typed.cells import Grid

MAX_COLUMNS, MAX_LINES = 2000, 2**20


def sheets(content: bytes, path: Path) -> list[Grid]:
    load = require("openpyxl").load_workbook
    try:
        unpacked = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(content)).infolist())
        if unpacked > MAX_MEGABYTES * 10**6:
            raise _too_large(path)
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            values, formulas = (
                load(
                    io.BytesIO(content), read_only=True, data_only=only, keep_links=False
                ).worksheets
                for only in (True, False)
            )
            return [
                Grid(f"the sheet {sheet.title!r}", _lines(sheet, twin, path), sheet.title)
                for sheet, twin in zip(values, formulas, strict=True)
            ]
    except UsageError:
        raise
    except Exception as error:  # of whatever kind the damage leads to
        raise UsageError(
            f"{path} is damaged, or not an .xlsx workbook ({error!s:.100}); save it as CSV"
        ) from error


def _lines(sheet: Any, formulas: Any, path: Path) -> list[Line]:
    lines, letters = [], 0
    for number, (row, written) in enumerate(zip(_rows(sheet), _rows(formulas), strict=True), 1):
        beyond = written[MAX_COLUMNS:]
        if number > MAX_LINES or beyond.count(None) < len(beyond):
            raise UsageError(f"{path}, line {number}: a cell lies far outside any table; remove it")
        if written.count(None) < len(written):
            cells = list(map(_text, row[:MAX_COLUMNS], written))
            while cells and not cells[-1]:
                cells.pop()
            lines.append((number, cells))
            if (letters := letters + sum(map(len, cells))) > MAX_MEGABYTES * 10**6:
                raise _too_large(path)
    width = max((len(cells) for _, cells in lines), default=0)
    return [(k, cells + [""] * (width - len(cells))) for k, cells in lines if cells]


def _rows(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # a sheet may claim any size
    return itertools.islice(sheet.iter_rows(values_only=True), MAX_LINES + 1)


def _text(value: Any, written: Any) -> str:
    """A formula with no stored value stays a formula, since an empty cell would be a failure."""
    if value is None:
        return "" if written is None else str(getattr(written, "text", written))
    if isinstance(value, float):
        text = str(int(value)) if value.is_integer() else repr(value)
        return text + "0" * bool(GROUPED.fullmatch(text))  # its point is surely a decimal one
    return " ".join(str(value).split())


def _too_large(path: Path) -> UsageError:
    return UsageError(
        f"{path} is too large: it unpacks to more than {MAX_MEGABYTES} MB; split the table"
    )
