"""Which lines of a table are its headings, and what they say of each column."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from xcg_benchmarks.results.text import Line, is_number
from xcg_benchmarks.typed.entries import is_failure, is_numeric, parts_of
from xcg_benchmarks.typed.hints import Doubt, Hints
from xcg_benchmarks.typed.vocabulary import LONGEST, UNIT, measure_of, role_of

MOST_TITLE_LINES = 50
WORDY = re.compile(r"[^\W\d]|[(\[]")
SEPARATOR = re.compile(r"[\s_:.,/(\[-]+")


@dataclass(frozen=True)
class Column:
    index: int
    heading: str
    role: str  # one of the vocabulary's; "measure" for names of measures; or "costs"
    method: str = ""
    measures: tuple[str, ...] = ()  # as they are written, in the order in which a cell has them


class Parts(NamedTuple):
    titles: list[Line]
    header: list[Line]
    body: list[Line]


def measures_in(text: str, own: Sequence[str] = ()) -> tuple[str, ...]:
    """The measures that the text names, if it names no more. Of several, one may be unknown."""
    text = text.strip()
    if len(text) > LONGEST:
        return ()
    if text in own or measure_of(text):
        return (text,)
    unit = UNIT.search(text)
    parts = parts_of(text[: unit.start()] if unit else text.removeprefix("("))
    known = sum(part in own or measure_of(part) is not None for part in parts)
    is_list = known >= max(2, len(parts) - 1) and (parts[0] in own or measure_of(parts[0]))
    return tuple(parts) if is_list else ()


def parted(lines: list[Line]) -> Parts | None:
    """The headings end where the numbers begin. Of the lines above, they take what they need."""
    indent = min((next(k for k, c in enumerate(cells) if c) for _, cells in lines), default=0)
    lines = [(number, cells[indent:]) for number, cells in lines] if indent else lines
    width = max((_fullness(cells) for _, cells in lines[: 2 * MOST_TITLE_LINES]), default=0)
    last = None
    for k, (_, cells) in enumerate(lines[:MOST_TITLE_LINES]):
        filled = [cell for cell in cells[1:] if cell]
        has_costs = any(map(is_numeric, filled)) or all(map(is_failure, filled))
        if filled and not has_costs and (last is None or not _is_run(cells, lines[last][1])):
            last = k
        elif filled and (last is not None or _fullness(cells) >= width or role_of(cells[0])):
            last = k if last is None else last
            break
    if last is None:
        return None
    first = last
    while first > max(last - 2, 0) and _needs_more(lines[first : last + 1], lines[first - 1][1]):
        first -= 1
    return Parts(lines[:first], lines[first : last + 1], lines[last + 1 :])


def _fullness(cells: list[str]) -> int:
    return 1 + sum(map(bool, cells[1:]))  # the corner may be blank


def _is_run(cells: list[str], above: list[str]) -> bool:
    """A line with no number in it may still be a run, such as one that failed."""
    is_named = any(
        cell and role_of(top) == "problem" for cell, top in zip(cells, above, strict=False)
    )
    is_whole_header = is_named and sum(map(bool, above)) >= sum(map(bool, cells))
    return is_whole_header and not any(role_of(cell) or measures_in(cell) for cell in cells)


def _needs_more(header: list[Line], above: list[str]) -> bool:
    stacks = list(itertools.zip_longest(*(cells for _, cells in header), fillvalue=""))
    roles = {role_of(cell) for stack in stacks for cell in stack}
    if "solver" in roles or not any(above[1:]):
        return False
    own = [" ".join(filter(None, stack)) for stack in stacks[1:] if not any(map(role_of, stack))]
    is_unsaid = any(
        role_of(top) and not any(stack) for top, stack in zip(above, stacks, strict=False)
    )
    is_unclear = len(header) == 1 and (len(set(filter(None, own))) < sum(map(bool, own)))
    return is_unsaid or is_unclear or all(map(measures_in, filter(None, own)))


def columns_of(parts: Parts, hints: Hints, caption: str) -> list[Column]:
    line = parts.header[-1][0]
    stacks = [
        list(stack) for stack in itertools.zip_longest(*(c for _, c in parts.header), fillvalue="")
    ]
    for stack in stacks:
        if numbers := [cell for cell in stack if is_number(cell) and cell not in hints.columns]:
            raise Doubt(
                line,
                f"it has the number {numbers[0]} for a heading; begin the table with a line such "
                "as problem,n,FR,PRP",
            )
    samples = [
        [c[k] for _, c in parts.body[:1000] if k < len(c) and c[k]] for k in range(len(stacks))
    ]
    roles = _roles(stacks, samples, hints, line)
    is_long = "solver" in roles
    costly = [k for k, role in enumerate(roles) if role in ("costs", "method")]
    _spread([stacks[k] for k in costly], line)
    headings = [" ".join(filter(None, stack)) for stack in stacks]
    for k in costly:
        roles[k] = hints.columns.get(headings[k], roles[k])
    columns = [
        Column(k, heading, role)
        for k, (heading, role) in enumerate(zip(headings, roles, strict=True))
    ]
    costs = [columns[k] for k in costly if roles[k] in ("costs", "method")]
    if is_long:
        costs = [
            replace(c, measures=measures_in(c.heading, hints.measures) or (c.heading,))
            for c in costs
        ]
    else:
        costs = _with_methods(costs, stacks, hints, line)
        titles = " ".join([caption, *(cell for _, cells in parts.titles for cell in cells)])
        costs = [_with_parts(column, samples[column.index], titles, hints) for column in costs]
    for column in costs:
        columns[column.index] = replace(column, role="costs")
    if unknown := [
        name
        for name in hints.columns
        if not any(name in (h, *s) for h, s in zip(headings, stacks, strict=True))
    ]:
        raise Doubt(
            line, f"no column is headed {unknown[0]}; there are {', '.join(filter(None, headings))}"
        )
    return columns


def _roles(stacks: list[list[str]], samples: list[list[str]], hints: Hints, line: int) -> list[str]:
    """ "costs" for any column that is not known to be something else."""
    roles, told = [], set()
    for k, (stack, cells) in enumerate(zip(stacks, samples, strict=True)):
        heading = " ".join(filter(None, stack))
        said = next((hints.columns[c] for c in (heading, *stack) if c in hints.columns), None)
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
        return bool(samples[k]) and all(WORDY.match(c) and not is_failure(c) for c in samples[k])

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
        k = (
            1
            if len(roles) > 2 and roles[1] in ("", "costs") and are_serial(0) and is_text(1)
            else 0
        )
        if roles[k] in ("", "costs", "copy") and k not in told:
            roles[: k + 1] = ["copy"] * k + ["problem"]
    for k in range(len(roles) - 1):  # words that stand before any costs describe the problem
        if roles[k] == "costs" and ("solver" in roles or not is_text(k)):
            break
        roles[k] = "ignore" if roles[k] == "costs" else roles[k]
    for role, count in Counter(roles).items():
        if count > 1 and role not in ("", "costs", "method", "ignore", "copy"):
            raise Doubt(
                line, f"it has two columns for {role}; remove one, or use --columns NAME=ignore"
            )
    if "problem" not in roles:
        raise Doubt(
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
                raise Doubt(
                    line,
                    "it is unclear which columns an upper heading spans; put it over the first",
                )
            spread = [min(own) for own, group in zip(names, groups, strict=True) for _ in group]
        for stack, top in zip(stacks, spread, strict=True):
            stack[level] = top


def _with_methods(
    costs: list[Column], stacks: list[list[str]], hints: Hints, line: int
) -> list[Column]:
    """A heading names a method, and perhaps its measures."""
    found = []
    for column in costs:
        cells = [cell for cell in stacks[column.index] if cell and role_of(cell) != "solver"]
        method, measures = " ".join(cells), tuple[str, ...]()
        if column.role == "costs":
            method, measures = _split(cells, hints.measures)
        found.append(replace(column, method=method, measures=measures))
    split = {column.method for column in found if column.measures}
    if "" in split or not costs:
        names = ", ".join(column.heading for column in found if not column.method)
        raise Doubt(
            line,
            "it has no column for method; give it one, or name a method in each heading of costs"
            + f". If {names} is a method, use --columns NAME=method" * bool(names),
        )
    if (
        sum(bool(column.measures) for column in found) == 1 and len(found) > 1
    ):  # a name like any other
        return [replace(column, method=column.heading, measures=()) for column in found]
    for k, column in enumerate(found):
        if split and not column.measures and column.method not in split and column.role == "costs":
            cuts = [
                (column.heading[: m.start()], column.heading[m.end() :])
                for m in SEPARATOR.finditer(column.heading[:LONGEST])
            ]
            own = [(a, b) for a, b in cuts if a in split] + [(b, a) for a, b in cuts if b in split]
            if not own:
                raise Doubt(
                    line,
                    f"{column.heading} names no measure, as other headings do; say what it is, as "
                    f'in --columns "{column.heading}=ignore"',
                )
            found[k] = replace(column, method=own[-1][0], measures=(own[-1][1].rstrip(")]"),))
    return found


def _split(cells: list[str], own: Sequence[str]) -> tuple[str, tuple[str, ...]]:
    """From FR NI, NI (FR), FR above NI, and the like."""
    text = " ".join(cells)
    for k, cell in enumerate(cells):
        rest = cells[:k] + cells[k + 1 :]
        if (measures := measures_in(cell, own)) and not any(map(UNIT.fullmatch, rest)):
            return " ".join(rest), measures
    gaps = list(SEPARATOR.finditer(text)) if len(text) <= LONGEST else []
    for gap in gaps:
        after = text[gap.end() :]
        if gap.start() and (
            measures := measures_in(after[:-1] if gap[0][-1] in "([" else after, own)
        ):
            return text[: gap.start()], measures
    for gap in reversed(gaps):
        if text[gap.end() :] and (measures := measures_in(text[: gap.start()], own)):
            return text[gap.end() :].rstrip(")]" * (gap[0][-1] in "([")), measures
    return text, ()


def _with_parts(column: Column, cells: list[str], titles: str, hints: Hints) -> Column:
    """Cells such as 45/120/0.03 may have their measures named in a title, or by the user."""
    if len(column.measures) > 1 or not any(len(parts_of(c)) > 1 and is_numeric(c) for c in cells):
        return column
    lists = (word.strip("().,:;[]") for word in re.sub(r" ?/ ?", "/", titles[:2000]).split())
    named = {measures for word in lists if len(measures := measures_in(word)) > 1}
    measures = tuple(hints.measures) or (named.pop() if len(named) == 1 else column.measures)
    return replace(column, measures=measures)
