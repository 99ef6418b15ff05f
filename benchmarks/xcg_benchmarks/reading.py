"""Reads a results file, also one that a spreadsheet has saved again."""

import codecs
import csv
import io
import re
import sys
import typing
from pathlib import Path
from typing import Any

from xcg_benchmarks.errors import UsageError
from xcg_benchmarks.rows import FORMAT, Row

FORMULA_STARTS = ("=", "+", "-", "@", "'")
REQUIRED = ("problem", "n", "method", "solved")
TRUTHS = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}
KINDS: dict[str, type] = {
    name: (typing.get_args(hint) or [hint])[0] for name, hint in typing.get_type_hints(Row).items()
}
GROUPED = re.compile(r"-?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*")  # 1,234 may be either kind of number
Line = tuple[int, list[str]]


def is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def read_rows(path: Path, may_be_empty: bool = False) -> list[Row]:
    text = _decoded(path)
    header, lines = _table(text, path)
    if lines and not text.endswith(("\n", "\r")) and _is_cut_short(header, lines[-1][1]):
        print(f"xcg: {path}, line {lines.pop()[0]} is cut short and is skipped", file=sys.stderr)
    if not lines and not may_be_empty:
        raise UsageError(f"{path} has no rows yet; run xcg bench to fill it")
    mark = _decimal_mark(header, lines)
    rows = []
    for number, cells in lines:
        try:
            rows.append(_row(header, cells, mark))
        except ValueError as error:
            raise UsageError(f"{path}, line {number}: {error}") from None
    return rows


def _decoded(path: Path) -> str:
    content = path.read_bytes()
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf")):
        raise UsageError(f"{path} is a spreadsheet workbook; save it as CSV")
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise UsageError(f"{path}, line {line} is not UTF-8; save it as CSV UTF-8") from None
    if "\0" in text:
        raise UsageError(f"{path} is not text in a marked encoding; save it as CSV UTF-8")
    return text


def _table(text: str, path: Path) -> tuple[list[str], list[Line]]:
    """The header, wherever it is and whatever separates its names, and the lines after it."""
    nearest: list[str] = []
    for delimiter in ",;\t|":
        reader = csv.reader(
            io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True
        )
        try:
            lines = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        except csv.Error:
            continue
        for index, (_, cells) in enumerate(lines):
            header = _names(cells)
            if all(name in header for name in REQUIRED):
                if twice := [name for name in KINDS if header.count(name) > 1]:
                    raise UsageError(f"{path} has two columns named {twice[0]}; remove one")
                rest = lines[index + 1 :]
                return header, [line for line in rest if any(line[1]) and _names(line[1]) != header]
            nearest = max(nearest, [name for name in REQUIRED if name in header], key=len)
    missing = ", ".join(name for name in REQUIRED if name not in nearest)
    raise UsageError(f"{path} has no column for {missing}; is it a file from xcg bench?")


def _names(cells: list[str]) -> list[str]:
    return [re.sub(r"[\s-]+", "_", cell.lstrip("\ufeff").lower()) for cell in cells]


def _is_cut_short(header: list[str], cells: list[str]) -> bool:
    return header[-1] == "format" and (len(cells) < len(header) or not cells[-1])


def _decimal_mark(header: list[str], lines: list[Line]) -> str | None:
    """The mark of the numbers that leave no doubt, if they agree."""
    marks = {
        re.findall("[.,]", cell)[-1]
        for _, cells in lines
        for name, cell in zip(header, cells, strict=False)
        if KINDS.get(name) is float and re.search("[.,]", cell) and not GROUPED.fullmatch(cell)
    }
    return marks.pop() if len(marks) == 1 else None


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
        return repr(_number(name, cell, mark))
    if kind is str:
        return cell[1:] if cell.startswith("'") and cell[1:].startswith(FORMULA_STARTS) else cell
    if kind is bool and cell.lower() in TRUTHS:
        return TRUTHS[cell.lower()]
    number = _number(name, cell, mark)
    if kind is bool and number not in (0, 1):
        raise ValueError(f"{name} is {cell!r}; write 1 or 0")
    if kind is int and not (number.is_integer() and number >= 0):
        raise ValueError(f"{name} is {cell!r}; write a whole number")
    if name.endswith("seconds") and not 0 <= number < float("inf"):
        raise ValueError(f"{name} is {cell!r}; write a time, or leave it empty")
    return kind(number)


def _number(name: str, cell: str, mark: str | None) -> float:
    text = re.sub(r"[\s'\u2019]", "", cell).replace("\u2212", "-")
    if mark is None and GROUPED.fullmatch(text) and (KINDS[name] is int or "," in text):
        raise ValueError(f"{name} is {cell!r}, which is ambiguous; remove thousands separators")
    whole, _, fraction = text.partition(mark) if mark else (text, "", "")
    if mark and GROUPED.fullmatch(whole):
        text = f"{re.sub('[.,]', '', whole)}.{fraction}"
    try:
        return float(text.replace(",", "."))
    except ValueError:
        raise ValueError(f"{name} is {cell!r}; write a plain number") from None
