"""A table typed from a paper: wide, with a column for each method, or long."""

import math
import re
import statistics
import unicodedata
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from xcg_benchmarks.errors import UsageError, note
from xcg_benchmarks.results.costs import field_for
from xcg_benchmarks.results.reading import TRUTHS
from xcg_benchmarks.results.rows import Row
from xcg_benchmarks.results.text import (
    DELIMITERS,
    GROUPED,
    Line,
    column_names,
    decimal_mark,
    is_number,
    number,
    split,
)

HEADINGS = {  # what each of these columns may be called
    "problem": "problem problems function functions test_function test_problem name instance",
    "n": "n dim dimension dimensions size variables",
    "start": "start x0 initial_point starting_point initial",
    "copy": "copy no # id number nr",
    "method": "method solver algorithm",
    "solved": "solved success converged",
    "status": "status",
    "notes": "notes note remarks remark comments comment source reference",
    "iterations": "iterations iteration iter iters nit ni noi",
    "evaluations": "evaluations evals nfev nf nof",
    "restarts": "restarts",
    "cost": "cost",
    "time": "time seconds time_s wall_time",
    "cpu-time": "cpu cpu_time cpu_seconds cpu_s cpu_time_s",
}
MEANING = {name: meaning for meaning, names in HEADINGS.items() for name in names.split()}
DESCRIBING = ("problem", "n", "start", "copy", "method", "solved", "status", "notes")
FAILURE = re.compile(
    r"|f|fail(ed|s|ure)?|nan|n/?a|#n/a|\+?inf|\u221e|dnf|x|[-*\u2010-\u2015\u2212]+"
)
SUMMARY = re.compile(r"(grand )?totals?:?|sum|average|(geometric )?mean|median")
RULE = re.compile(":?-{3,}:?|")  # under the header of a Markdown table
GOOD_STATUS = ("ok", "solved", "converged", "success", "optimal", "first_order")


def read_typed(text: str, path: Path, by: str | None) -> tuple[list[Row], str]:
    """A row for each cost, and the name of what the costs measure."""
    headings, lines = _header_and_lines(unicodedata.normalize("NFC", text), path)
    table = Table(path, headings, [_meaning(name) for name in column_names(headings)])
    if twice := [name for name, count in Counter(table.meanings).items() if name and count > 1]:
        raise UsageError(f"{path} has two columns for {twice[0]}; rename or remove one")
    is_long = "method" in table.meanings
    columns, by = table.measure_column(by) if is_long else (table.method_columns(), by or "cost")
    cells = [line[k] for _, line in lines for k in columns if k < len(line)]
    mark = decimal_mark(cells)
    # Among whole numbers, 1.234 may be a thousand and more.
    whole = "time" not in by and any(c.isdecimal() and len(c) > 1 for c in cells)

    rows: list[Row] = []
    seen: Counter[Any] = Counter()
    previous = ""
    for line_number, line in lines:
        try:
            found = table.rows_in(line, columns, previous, field_for(by), mark, whole)
        except ValueError as error:
            raise UsageError(f"{path}, line {line_number}: {error}") from None
        for values in found:
            previous = values["problem"]
            key = values["problem"], values["n"], values["start"], values["method"]
            if is_long and seen[key]:
                raise UsageError(
                    f"{path}, line {line_number}: a second line for {key[3]} on {key[0]}; "
                    "remove one, or tell them apart in a column named n or start"
                )
            seen[key] += 1
            rows.append(Row(**values, copy=seen[key]))
    if not rows:
        raise UsageError(f"{path} has headings, but no rows")
    return rows, by


@dataclass(frozen=True)
class Table:
    path: Path
    headings: list[str]
    meanings: list[str]

    def method_columns(self) -> list[int]:
        if "problem" not in self.meanings and self.meanings[0] in ("", "copy"):
            self.meanings[0] = "problem"
        columns = [
            k for k, m in enumerate(self.meanings) if m not in DESCRIBING and self.headings[k]
        ]
        if "problem" not in self.meanings:
            raise UsageError(f"{self.path} has no column for problem; name one so")
        if not columns or any(self.meanings[k] for k in columns) or "solved" in self.meanings:
            raise UsageError(
                f"{self.path} has no column for method; give it one, or else name a column after "
                "each method and keep one measure in the table"
            )
        return columns

    def measure_column(self, by: str | None) -> tuple[list[int], str]:
        if "problem" not in self.meanings:
            raise UsageError(f"{self.path} has no column for problem; name one so")
        names = {name: k for k, name in enumerate(self.meanings) if name and name not in DESCRIBING}
        others = {
            self.headings[k]: k for k, m in enumerate(self.meanings) if not m and self.headings[k]
        }
        choices = names or others
        if by is None and ("evaluations" in names or len(choices) == 1):
            by = "evaluations" if "evaluations" in names else next(iter(choices))
        column = (names | others).get(by or "")
        if by is None or column is None:
            has = ", ".join(names | others) or "no costs"
            wanted = "more than one measure" if by is None and choices else f"no {by or 'measure'}"
            raise UsageError(f"{self.path} has {wanted}; it has {has}. Choose with --by")
        return [column], by

    def rows_in(
        self,
        line: list[str],
        columns: list[int],
        previous: str,
        field: str,
        mark: str | None,
        whole: bool,
    ) -> list[dict[str, Any]]:
        headed = [bool(name) for name in self.headings] + [False] * len(line)
        if any(cell and not headed[k] and k > 0 for k, cell in enumerate(line)):
            raise ValueError(
                "a cell has no heading; name its column, or put quotes round a number with a comma"
            )
        given = dict(zip(self.meanings, line, strict=False))
        if SUMMARY.fullmatch(name := (given.get("problem") or line[0]).lower()):
            note(f"{self.path}: the line {name!r} is taken for a summary and left out")
            return []
        if len(line) <= max(columns):
            raise ValueError(
                f"{len(line)} cells under {len(self.headings)} headings; write F for each failure"
            )
        problem = given.get("problem") or previous  # a merged cell names it only once
        if not problem or given.get("method") == "":
            raise ValueError("the problem or the method is not named")
        n = number("n", given["n"], mark, whole=True) if given.get("n") else 0.0
        if not (n >= 0 and n.is_integer()):
            raise ValueError(f"n is {given['n']!r}; write a whole number")
        start = given.get("start") or "standard"
        described = {
            "problem": problem,
            "n": int(n),
            "start": repr(float(start)) if is_number(start) else start,
        }
        found = []
        for k in columns:
            cost = cost_in(self.headings[k], line[k], mark, whole) if _is_solved(given) else None
            method = given.get("method") or self.headings[k]
            found.append(described | {"method": method, "solved": cost is not None, field: cost})
        return found


def cost_in(name: str, cell: str, mark: str | None = ".", whole: bool = False) -> float | None:
    """None for a failure."""
    if FAILURE.fullmatch(cell.lower()):
        return None
    try:
        cost = number(name, cell, mark, whole)
    except ValueError as error:
        raise ValueError(
            f"{error}{'' if GROUPED.fullmatch(cell) else ', or F for a failure'}"
        ) from None
    if not 0 <= cost < math.inf:
        raise ValueError(f"{name} is {cell!r}; a cost cannot be negative. Write F for a failure")
    return cost


def _is_solved(given: dict[str, str]) -> bool:
    if "solved" in given:
        if given["solved"].lower() not in TRUTHS:
            raise ValueError(f"solved is {given['solved']!r}; write 1 or 0")
        return TRUTHS[given["solved"].lower()]
    status = given.get("status", "ok").lower()
    if status not in GOOD_STATUS and not (status and FAILURE.fullmatch(status)):
        raise ValueError(
            f"the status {status!r} is ambiguous; add a column named solved, with 1 or 0"
        )
    return status in GOOD_STATUS


def _meaning(name: str) -> str:
    return MEANING.get(re.sub(r"[().\[\]]", "", name.replace("(", "_(")).replace("__", "_"), "")


def _header_and_lines(text: str, path: Path) -> tuple[list[str], list[Line]]:
    """Under the delimiter that gives the most convincing header."""
    candidates = list(filter(None, (_from_header_on(split(text, mark)) for mark in DELIMITERS)))
    if not candidates:
        raise UsageError(
            f"{path} is not a table; separate its columns by commas, semicolons or tabs"
        )
    (_, headings), *lines = max(candidates, key=lambda lines: _merit(lines[0][1]))
    rest = [line for line in lines if line[1] != headings and not all(map(RULE.fullmatch, line[1]))]
    if numbers := [name for name in headings[1:] if is_number(name)]:
        raise UsageError(
            f"{path} has the number {numbers[0]} for a heading; begin the table with a line such "
            "as problem,n,FR,PRP"
        )
    if twice := [name for name, count in Counter(headings).items() if name and count > 1]:
        raise UsageError(f"{path} has two columns named {twice[0]}; rename or remove one")
    return headings, rest


def _merit(headings: list[str]) -> tuple[bool, int]:
    return any(map(_meaning, column_names(headings))), sum(map(bool, headings))


def _from_header_on(lines: list[Line]) -> list[Line]:
    """The header is the first line that has a known heading, or is as full as most lines."""
    lines = [line for line in lines if not line[1][0].startswith(("# ", "```"))]
    while lines and not any(cells[0] for _, cells in lines):  # an empty first column
        lines = [(number, cells[1:]) for number, cells in lines]
    widths = [1 + sum(map(bool, cells[1:])) for _, cells in lines]  # the corner may be blank
    for index, (_, cells) in enumerate(lines[:50]):
        is_full = widths[index] >= min(max(3, statistics.median_low(widths)), max(widths))
        if widths[index] > 1 and (is_full or _merit(cells)[0]):
            return lines[index:]
    return []
