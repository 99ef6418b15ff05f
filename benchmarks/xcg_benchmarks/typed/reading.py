"""From a table's cells to a row for each cost, with an account of how they were read."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from xcg_benchmarks.errors import UsageError
from xcg_benchmarks.results.costs import field_for
from xcg_benchmarks.results.reading import TRUTHS
from xcg_benchmarks.results.rows import Row
from xcg_benchmarks.results.text import GROUPED, decimal_mark, is_number, number
from xcg_benchmarks.typed.cells import Grid
from xcg_benchmarks.typed.columns import columns_of
from xcg_benchmarks.typed.cost_columns import Column
from xcg_benchmarks.typed.entries import cost_in, is_failure
from xcg_benchmarks.typed.headings import parted
from xcg_benchmarks.typed.hints import Doubt, Hints
from xcg_benchmarks.typed.runs import Run, runs_in
from xcg_benchmarks.typed.vocabulary import (
    GOOD_STATUS,
    SURE_FAILURE,
    measure_of,
    parts_of,
    role_of,
    unit_of,
)

SHOWN = 12  # names in a list
KINDRED = {"time": "cpu-time", "cpu-time": "time"}
SAYS = {
    "problem": "problems",
    "n": "n",
    "start": "starts",
    "solver": "methods",
    "measure": "measures",
}
SAYS |= {"solved": "success", "status": "success"}


class Reading(NamedTuple):
    rows: list[Row]
    by: str
    account: str
    is_plain: bool  # nothing was left out or taken apart


class Entry(NamedTuple):
    """All that a table says of one method on one run."""

    run: Run
    method: str
    texts: dict[str, str]  # by measure, as it is written; "" if the table names none


def read_typed(grid: Grid, path: Path, by: str | None, hints: Hints) -> Reading:
    try:
        return _read(grid, path, by, hints)
    except Doubt as doubt:
        raise UsageError(f"{path}, line {doubt.line}: {doubt}") from None


def _read(grid: Grid, path: Path, by: str | None, hints: Hints) -> Reading:
    parts, left_out = parted(grid.lines), list[str]()
    assert parts is not None
    columns, line = columns_of(parts, hints, grid.caption), parts.header[-1][0]
    costly = [column for column in columns if column.role == "costs"]
    _refuse_repeats(costly, line)
    if not (runs := runs_in(parts, columns, hints, left_out)):
        raise UsageError(f"{path} has headings, but no rows")
    entries = list(_entries(runs, costly, hints))
    measures = list(dict.fromkeys(name for entry in entries for name in entry.texts))
    wanted, by = _chosen(measures, by, line)
    rows = _rows(entries, wanted, by, hints)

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
        f"  Methods: {_listed(methods)}. Problems: {len({row.instance() for row in rows})}. "
        f"Failed runs: {sum(not row.solved for row in rows)}.",
        f"  Measure: {measure}.",
        f"  Left out: {_listed(left_out, '; ') or 'nothing'}.",
        *_suspicions(costly[0], runs),
    ]
    return Reading(rows, by, "\n".join(account), not left_out and len(account) == 4)


def _refuse_repeats(costly: list[Column], line: int) -> None:
    if not costly:
        raise Doubt(line, "it has no costs; add a column of them")
    named = Counter((c.method, name) for c in costly for name in c.measures or ("",))
    if twice := [" ".join(filter(None, key)) for key, count in named.items() if count > 1]:
        raise Doubt(line, f"it has two columns named {twice[0]}; rename or remove one")


def _entries(runs: list[Run], costly: list[Column], hints: Hints) -> Iterator[Entry]:
    for run in runs:
        by_method: dict[str, dict[str, str]] = {}
        for column in costly:
            cell, names = (
                run.cells[column.index],
                column.measures or (run.given.get("measure", ""),),
            )
            cell = "F" if cell in hints.failures else cell
            texts = [cell] * len(names) if len(names) == 1 or is_failure(cell) else parts_of(cell)
            if len(texts) != len(names):
                raise Doubt(
                    run.number,
                    f"{column.heading} is {cell!r:.60}; write {'/'.join(names)}, or F if it failed",
                )
            texts = ["F" if text in hints.failures else text for text in texts]
            own = by_method.setdefault(run.given.get("solver") or column.method, {})
            own.update(zip(names, texts, strict=True))
        yield from (Entry(run, method, texts) for method, texts in by_method.items())


def _chosen(measures: list[str], by: str | None, line: int) -> tuple[list[str], str]:
    """The ways in which the table writes the measure to compare by, and its name."""
    if measures == [""]:
        return measures, by or "cost"
    meanings = {name: measure_of(name) or name or "cost" for name in measures}
    usual = [
        m for name, m in meanings.items() if measure_of(name) and m not in ("f", "gradient norm")
    ]
    choices = list(dict.fromkeys(usual or meanings.values()))
    if by is None and ("evaluations" in choices or len(choices) == 1):
        by = "evaluations" if "evaluations" in choices else choices[0]
    name = measure_of(by or "") or by or ""
    for meaning in (name, KINDRED.get(name)):
        wanted = [m for m in measures if meanings[m].casefold() == str(meaning).casefold()]
        wanted = [by] if len(wanted) > 1 and by in wanted and by != name else wanted
        if len({unit_of(m) for m in wanted} - {""}) > 1:
            raise Doubt(line, f"{_listed(wanted)} are in different units; convert them to one")
        if wanted:
            return wanted, name
    lacks = "more than one measure" if by is None else f"no {by}"
    has = _listed(
        f"{meanings[m]} ({m})" if m and meanings[m] != m.lower() else meanings[m] for m in measures
    )
    raise Doubt(line, f"it has {lacks}; it has {has}. Choose with --by")


def _rows(entries: list[Entry], wanted: list[str], by: str, hints: Hints) -> list[Row]:
    cells = [entry.texts[name] for entry in entries for name in wanted if name in entry.texts]
    mark = hints.decimal_mark or decimal_mark(cells)
    # Among whole numbers, 1.234 may be a thousand and more.
    whole = "time" not in by and any(cell.isdecimal() and len(cell) > 1 for cell in cells)
    rows, seen = [], Counter[Any]()
    for run, method, texts in entries:
        found = [name for name in wanted if name in texts]
        if not found and "measure" in run.given:
            continue
        try:
            if len(found) != 1:
                has = f"{_listed(found)}, which both mean" if found else "no"
                raise ValueError(f"{method} has {has} {by}; choose with --by, or use --columns")
            name = found[0] if "solver" in run.given else f"{method} {found[0]}".strip()
            cost = cost_in(name, texts[found[0]], mark, whole) if _is_solved(run, texts) else None
            values: dict[str, Any] = _described(run) | {"method": method}
            seen[key := tuple(values.values())] += 1
            if "solver" in run.given and seen[key] > 1:
                raise ValueError(
                    f"a second line for {method} on {values['problem']}; remove one, or tell them "
                    "apart in a column named n or start"
                )
        except ValueError as error:
            raise Doubt(run.number, str(error)) from None
        values |= {"solved": cost is not None, field_for(by): cost}
        rows.append(Row(**values, copy=seen[key]))
    return rows


def _described(run: Run) -> dict[str, Any]:
    size, start = run.given.get("n") or "0", run.given.get("start") or "standard"
    n = number("n", re.sub("[.,]", "", size) if GROUPED.fullmatch(size) else size, None)
    if not (n >= 0 and n.is_integer()):
        raise ValueError(f"n is {size!r}; write a whole number")
    start = repr(float(start)) if is_number(start) else start
    return {"problem": run.given["problem"], "n": int(n), "start": start}


def _is_solved(run: Run, texts: dict[str, str]) -> bool:
    """A run that has failed by one measure has failed by all."""
    given = run.given | {role: text for name, text in texts.items() if (role := role_of(name))}
    counts = (
        text for name, text in texts.items() if measure_of(name) not in (None, "f", "gradient norm")
    )
    if any(SURE_FAILURE.fullmatch(text.lower()) for text in counts):
        return False
    if "solved" in given:
        if given["solved"].lower() not in TRUTHS:
            raise ValueError(f"solved is {given['solved']!r}; write 1 or 0")
        return TRUTHS[given["solved"].lower()]
    status = given.get("status", "ok").lower()
    if status not in GOOD_STATUS and not (status and is_failure(status)):
        raise ValueError(
            f"the status {status!r} is ambiguous; add a column named solved, with 1 or 0"
        )
    return status in GOOD_STATUS


def _suspicions(first: Column, runs: list[Run]) -> list[str]:
    """A heading that no list has may still stand over sizes, or over the numbers of the lines."""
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
