"""A start, a bound or an answer on disk: .npy, or numbers as text."""

import re
from pathlib import Path
from typing import IO, Any

import numpy as np

from xcg_benchmarks.errors import UsageError
from xcg_benchmarks.results.text import decoded, is_number

TEXT_SUFFIXES = {".csv": ",", ".txt": " ", ".dat": " ", ".tsv": "\t"}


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
    number = "%.17g%+.17gj" if array.dtype.kind == "c" else "%.17g"
    np.savetxt(file, table, delimiter.join([number] * table.shape[1]))


def _from_text(path: Path) -> Any:
    """One row or column gives a vector, and a table a matrix. Headings and comments are skipped."""
    numbered = enumerate(decoded(path).replace("\u2212", "-").splitlines(), 1)
    lines = [(k, re.sub(r"#.*|[\"\[\]]", "", line).strip()) for k, line in numbered]
    lines = [(k, line) for k, line in lines if line.strip(",; \t")]
    is_indexed = bool(lines) and lines[0][1].startswith(",")  # as pandas writes it
    while lines and (lines[0][1].startswith(",") or not any(map(_is_entry, _cells(lines[0][1])))):
        del lines[0]
    could_be_a_column = len(lines) > 1 and all(re.fullmatch(r"-?\d+(,\d+)?", t) for _, t in lines)
    if could_be_a_column and not is_indexed and any("," in line for _, line in lines):
        raise UsageError(
            f"{path}: a line such as 1,5 could be one number or two; "
            "write decimal points, or separate the columns by spaces"
        )
    has_decimal_commas = any(";" in line for _, line in lines)
    rows = []
    for number, line in lines:
        cells = _cells(line.replace(",", ".") if has_decimal_commas else line)[is_indexed:]
        if wrong := [cell for cell in cells if not _is_entry(cell)]:
            raise UsageError(f"{path}, line {number}: {wrong[0]!r} is not a number")
        rows.append([float(cell) if is_number(cell) else complex(cell) for cell in cells])
    if not rows:
        raise UsageError(f"{path} holds no numbers")
    if len(rows) > 1 and len(rows[0]) > 1 and len(set(map(len, rows))) == 1:
        return np.array(rows)
    return np.array([entry for row in rows for entry in row])


def _cells(line: str) -> list[str]:
    return re.split(r"\s*[,;]\s*|\s+", line.rstrip(",; \t"))


def _is_entry(cell: str) -> bool:
    try:
        complex(cell)
    except ValueError:
        return False
    return cell.lower() != "j"
