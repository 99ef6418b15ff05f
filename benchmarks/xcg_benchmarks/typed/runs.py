"""Which lines of a table are runs, and of which problems."""

import itertools
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from xcg_benchmarks.results.text import Line, is_number
from xcg_benchmarks.typed.cost_columns import Column
from xcg_benchmarks.typed.entries import is_failure, is_numeric
from xcg_benchmarks.typed.headings import Parts
from xcg_benchmarks.typed.hints import AmbiguousTable, Hints
from xcg_benchmarks.typed.vocabulary import FAILING, is_summing, parts_of

CARRIED = ("problem", "n", "start")  # a merged cell says these only once
REMARK = re.compile(
    r"[*\u2020\u2021]|(notes?|source|table|tab\.|continued)\b|.{0,40}(: | ?= ?)|(\S+ ){5}", re.I
)
MIN_TO_SUM = 3  # lines


class Run(NamedTuple):
    number: int
    given: dict[str, str]  # by role
    cells: list[str]


def runs_in(parts: Parts, columns: list[Column], hints: Hints, left_out: list[str]) -> list[Run]:
    """Every other line is named in `left_out`."""
    roles = {c.role: c.index for c in columns if c.role not in ("", "costs", "ignore")}
    costly = [c.index for c in columns if c.role == "costs"]
    said, used = {str(name): role for name, role in hints.lines.items()}, set()
    runs: list[Run] = []
    remarks: list[tuple[int, str]] = []
    last: dict[str, str] = {}
    is_summary = False
    for number, cells, is_named_next in _body(parts, roles["problem"], costly[0]):
        given = {role: cells[k] if k < len(cells) else "" for role, k in roles.items()}
        filled = [cell for cell in cells if cell]
        name = given["problem"] or next(filter(None, cells[: costly[0]]), "")
        keys = [key for key in (name, str(number)) if key in said]
        role = said[keys[0]] if keys else None
        used.update(keys)
        costs = [cells[k] for k in costly if k < len(cells) and cells[k]]
        is_summary = role is None and (
            is_summing(name)
            or (bool(costs) and all(cell.endswith("%") for cell in costs))
            or (is_summary and not given["problem"])
        )
        is_lone = len(filled) == 1 and not costs and role is None
        if role == "ignore" or is_summary:
            left_out.append(
                f"line {number}, {(name or filled[0])[:40]!r}" + ", a summary" * is_summary
            )
        elif is_lone and not is_named_next:
            last = {"problem": filled[0]}
        elif is_lone and (len(cells) == 1 or REMARK.match(filled[0])):
            left_out.append(f"line {number}, {filled[0][:40]!r}, which has no costs")
            remarks.append((number, filled[0]))
        else:
            _check_shape(number, cells, columns, costly)
            if not given["problem"]:
                given |= {role: given.get(role) or last.get(role, "") for role in CARRIED}
            if not given["problem"] or given.get("solver") == "":
                raise AmbiguousTable(number, "the problem or the method is not named")
            runs.append(Run(number, last := given, cells))
    _refuse_notes_on_failure(remarks, runs, hints)
    if unused := [name for name in said if name not in used]:
        raise AmbiguousTable(parts.header[-1][0], f"no line below is named or numbered {unused[0]}")
    if (
        runs
        and not used & {runs[-1].given["problem"], str(runs[-1].number)}
        and _adds_up(runs, costly)
    ):
        total = runs.pop()
        left_out.append(
            f"line {total.number}, {total.given['problem']!r:.40}, the sum of those above"
        )
    return runs


def _refuse_notes_on_failure(remarks: list[tuple[int, str]], runs: list[Run], hints: Hints) -> None:
    """Raises on a note such as "FR failed on Wood", or "9999 is a failure"."""
    remarks = [(number, text) for number, text in remarks if FAILING.search(text)]
    cells = {cell for run in runs if remarks for cell in run.cells if len(cell) > 2}
    for number, text in remarks:
        named = cells.intersection(re.findall(r"[^\s,;:=()]*[^\s,;:=().]", text))
        if named := [
            c for c in named if not (is_failure(c) or hints.marks_in(c) or FAILING.search(c))
        ]:  # type: ignore[assignment]
            raise AmbiguousTable(
                number,
                f"this line may say that a run failed, and it names {min(named)}; mark such runs "
                f"with F or --failures, and then use --lines {number}=ignore",
            )


def _body(parts: Parts, named: int, first_cost: int) -> Iterator[tuple[int, list[str], bool]]:
    """Without headings that a new page repeats; and whether the next line names its problem."""
    header = [cells for _, cells in parts.header]
    pages: list[list[Line]] = [[]]
    for line in parts.body:
        pages.append([]) if line[1] in header else pages[-1].append(line)
    seen: set[tuple[str, ...]] = set()
    for page in filter(None, pages if len(pages) > 1 else ()):
        names = {tuple(cells[:first_cost]) for _, cells in page if any(map(is_numeric, cells))}
        if len(names) > 1 and names <= seen:
            raise AmbiguousTable(
                page[0][0],
                "a second table of the same problems begins here; give each its own file, or "
                "in Markdown pick one with --sheet",
            )
        seen |= names
    lines = [line for page in pages for line in page]
    for (number, cells), (_, below) in itertools.pairwise([*lines, (0, [])]):
        yield number, cells, len(below) <= max(named, 1) or bool(below[named])


def _check_shape(number: int, cells: list[str], columns: list[Column], costly: list[int]) -> None:
    for k, cell in enumerate(cells):
        if cell and k > 0 and (k >= len(columns) or not columns[k].role):
            raise AmbiguousTable(
                number,
                "a cell has no heading; name its column, or put quotes round a number with a comma",
            )
    if len(cells) <= costly[-1]:
        raise AmbiguousTable(
            number, f"{len(cells)} cells under {len(columns)} headings; write F for each failure"
        )


def _adds_up(runs: list[Run], costly: list[int]) -> bool:
    """Whether the last line is a total, whatever it is called."""

    def value(run: Run, k: int) -> float:
        text = parts_of(run.cells[k])[0].replace(",", ".")
        return float(text) if is_number(text) and math.isfinite(float(text)) else 0.0

    if len(runs) <= MIN_TO_SUM or len(costly) < 2:
        return False
    return all(
        (total := value(runs[-1], k)) > 0
        and math.isclose(total, sum(value(run, k) for run in runs[:-1]), rel_tol=1e-6)
        for k in costly
    )
