"""What the headings say of each column."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from xcg_benchmarks.results.text import is_number
from xcg_benchmarks.typed.cells import UNNAMED
from xcg_benchmarks.typed.cost_columns import Column, has_partner, with_methods, with_parts
from xcg_benchmarks.typed.entries import is_failure, is_numeric, value_in
from xcg_benchmarks.typed.headings import Parts
from xcg_benchmarks.typed.hints import FLAG_ROLES, AmbiguousTable, Hints
from xcg_benchmarks.typed.vocabulary import SURE_FAILURE, measures_in, role_of, verdict_of

WORDY = re.compile(r"[^\W\d]|[(\[]")


def completed(parts: Parts, hints: Hints) -> Parts:
    """Adds a column of problems or of methods, if the table only implies one."""

    def with_column(parts: Parts, heading: str, cells: Iterator[str]) -> Parts:
        tops = [heading, *[""] * len(parts.header)]
        header = [(k, [top, *line]) for (k, line), top in zip(parts.header, tops, strict=False)]
        return Parts(parts.titles, header, [(k, [next(cells), *line]) for k, line in parts.body])

    headings = [cell for _, cells in parts.header for cell in cells if cell]
    roles = {hints.columns.get(heading) or role_of(heading) for heading in headings}
    first, second = ([c[k] for _, c in parts.body[:1000] if len(c) > max(k, 1)] for k in (0, 1))
    corner = " ".join(cells[0] for _, cells in parts.header).strip()
    if corner and roles.isdisjoint(("problem", "solver")) and not role_of(corner):
        outcomes = list(filter(_is_outcome, first))
        values = [value_in(cell) for cell in outcomes if cell]
        are_serial = values[:1] in ([0], [1]) and values == sorted(values)
        are_costs = (
            2 * sum(map(bool, outcomes)) > sum(map(bool, first))
            and not are_serial
            and not _is_text(second)
        )
        if hints.columns.get(corner, "method" * are_costs) == "method":
            parts = with_column(parts, "Problem", map(str, itertools.count(1)))
    is_bare = len(parts.header) == 1 and any(measures_in(h, hints.measures) for h in headings)
    if hints.method and is_bare and roles.isdisjoint(("solver", "method")):
        parts = with_column(parts, "Method", itertools.repeat(hints.method))
    return parts


def _is_outcome(cell: str) -> bool:
    return is_numeric(cell) or is_failure(cell) or verdict_of(cell) is not None


def _is_text(cells: list[str]) -> bool:
    words = (WORDY.match(cell) and not is_failure(cell) for cell in cells)
    return bool(cells) and all(words) and not all(map(_is_outcome, cells))


def columns_of(parts: Parts, hints: Hints, caption: str) -> list[Column]:
    line = parts.header[-1][0]
    stacks = [
        list(stack) for stack in itertools.zip_longest(*(c for _, c in parts.header), fillvalue="")
    ]
    lowest = parts.header[-1][1]
    numbers = [c for stack in stacks for c in stack if is_number(c) or is_numeric(c)]
    if not role_of(lowest[0]) and all(SURE_FAILURE.fullmatch(cell.lower()) for cell in lowest[1:]):
        numbers += lowest[1:]
    if numbers := [cell for cell in numbers if cell not in (*hints.columns, *hints.headings)]:
        raise AmbiguousTable(
            line,
            f"it has the number {numbers[0]} for a heading; begin the table with a line of "
            "headings, or give them as in --headings Problem FR PRP",
        )
    samples = [
        [c[k] for _, c in parts.body[:1000] if k < len(c) and c[k]] for k in range(len(stacks))
    ]
    roles = _roles(stacks, samples, hints, line)
    is_long = "solver" in roles
    costly = [k for k, role in enumerate(roles) if role in ("costs", "method")]
    lowest = [stacks[k][-1] for k in costly if stacks[k][-1]]
    if len(parts.header) > 1 and len(lowest) == 1 and measures_in(lowest[0], hints.measures):
        for k in costly:  # it spans all the methods
            stacks[k][-1] = lowest[0]
    _spread([stacks[k] for k in costly], line)
    headings = [" ".join(filter(None, stack)) for stack in stacks]
    for k in costly:
        said = hints.columns.get(headings[k], roles[k])
        roles[k] = roles[k] if said in FLAG_ROLES else said
    columns = [
        Column(k, heading, role)
        for k, (heading, role) in enumerate(zip(headings, roles, strict=True))
    ]
    costs = [columns[k] for k in costly if roles[k] in ("costs", "method")]
    if is_long:
        costs = [
            replace(
                c,
                measures=("",)
                if c.heading == UNNAMED
                else measures_in(c.heading, hints.measures) or (c.heading,),
            )
            for c in costs
        ]
    else:
        wordy = [
            c.heading
            for c in columns
            if c.role in ("ignore", "costs") and _is_text(samples[c.index])
        ]
        costs = with_methods(costs, stacks, hints, line, wordy)
        titles = " ".join([caption, *(cell for _, cells in parts.titles for cell in cells)])
        costs = [with_parts(column, samples[column.index], titles, hints) for column in costs]
    for column in costs:
        columns[column.index] = replace(column, role="costs")
    if unknown := [
        name
        for name in hints.columns
        if not any(
            name in (c.heading, *c.measures, *s) for c, s in zip(columns, stacks, strict=True)
        )
    ]:
        raise AmbiguousTable(
            line, f"no column is headed {unknown[0]}; there are {', '.join(filter(None, headings))}"
        )
    return columns


def _roles(stacks: list[list[str]], samples: list[list[str]], hints: Hints, line: int) -> list[str]:
    """The role of each column. It is "costs" unless the column is known to be something else."""
    roles, told = [], set()
    for k, (stack, cells) in enumerate(zip(stacks, samples, strict=True)):
        heading = " ".join(filter(None, stack))
        said = next((hints.columns[c] for c in (heading, *stack) if c in hints.columns), None)
        if said in FLAG_ROLES and (len(stack) > 1 or has_partner(heading, map(" ".join, stacks))):
            said = None  # it is one method's
        elif said == "method" and _is_text(cells):
            said = "solver"
        is_under_method = len(stack) > 1 and "costs" in roles and bool(stack[-1])
        known = None if measures_in(heading, hints.measures) else role_of(heading)
        if (
            known in (None, "solver")
            and cells
            and all(measures_in(c, hints.measures) for c in cells)
        ):
            known = "measure"
        elif known == "solver" and len(stack) > 1:  # a word over the names of the methods
            known = None
        elif known is None and len(stack) > 1 and not is_under_method:
            known = next(
                filter(None, (role_of(cell) for cell in stack if role_of(cell) != "solver")), None
            )
        elif known in ("status", "solved") and is_under_method:
            known = None
        roles.append(said or known or ("costs" if heading else ""))
        told |= {k} if said else set()

    def are_serial(k: int) -> bool:
        return all(cell.rstrip(".").isdecimal() for cell in samples[k][:-3] or samples[k][:1])

    def is_text(k: int) -> bool:
        return _is_text(samples[k])

    for role in ("problem", "n"):  # "Problem" or "N" may head the numbers of the lines
        same = [k for k, found in enumerate(roles) if found == role]
        if (
            len(same) == 2
            and same[0] not in told
            and are_serial(same[0])
            and (role == "n" or is_text(same[1]))
        ):
            roles[same[0]] = "copy" if same[0] == 0 else role
    if "problem" not in roles and "solver" not in roles:
        is_numbered = len(roles) > 2 and roles[1] in ("", "costs") and are_serial(0) and is_text(1)
        k = int(is_numbered)
        if roles[k] in ("", "costs", "copy") and k not in told:
            roles[: k + 1] = ["copy"] * k + ["problem"]
    for k in range(len(roles) - 1):  # words that stand before any costs describe the problem
        if roles[k] == "costs" and ("solver" in roles or not is_text(k)):
            break
        roles[k] = "ignore" if roles[k] == "costs" else roles[k]
    for role, count in Counter(roles).items():
        if count > 1 and role not in ("", "costs", "method", "ignore", "copy"):
            raise AmbiguousTable(
                line, f"it has two columns for {role}; remove one, or use --columns NAME=ignore"
            )
    if "problem" not in roles:
        raise AmbiguousTable(
            line, "it has no column for problem; name one so, or use --columns NAME=problem"
        )
    return roles


def _spread(stacks: list[list[str]], line: int) -> None:
    """Give an upper heading to each column that it spans, from the first or from the middle."""
    for level in reversed(range(len(stacks[0]) - 1 if stacks else 0)):
        tops, lower = [stack[level] for stack in stacks], [tuple(s[level + 1 :]) for s in stacks]
        if not any(tops):
            continue
        spread = tops.copy()
        for k in range(1, len(tops)):
            spread[k] = tops[k] or spread[k - 1]
        if not tops[0]:  # then a group ends where the headings below begin again
            groups, seen = [list[int]()], set[object]()
            for k, below in enumerate(lower):
                if below in seen:
                    groups.append([])
                    seen.clear()
                groups[-1].append(k)
                seen.add(below)
            names = [{tops[k] for k in group} - {""} for group in groups]
            if any(len(own) != 1 for own in names):
                raise AmbiguousTable(
                    line,
                    "it is unclear which columns an upper heading spans; put it over the first",
                )
            spread = [min(own) for own, group in zip(names, groups, strict=True) for _ in group]
        for stack, top in zip(stacks, spread, strict=True):
            stack[level] = top
