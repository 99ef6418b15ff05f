"""A start, a bound or an answer on disk: .npy, or numbers as text."""

import contextlib
import re
from pathlib import Path
from typing import IO, Any

import numpy as np

from xcg_benchmarks.errors import UsageError, note
from xcg_benchmarks.results.text import decimal_mark, decoded, is_number, number

TEXT_SUFFIXES = {".csv": ",", ".txt": " ", ".dat": " ", ".tsv": "\t"}
ONE_OR_TWO = re.compile(r"-?\d+(,\d+([eEdD][-+]?\d+)?)?|-?\d{1,3}((,\d{3})*\.\d+|(\.\d{3})+,\d+)")
WORD = re.compile(r"[^\W\d]{2}|[^\W\d][\w()]*$")  # such as x1
MISSING = re.compile(r"n/?a|n\.a\.|#.*|nan|[-+]?inf(inity)?|null|none|missing|true|false|\W+", re.I)


def is_file_name(text: str) -> bool:
    return text not in ("", "standard") and not is_number(text)


def load_array(path: str) -> Any:
    with open(path, "rb") as file:
        is_npy = file.read(6) == np.lib.format.MAGIC_PREFIX
        file.seek(0)
        if not is_npy and Path(path).suffix.lower() not in (".npy", ".npz", ".pkl", ".pickle"):
            return _from_text(Path(path))
        try:
            array = np.lib.format.read_array(file, allow_pickle=False)
        except (ValueError, EOFError) as error:
            raise UsageError(
                f"{path} is not a .npy file of numbers (pickles are never loaded); "
                "write it with numpy.save, or as text"
            ) from error
    if array.dtype.kind not in "biufc" or not array.size:
        raise UsageError(f"{path} must hold numbers, but holds {array.size} of type {array.dtype}")
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def write_array(array: Any, file: IO[bytes], suffix: str) -> None:
    delimiter = TEXT_SUFFIXES.get(suffix.lower())
    if delimiter is None:
        np.save(file, array, allow_pickle=False)
        return
    table = array if array.ndim == 2 else array.reshape(-1, 1)
    form = "%.17g%+.17gj" if array.dtype.kind == "c" else "%.17g"
    np.savetxt(file, table, delimiter.join([form] * table.shape[1]))


def _from_text(path: Path) -> Any:
    """One row or column gives a vector, and a table a matrix. Headings and comments are skipped."""
    numbered = enumerate(decoded(path).replace("\u2212", "-").splitlines(), 1)
    lines = [
        (k, re.sub(r"#(?![A-Z/0]+[!?]|N/A).*|[\[\]]", "", line).strip()) for k, line in numbered
    ]
    lines = [(k, line) for k, line in lines if line.strip(",; \t")]
    is_indexed = bool(lines) and bool(
        re.fullmatch(r'("")?,(0(,\d+)*|[^\d].*)', lines[0][1])
    )  # by pandas
    headings = [lines.pop(0)] if is_indexed else []
    while lines and _is_heading(lines[0][1]):
        headings.append(lines.pop(0))
    if not lines:
        raise UsageError(f"{path} holds no numbers")
    if headings:
        note(f"{path}, line {headings[-1][0]}: {headings[-1][1]!r:.60} is taken for a heading")

    texts = [line for _, line in lines]
    has_decimal_commas = any(";" in t or ("\t" in t and re.search(r"\d,\d", t)) for t in texts)
    could_be_a_column = len(lines) > 1 and all(ONE_OR_TWO.fullmatch(text) for text in texts)
    rows = []
    for line_number, line in lines:
        try:
            is_mixed = re.search(r"\d,\d", unquoted := re.sub('"[^"]*"', "", line)) and re.search(
                r"\d,? +[-+]?\d", unquoted
            )
            if (
                not (is_indexed or has_decimal_commas)
                and "," in unquoted
                and (could_be_a_column or is_mixed)
            ):
                raise ValueError(
                    "a line such as 1,5 could be one number or two; write decimal points with no "
                    "thousands separators, or separate the columns by spaces"
                )
            rows.append([_entry(cell) for cell in _cells(line, has_decimal_commas)[is_indexed:]])
        except ValueError as error:
            raise UsageError(f"{path}, line {line_number}: {error}") from None
    if len(rows) > 1 and len(rows[0]) > 1 and len(set(map(len, rows))) == 1:
        return np.array(rows)
    return np.array([entry for row in rows for entry in row])


def _is_heading(line: str) -> bool:
    """Words, and none that could be a number gone wrong or a missing one."""
    cells = _cells(line, has_decimal_commas=False)
    if any(MISSING.fullmatch(cell) for cell in cells if cell):
        return False
    words = [cell for cell in cells if WORD.match(cell)]
    is_title = len(words) > 1 and words[0] == cells[0] and not re.search("[,;\t=]", line)
    return is_title or all(cell in words or not re.search(r"\d", cell) for cell in cells)


def _cells(line: str, has_decimal_commas: bool) -> list[str]:
    """What stands in quotes is one cell."""
    marks = ";" if has_decimal_commas else ",;"
    found = re.findall(
        rf'("[^"]*"|[^\s{marks}]*)\s*(?:[{marks}]\s*|(?<=\s)|$)', line.rstrip(",; \t")
    )
    return [cell.strip('"').strip() for cell in found[:-1]]


def _entry(cell: str) -> complex:
    if is_number(cell) and "_" not in cell:
        return float(cell)
    if re.fullmatch(r"\(?[-+\d.e]*\d[-+\d.e]*j\)?", cell, re.I):
        with contextlib.suppress(ValueError):
            return complex(cell)
    if re.fullmatch(r"\(.*\)", cell):
        raise ValueError(f"{cell!r:.60} may or may not be negative; write it with no brackets")
    if not cell or "_" in cell:
        raise ValueError(f"{cell!r:.60} is not a number")
    try:
        return number("an entry", cell, decimal_mark([cell]))
    except ValueError as error:
        raise ValueError(
            str(error) if "ambiguous" in str(error) else f"{cell!r:.60} is not a number"
        ) from None
