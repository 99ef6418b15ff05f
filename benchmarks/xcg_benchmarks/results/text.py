"""Tables as text, however a person or a spreadsheet saved them."""

import codecs
import csv
import io
import re
import sys
from collections.abc import Iterable
from pathlib import Path

from xcg_benchmarks.errors import UsageError, note

MAX_MEGABYTES = 200
ZIP = b"PK\x03\x04"  # how an .xlsx file begins
DELIMITERS = ",;\t|"
GROUPED = re.compile(r"-?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*")  # 1,234 may be either kind of number
PLAIN = re.compile(r"\d+\.\d+")
POWER_OF_TEN = re.compile(
    r"(?<=[\d.])( ?[\u00d7x*] ?10\^|[dD])(?=[-+]?\d)"
)  # as printed, or by Fortran
Line = tuple[int, list[str]]  # its number, and its cells


def is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def content_of(path: Path) -> bytes:
    with path.open("rb") as file:
        is_small = path.stat().st_size <= MAX_MEGABYTES * 10**6
        content = file.read(MAX_MEGABYTES * 10**6 + 1) if is_small else b""  # a pipe has no size
    if not is_small or len(content) > MAX_MEGABYTES * 10**6:
        raise UsageError(
            f"{path} is too large: the limit is {MAX_MEGABYTES} MB; "
            "split a table, or save a vector as .npy"
        )
    return content


def decoded(path: Path, content: bytes | None = None) -> str:
    content = content_of(path) if content is None else content
    if content.startswith((ZIP, b"\xd0\xcf")):
        raise UsageError(f"{path} is a workbook of a kind that cannot be read here; save it as CSV")
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
        if "\0" not in text:
            note(f"{path} is not UTF-8, so it is read as Windows-1252")
    if "\0" in text:
        raise UsageError(f"{path} is not text in a marked encoding; save it as CSV UTF-8")
    return text


def split(text: str, delimiter: str) -> list[Line]:
    """The lines that are not empty; none if the text cannot be split this way."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        lines = [
            (reader.line_num, [sys.intern(cell.strip(" \t\xa0\ufeff\u200b")) for cell in cells])
            for cells in reader
        ]
    except csv.Error:
        return []
    return [line for line in lines if any(line[1])]


def column_names(cells: list[str]) -> list[str]:
    return [re.sub(r"[\s-]+", "_", cell.lower()) for cell in cells]


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark of the numbers that leave no doubt, if they agree."""
    clear = (cell for cell in cells if re.search(r"[.,]\d", cell) and not GROUPED.fullmatch(cell))
    marks = {re.findall("[.,]", cell)[-1] for cell in clear}
    return marks.pop() if len(marks) == 1 else None


def number(name: str, cell: str, mark: str | None, whole: bool = False) -> float:
    if cell.isdecimal() or (mark == "." and PLAIN.fullmatch(cell)):
        return float(cell)
    text = re.sub(r"(?<=\d)[\s'\u2019](?=\d{3}(?!\d))", "", cell).replace("\u2212", "-")
    text = re.sub(r"(?<=[\d.]) ?([eE]) ?([-+]?) ?(?=\d)", r"\1\2", text)
    text = POWER_OF_TEN.sub("e", f"1\u00d7{text}" if text.startswith("10^") else text)
    if mark is None and GROUPED.fullmatch(text) and (whole or "," in text):
        raise ValueError(f"{name} is {cell!r}, which is ambiguous; remove thousands separators")
    integral, _, fraction = text.partition(mark) if mark else (text, "", "")
    if mark and GROUPED.fullmatch(integral):
        text = f"{re.sub('[.,]', '', integral)}.{fraction}"
    try:
        return float(text.replace(",", "."))
    except ValueError:
        raise ValueError(f"{name} is {cell!r:.60}; write a plain number") from None
