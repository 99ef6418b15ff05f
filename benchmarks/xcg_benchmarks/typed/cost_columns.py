"""Which method and which measures a column of costs holds."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from xcg_benchmarks.typed.entries import is_numeric
from xcg_benchmarks.typed.hints import AmbiguousTable, Hints
from xcg_benchmarks.typed.vocabulary import LONGEST, UNIT, measures_in, parts_of, role_of

SEPARATOR = re.compile(r"[\s_:.,/(\[-]+")


@dataclass(frozen=True)
class Column:
    index: int
    heading: str
    role: str  # one of the vocabulary's; "measure" for names of measures; or "costs"
    method: str = ""
    measures: tuple[str, ...] = ()  # as they are written, in the order in which a cell has them


def with_methods(
    costs: list[Column], stacks: list[list[str]], hints: Hints, line: int, wordy: list[str]
) -> list[Column]:
    """A heading names a method, and perhaps its measures. The `wordy` columns hold no numbers."""
    found = []
    for column in costs:
        cells = [cell for cell in stacks[column.index] if cell and role_of(cell) != "solver"]
        method, measures = " ".join(cells), tuple[str, ...]()
        if column.role == "costs":
            method, measures = _split(cells, hints.measures)
        found.append(replace(column, method=method, measures=measures))
    split = {column.method for column in found if column.measures}
    if "" in split or not costs:
        advice = [f'If {name} holds their names, use --columns "{name}=solver"' for name in wordy]
        advice += [
            f'If {c.heading} is one, use --columns "{c.heading}=method"'
            for c in found
            if not c.method
        ]
        raise AmbiguousTable(
            line,
            "it has no column for method; give it one, or name a method in each heading of costs"
            + "".join(f". {text}" for text in advice[: len(wordy) or 1]),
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
                raise AmbiguousTable(
                    line,
                    f"{column.heading} names no measure, as other headings do; say what it is, as "
                    f'in --columns "{column.heading}=ignore"',
                )
            found[k] = replace(column, method=own[-1][0], measures=(own[-1][1].rstrip(")]"),))
    return found


def has_partner(heading: str, headings: Iterable[str]) -> bool:
    """Whether another heading names a method that this one does, as iter_FR for ok_FR."""
    words = SEPARATOR.split(heading.rstrip(")]"))
    splits = (_split([other], ()) for other in headings)
    return any(measures and method in words for method, measures in splits)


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


def with_parts(column: Column, cells: list[str], titles: str, hints: Hints) -> Column:
    """Cells such as 45/120/0.03 may have their measures named in a title, or by the user."""
    if len(column.measures) > 1 or not any(len(parts_of(c)) > 1 and is_numeric(c) for c in cells):
        return column
    lists = (word.strip("().,:;[]") for word in re.sub(r" ?/ ?", "/", titles[:2000]).split())
    named = {measures for word in lists if len(measures := measures_in(word)) > 1}
    measures = tuple(hints.measures) or (named.pop() if len(named) == 1 else column.measures)
    return replace(column, measures=measures)
