"""Which runs failed. A column that is not understood, and could say so, stops the reading."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

from xcg_benchmarks.results.reading import TRUTHS
from xcg_benchmarks.typed.cost_columns import Column
from xcg_benchmarks.typed.entries import is_numeric, value_in
from xcg_benchmarks.typed.hints import FLAG_ROLES, AmbiguousTable, Hints
from xcg_benchmarks.typed.runs import Run
from xcg_benchmarks.typed.vocabulary import (
    FAILING,
    SURE_FAILURE,
    is_cost,
    measure_of,
    role_of,
    verdict_of,
)

T = TypeVar("T")
MARKED = "failed"  # in place of a cell that --failures names
FEW_CODES = 6


class Block(NamedTuple):
    """All that a table says of one method; or of all, if each line names its own."""

    runs: list[Run]
    method: str
    texts: dict[str, list[str]]  # by measure, as it is written; "" if the table names none


def each_distinct(read: Callable[[str], T], cells: list[str], runs: list[Run]) -> list[T]:
    """What each cell says. One that repeats is read once."""
    found = {}
    for cell in dict.fromkeys(cells):
        try:
            found[cell] = read(cell)
        except ValueError as error:
            raise AmbiguousTable(runs[cells.index(cell)].number, str(error)) from None
    return list(map(found.__getitem__, cells))


def marked(block: Block, hints: Hints, unmatched: set[str]) -> Block:
    """Adds the columns that apply to a whole line, and turns the user's marks into failures."""

    def mark(cell: str) -> str:
        unmatched.difference_update(marks := hints.marks_in(cell))
        return MARKED if marks else cell

    roles = block.runs[0].given.keys() & FLAG_ROLES
    texts = block.texts | {f"={role}": [run.given[role] for run in block.runs] for role in roles}
    if hints.failures:
        texts = {name: each_distinct(mark, cells, block.runs) for name, cells in texts.items()}
    return block._replace(texts=texts)


def flag_role(name: str, blocks: list[Block], hints: Hints) -> str | None:
    """How this measure tells of success, if it does. Words such as "failure" need no heading."""
    role = name[1:] if name.startswith("=") else hints.columns.get(name) or role_of(name)
    if role in FLAG_ROLES:
        return role
    if role or not name or measure_of(name):
        return None
    cells = {cell for block in blocks for cell in block.texts.get(name, ())}
    return "status" if all(verdict_of(cell) is not None for cell in cells) else None


def solved(
    blocks: list[Block], wanted: list[str], columns: list[Column], hints: Hints, line: int
) -> list[list[bool]]:
    """Whether each run of each block was solved. A failure by one measure counts for all."""
    names = dict.fromkeys(name for block in blocks for name in block.texts)
    roles, found = {name: flag_role(name, blocks, hints) for name in names}, []
    heeded = [name for name in names if hints.columns.get(name) != "ignore"]
    for runs, _, texts in blocks:
        verdicts = [
            each_distinct(_judge(name, roles[name]), texts[name], runs)
            for name in heeded
            if name in texts and (roles[name] or is_cost(name) or not measure_of(name))
        ]
        found.append(list(map(all, zip([True] * len(runs), *verdicts, strict=True))))

    unknown = [n for n in heeded if not (roles[n] or is_cost(n) or n in (*wanted, *hints.measures))]
    for name in unknown:
        cells = Counter(_of_solved(name, blocks, found))
        if measure_of(name):  # f, or the gradient's norm
            is_doubtful = any(
                SURE_FAILURE.fullmatch(c.lower()) or c.lower() == "nan" for c in cells
            )
        else:
            is_doubtful = _could_be_flags(cells)
        if is_doubtful:
            raise _doubt(line, name, cells)
    for column in columns:
        if column.role == "ignore" and column.heading not in hints.columns:
            cells = Counter(
                c for b in blocks[:1] for run in b.runs for c in run.cells[column.index :][:1]
            )
            if any(FAILING.search(cell) for cell in cells) or (
                len(cells) > 1 and TRUTHS.keys() >= {*map(str.lower, cells)}
            ):
                raise _doubt(line, column.heading, cells)
    flags = [b for b in blocks if len(b.runs) > 2 and set(b.texts.get("", ())) == {"0", "1"}]
    for block in flags if len(flags) < len(blocks) else ():
        if block.method not in hints.columns:
            raise _doubt(line, block.method, Counter("01"), ", or =method")
    return found


def _judge(name: str, role: str | None) -> Callable[[str], bool]:
    def is_solved(cell: str) -> bool:
        if role is None or cell == MARKED:
            return not SURE_FAILURE.fullmatch(cell.lower())
        if (verdict := verdict_of(cell)) is not None:
            return verdict
        if role == "failed" and (is_numeric(cell) or cell.lower() in TRUTHS):
            return not TRUTHS.get(cell.lower(), value_in(cell) != 0)
        if role == "solved" and cell.lower() in TRUTHS:
            return TRUTHS[cell.lower()]
        raise ValueError(
            f"solved is {cell!r:.60}; write 1 or 0" if role == "solved" else
            f"the status {cell.lower()!r:.60} is ambiguous; name it in --failures if it is one, or "
            "add a column named solved, with 1 or 0"
        )  # fmt: skip

    return is_solved


def _of_solved(name: str, blocks: list[Block], found: list[list[bool]]) -> Iterator[str]:
    for block, flags in zip(blocks, found, strict=True):
        yield from (
            cell for cell, flag in zip(block.texts.get(name, ()), flags, strict=False) if flag
        )


def _could_be_flags(cells: Counter[str]) -> bool:
    """Words that differ from run to run; or a few whole numbers, as exit codes are."""
    if any(FAILING.search(cell) or cell.lower() in ("false", "no") for cell in cells):
        return True
    if len(cells) < 2:
        return False
    if not all(cell.lstrip("+-.")[:1].isdecimal() for cell in cells):
        return True
    codes = list(map(value_in, cells)) if len(cells) <= FEW_CODES else [math.nan]
    is_small = cells.total() > len(cells) or max(codes) <= 2
    return all(code.is_integer() for code in codes) and min(codes) <= 1 and is_small


def _doubt(line: int, name: str, cells: Counter[str], more: str = "") -> AmbiguousTable:
    shown = ", ".join(repr(cell[:30]) for cell in list(cells)[:3])
    return AmbiguousTable(
        line,
        f"{name} is not understood, and its cells ({shown}) could say that a run failed. Use "
        f'--columns "{name}=solved" if true or 1 is a success, =failed if false or 0 is, '
        f"=status for words, or =ignore{more}",
    )


def limits(blocks: list[Block], found: list[list[bool]], wanted: list[str]) -> Iterator[str]:
    """A script often writes its limit as the cost of a run that failed."""
    for name in dict.fromkeys(
        n for block in blocks for n in block.texts if n in wanted or is_cost(n)
    ):
        cells = Counter(_of_solved(name, blocks, found))
        values = {cell: value for cell in cells if (value := value_in(cell)) > 0}
        top = max(values, key=values.__getitem__, default="")
        if (count := sum(cells[cell] for cell in values if values[cell] == values[top])) > 1:
            yield (
                f"  Beware: the largest {name or 'cost'}, {top}, stands {count} times. If it is a "
                f"limit that failed runs reached, use --failures {top}."
            )
