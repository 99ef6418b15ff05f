"""Which backend to use at which n, for one solve and for many."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

from xcg_benchmarks.reports.tables import Table
from xcg_benchmarks.results.rows import INSIDE_JIT, Row

NOISE = 0.1  # a smaller lead is a tie, however steady the repeats were
NOISE_OF_ONE = 0.25  # the same for a first solve, which can be timed only once
FAILURES = {"out of memory": "ran out of memory", "timeout": "ran out of time"}

Runs = dict[str, Row]  # of one problem by one method, by backend


def spread(row: Row) -> float | None:
    """How much slower the slowest repeat was than the fastest."""
    return row.slowest_seconds / row.seconds - 1 if row.slowest_seconds and row.seconds else None


def _seconds(row: Row, once: bool) -> float:
    return (row.seconds or 0) + once * (row.compile_seconds or 0)


def _scatter(row: Row) -> float:
    return (row.slowest_seconds or 0) - (row.seconds or 0)


def _outruns(quick: Row, slow: Row, once: bool) -> bool:
    """Whether `quick` leads by more than its own noise, however unsteady `slow` was."""
    noise = max(_scatter(quick), _seconds(quick, once) * (NOISE_OF_ONE if once else NOISE))
    return _seconds(slow, once) - _seconds(quick, once) > noise


def are_tied(a: Row, b: Row, once: bool = False) -> bool:
    quick, slow = sorted((a, b), key=lambda row: _seconds(row, once))
    lead = _seconds(slow, once) - _seconds(quick, once)
    return not _outruns(quick, slow, once) or lead <= _scatter(slow)


@dataclass(frozen=True)
class SizeGroup:
    """The problems of one size that the same backends tried, with the runs that solved them."""

    n: int
    problems: list[Runs]

    def winners(self, once: bool) -> tuple[str, ...]:
        """The backends that are the fastest, or tie with it, on every problem."""
        each = []
        for runs in self.problems:
            best = min(runs.values(), key=lambda row: _seconds(row, once))
            each.append([name for name, row in runs.items() if are_tied(row, best, once)])
        found = tuple(name for name in each[0] if all(name in names for names in each))
        # Noisy repeats may earn a backend a tie, but not a recommendation.
        if len(found) == 1 and any(
            _outruns(row, runs[found[0]], once) for runs in self.problems for row in runs.values()
        ):
            return ()
        return found

    def is_won_by_gpu(self) -> bool:
        winners = self.winners(once=False)
        return bool(winners) and all(_is_on_gpu(self.problems[0][name]) for name in winners)

    def break_even(self) -> tuple[str, int] | None:
        """The backend that wins in the long run but not at once, and the solves that it needs."""
        first, last = self.winners(once=True), self.winners(once=False)
        if not first or len(last) != 1 or last[0] in first:
            return None
        solves = 1
        for runs in self.problems:
            quick, patient = runs[first[0]], runs[last[0]]
            if are_tied(quick, patient):
                return None
            debt = (patient.compile_seconds or 0) - (quick.compile_seconds or 0)
            solves = max(
                solves, math.ceil(debt / (_seconds(quick, False) - _seconds(patient, False)))
            )
        return last[0], solves


def contests(rows: list[Row], place: Callable[[Row], str]) -> list[SizeGroup]:
    real = [row for row in rows if row.device_kind != "emulated"]
    emulated = {(row.backend, row.machine) for row in rows if row.device_kind == "emulated"}
    found = []
    for n in sorted({row.n for row in real}):
        tried: dict[object, Runs] = {}
        for row in real:
            if row.n == n and (row.backend, row.machine) not in emulated:
                tried.setdefault((row.instance(), row.method), {})[place(row)] = row
        entrants = {name for runs in tried.values() for name in runs}
        solved = [
            {_call(name, row): row for name, row in runs.items() if row.solved and row.seconds}
            for runs in tried.values()
            if len(runs) == len(entrants) > 1
        ]
        if any(solved):
            found.append(SizeGroup(n, list(filter(None, solved))))
    return found


def _call(name: str, row: Row) -> str:
    is_inside = row.sweeps == INSIDE_JIT or (row.format == 1 and row.backend.startswith("jax"))
    return name + " inside your own jax.jit" * is_inside


def sentences(found: list[SizeGroup]) -> list[str]:
    if not found:
        return ["No two real backends ran the same problem to its end, so there is no advice."]
    said = [
        f"For one solve, counting compilation, {_by_range(found, once=True)}.",
        f"For many solves of the same problem, {_by_range(found, once=False)}.",
    ]
    repaid: dict[str, list[str]] = {}
    for contest in found:
        if (break_even := contest.break_even()) is not None:
            name, solves = break_even
            repaid.setdefault(name, []).append(f"{_about(solves)} solves at n = {contest.n:,}")
    return said + [
        f"{name} repays its compilation after {_and(cases)}." for name, cases in repaid.items()
    ]


def on_batches(found: list[SizeGroup]) -> list[str]:
    """Here a contest's n counts members."""
    if not found:
        return []
    said = [f"For a batch of small fits, {_by_range(found, once=False, unit=('', ' members'))}."]
    if any(
        _is_on_gpu(row) for contest in found for runs in contest.problems for row in runs.values()
    ):
        won = list(itertools.takewhile(SizeGroup.is_won_by_gpu, reversed(found)))
        said.append(
            f"The GPU wins from {won[-1].n:,} members on."
            if won
            else f"The GPU does not win at {found[-1].n:,} members, the most that were tried."
        )
    return said


def _is_on_gpu(row: Row) -> bool:
    return row.device_kind == "gpu"


def failures(rows: list[Row], place: Callable[[Row], str]) -> list[str]:
    """A sentence for each way in which a backend fell short, with the sizes."""
    found: dict[tuple[str, str], list[Row]] = {}
    has_both = len({row.dtype for row in rows}) > 1
    for row in rows:
        if not row.solved:
            how = FAILURES.get(row.status, "found no solution") + f" in {row.dtype}" * has_both
            found.setdefault((place(row), how), []).append(row)
    return [
        f"{name} {how} at n = {_and([f'{n:,}' for n in sorted({row.n for row in own})])}, "
        f"on {_and(list(dict.fromkeys(row.problem for row in own)))}."
        for (name, how), own in found.items()
    ]


def table(found: list[SizeGroup], problem: str) -> Table:
    def named(winners: tuple[str, ...]) -> str:
        return (
            f"tie: {', '.join(winners)}" if len(winners) > 1 else "".join(winners) or "it depends"
        )

    lines: Table = []
    for contest in found:
        break_even, winners = contest.break_even(), map(contest.winners, (True, False))
        solves = "-" if break_even is None else _about(break_even[1])
        lines.append((problem, contest.n, *map(named, winners), solves))
    return lines


def _by_range(found: list[SizeGroup], once: bool, unit: tuple[str, str] = ("n = ", "")) -> str:
    parts = []
    for winners, group in itertools.groupby(found, lambda contest: contest.winners(once)):
        sizes = [contest.n for contest in group]
        first = f"{unit[0]}{sizes[0]:,}"
        span = (f"from {first} to {sizes[-1]:,}" if sizes[1:] else f"at {first}") + unit[1]
        if len(winners) == 1:
            parts.append(f"use {winners[0]} {span}")
        else:
            parts.append(
                f"{_and(list(winners))} tie {span}"
                if winners
                else f"it depends on the problem {span}"
            )
    return "; ".join(parts)


def _and(items: list[str]) -> str:
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"


def _about(count: int) -> str:
    return f"{float(f'{count:.2g}'):,.0f}"
