"""From a table's cells to a row for each cost, with an account of how they were read."""

import functools
import operator
import re
import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from xcg_benchmarks.errors import UsageError
from xcg_benchmarks.results.costs import field_for
from xcg_benchmarks.results.rows import Row, TypedRow
from xcg_benchmarks.results.text import GROUPED, decimal_mark, is_number, number
from xcg_benchmarks.typed import failures
from xcg_benchmarks.typed.cells import Grid
from xcg_benchmarks.typed.columns import columns_of, completed
from xcg_benchmarks.typed.cost_columns import Column
from xcg_benchmarks.typed.entries import cost_in, is_failure
from xcg_benchmarks.typed.failures import Block, each_distinct
from xcg_benchmarks.typed.headings import parted
from xcg_benchmarks.typed.hints import FLAG_ROLES, AmbiguousTable, Hints
from xcg_benchmarks.typed.runs import Run, runs_in
from xcg_benchmarks.typed.vocabulary import is_cost, measure_of, parts_of, unit_of

RUN_OF = operator.attrgetter("problem", "n", "start", "copy")
SHOWN = 12  # names in a list
KINDRED = {"time": "cpu-time", "cpu-time": "time"}
SAYS = {
    "problem": "problems",
    "n": "n",
    "start": "starts",
    "solver": "methods",
    "measure": "measures",
}
SAYS |= dict.fromkeys(FLAG_ROLES, "success")


class Reading(NamedTuple):
    rows: list[Row]
    by: str
    account: str
    is_plain: bool  # nothing was left out or taken apart


def read_typed(grid: Grid, path: Path, by: str | None, hints: Hints) -> Reading:
    try:
        return _read(grid, path, by, hints)
    except AmbiguousTable as doubt:
        raise UsageError(f"{path}, line {doubt.line}: {doubt}") from None


def _read(grid: Grid, path: Path, by: str | None, hints: Hints) -> Reading:
    lines = [(1, list(hints.headings)), *grid.lines] if hints.headings else grid.lines
    if (parts := parted(lines)) is None:
        raise AmbiguousTable(1, "it has only one column; give it one for each method")
    parts, left_out = completed(parts, hints), list[str]()
    columns, line = columns_of(parts, hints, grid.caption), parts.header[-1][0]
    costly = [column for column in columns if column.role == "costs"]
    _refuse_repeats(costly, line)
    if not (runs := runs_in(parts, columns, hints, left_out)):
        raise UsageError(f"{path} has headings, but no rows")
    told = {
        c.measures[0]: hints.columns[c.heading]
        for c in costly
        if hints.columns.get(c.heading) in FLAG_ROLES
    }
    hints, unmatched = replace(hints, columns={**hints.columns, **told}), set(hints.failures)
    blocks = [failures.marked(block, hints, unmatched) for block in _blocks(runs, costly, hints)]
    measures = list(dict.fromkeys(name for block in blocks for name in block.texts))
    measures = [name for name in measures if not failures.flag_role(name, blocks, hints)]
    wanted, by = _chosen(measures, by, line)
    solved = failures.solved(blocks, wanted, columns, hints, line)
    rows = list(_rows(blocks, solved, wanted, by, hints))

    methods = list(dict.fromkeys(row.method for row in rows))
    left_out[:0] = [f"the title on line {number}" for number, _ in parts.titles]
    left_out += [
        f"the column {c.heading}" for c in columns if c.role in ("ignore", "copy") and c.heading
    ]
    left_out += [f"the measure {name or 'with no name'}" for name in measures if name not in wanted]
    described = [
        f"{SAYS[c.role]} from {c.heading or 'the first column'}" for c in columns if c.role in SAYS
    ]
    measure = f"{_listed(wanted)}, as {by}" if any(wanted) else f"{by}, which no heading names"
    account = [
        f"{path} is read as {grid.container}, with {_listed(described)}.",
        f"  Methods: {_listed(methods)}. Problems: {len(set(map(RUN_OF, rows)))}. "
        f"Failed runs: {sum(not row.solved for row in rows)}.",
        f"  Measure: {measure}.",
        f"  Left out: {_listed(left_out, '; ') or 'nothing'}.",
        *_suspicions(costly[0], runs),
        *(f"  Beware: no cell is {mark}, which --failures names." for mark in sorted(unmatched)),
        *failures.limits(blocks, solved, wanted),
    ]
    return Reading(rows, by, "\n".join(account), not left_out and len(account) == 4)


def _refuse_repeats(costly: list[Column], line: int) -> None:
    if not costly:
        raise AmbiguousTable(line, "it has no costs; add a column of them")
    named = Counter((c.method, name) for c in costly for name in c.measures or ("",))
    if twice := [" ".join(filter(None, key)) for key, count in named.items() if count > 1]:
        raise AmbiguousTable(line, f"it has two columns named {twice[0]}; rename or remove one")


def _blocks(runs: list[Run], costly: list[Column], hints: Hints) -> Iterator[Block]:
    by_measure: dict[str, list[Run]] = {}  # several only if each measure has a line of its own
    for run in runs:
        by_measure.setdefault(run.given.get("measure", ""), []).append(run)
    for measure, own in by_measure.items():
        by_method: dict[str, dict[str, list[str]]] = {}
        for column in costly:
            names, cells = column.measures or (measure,), [run.cells[column.index] for run in own]
            parts = [cells] if len(names) == 1 else _taken_apart(column, cells, own, hints)
            by_method.setdefault(column.method, {}).update(zip(names, parts, strict=True))
        yield from (Block(own, method, texts) for method, texts in by_method.items())


def _taken_apart(
    column: Column, cells: list[str], runs: list[Run], hints: Hints
) -> list[list[str]]:
    def parts_in(cell: str) -> list[str]:
        is_whole = is_failure(cell) or hints.marks_in(cell)
        if len(parts := [cell] * len(column.measures) if is_whole else parts_of(cell)) != len(
            column.measures
        ):
            form = "/".join(column.measures)
            raise ValueError(f"{column.heading} is {cell!r:.60}; write {form}, or F if it failed")
        return list(map(sys.intern, parts))

    return list(map(list, zip(*each_distinct(parts_in, cells, runs), strict=True)))


def _chosen(measures: list[str], by: str | None, line: int) -> tuple[list[str], str]:
    """The table's spellings of the measure to compare by, and that measure's name."""
    if not measures:
        raise AmbiguousTable(line, "it has no costs; add a column of them")
    if measures == [""]:
        return measures, by or "cost"
    meanings = {name: measure_of(name) or name or "cost" for name in measures}
    usual = [meaning for name, meaning in meanings.items() if is_cost(name)]
    choices = list(dict.fromkeys(usual or meanings.values()))
    if by is None and ("evaluations" in choices or len(choices) == 1):
        by = "evaluations" if "evaluations" in choices else choices[0]
    name = measure_of(by or "") or by or ""
    for meaning in (name, KINDRED.get(name)):
        wanted = [m for m in measures if meanings[m].casefold() == str(meaning).casefold()]
        wanted = [by] if len(wanted) > 1 and by in wanted and by != name else wanted
        if len({unit_of(m) for m in wanted} - {""}) > 1:
            raise AmbiguousTable(
                line, f"{_listed(wanted)} are in different units; convert them to one"
            )
        if wanted:
            return wanted, name
    lacks = "more than one measure" if by is None else f"no {by}"
    has = _listed(
        f"{meanings[m]} ({m})" if m and meanings[m] != m.lower() else meanings[m] for m in measures
    )
    raise AmbiguousTable(line, f"it has {lacks}; it has {has}. Choose with --by")


def _rows(
    blocks: list[Block], solved: list[list[bool]], wanted: list[str], by: str, hints: Hints
) -> Iterator[Row]:
    cells = {cell for block in blocks for name in wanted for cell in block.texts.get(name, ())}
    mark, field = hints.decimal_mark or decimal_mark(cells), field_for(by)
    # Among whole numbers, 1.234 may be a thousand and more.
    whole = "time" not in by and any(cell.isdecimal() and len(cell) > 1 for cell in cells)
    described: dict[int, list[tuple[str, int, str, int]]] = {}
    for (runs, method, texts), flags in zip(blocks, solved, strict=True):
        found = [name for name in wanted if name in texts]
        if not found and "measure" in runs[0].given:
            continue
        if len(found) != 1:
            has = f"{_listed(found)}, which both mean" if found else "no"
            who = method or "the table"
            raise AmbiguousTable(
                runs[0].number, f"{who} has {has} {by}; choose with --by, or use --columns"
            )
        read = functools.partial(cost_in, f"{method} {found[0]}".strip(), mark=mark, whole=whole)
        own = [
            cell if is_solved else "F"
            for cell, is_solved in zip(texts[found[0]], flags, strict=True)
        ]
        if id(runs) not in described:
            described[id(runs)] = list(_described(runs))
        for run, (problem, n, start, copy), cost in zip(
            runs, described[id(runs)], each_distinct(read, own, runs), strict=True
        ):
            row = TypedRow(
                problem, n, run.given.get("solver", method), cost is not None, start, copy
            )
            setattr(row, field, cost)
            yield row


def _described(runs: list[Run]) -> Iterator[tuple[str, int, str, int]]:
    """The problem, n and the start; and which copy of that run it is."""

    def size_in(cell: str) -> int:
        n = number("n", re.sub("[.,]", "", cell) if GROUPED.fullmatch(cell) else cell, None)
        if not (n >= 0 and n.is_integer()):
            raise ValueError(f"n is {cell!r}; write a whole number")
        return int(n)

    def start_in(cell: str) -> str:
        return repr(float(cell)) if is_number(cell) else cell

    sizes = each_distinct(size_in, [run.given.get("n") or "0" for run in runs], runs)
    starts = each_distinct(start_in, [run.given.get("start") or "standard" for run in runs], runs)
    seen: Counter[object] = Counter()
    for run, n, start in zip(runs, sizes, starts, strict=True):
        problem, method = run.given["problem"], run.given.get("solver")
        seen[key := (problem, n, start, method)] += 1
        if method and seen[key] > 1:
            raise AmbiguousTable(
                run.number,
                f"a second line for {method} on {problem}; remove one, or tell them apart in a "
                "column named n or start",
            )
        yield problem, n, start, seen[key]


def _suspicions(first: Column, runs: list[Run]) -> list[str]:
    """Warns of a column of costs that looks like sizes, or like line numbers."""
    cells = [run.cells[first.index] for run in runs]
    are_sizes = all(re.fullmatch(r"[1-9]\d?00+|[24]|[1-5]0", cell) for cell in cells)
    are_serial = cells == [str(k + 1) for k in range(len(cells))]
    if len(cells) < 4 or first.measures or not (are_sizes or are_serial):
        return []
    role = "n" if are_sizes else "ignore"
    return [
        f"  Beware: {first.heading} does not look like costs. If it is not, use "
        f'--columns "{first.heading}={role}".'
    ]


def _listed(names: Iterable[str], separator: str = ", ") -> str:
    names = list(names)
    return separator.join(names[:SHOWN]) + f" and {len(names) - SHOWN} more" * (len(names) > SHOWN)
