"""Which backend to use at which n, for one solve and for many."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

from xcg_benchmarks.reports.tables import Table
from xcg_benchmarks.results.rows import Row


@dataclass(frozen=True)
class Timing:
    """Seconds for a solve, as a mean over problems."""

    fastest: float  # of the repeats
    slowest: float
    compiling: float


@dataclass(frozen=True)
class Contest:
    """The backends that solved the same problems at one size."""

    n: int
    timings: dict[str, Timing]

    def winners(self, once: bool) -> tuple[str, ...]:
        """The fastest, and any that is within the spread of its repeats."""
        best = self.timings[self._fastest(once)]
        limit = best.slowest + once * best.compiling
        return tuple(k for k, t in self.timings.items() if t.fastest + once * t.compiling <= limit)

    def _fastest(self, once: bool) -> str:
        totals = {k: t.fastest + once * t.compiling for k, t in self.timings.items()}
        return min(totals, key=totals.__getitem__)

    def repayment(self) -> tuple[str, int] | None:
        """The backend that wins in the long run but not at once, and the solves that it needs."""
        first, last = self._fastest(once=True), self._fastest(once=False)
        if first in self.winners(once=False):
            return None
        quick, patient = self.timings[first], self.timings[last]
        debt, saving = patient.compiling - quick.compiling, quick.fastest - patient.fastest
        return last, max(1, math.ceil(debt / saving))


def contests(rows: list[Row], place: Callable[[Row], str]) -> list[Contest]:
    timed = [row for row in rows if row.solved and row.seconds and row.device_kind != "emulated"]
    found = []
    for n in sorted({row.n for row in timed}):
        runs: dict[str, dict[object, Row]] = {}
        for row in timed:
            if row.n == n:
                runs.setdefault(place(row), {})[row.instance(), row.method] = row
        shared = set.intersection(*map(set, runs.values()))
        if len(runs) > 1 and shared:
            timings = {name: _timing([own[key] for key in shared]) for name, own in runs.items()}
            found.append(Contest(n, timings))
    return found


def sentences(found: list[Contest]) -> list[str]:
    if not found:
        return ["No two real backends solved the same problem, so there is nothing to compare."]
    said = [
        f"For one solve, counting compilation, {_by_range(found, once=True)}.",
        f"For many solves of the same problem, {_by_range(found, once=False)}.",
    ]
    repaid: dict[str, list[str]] = {}
    for contest in found:
        if (repayment := contest.repayment()) is not None:
            name, solves = repayment
            repaid.setdefault(name, []).append(f"{_about(solves)} solves at n = {contest.n:,}")
    return said + [
        f"{name} repays its compilation after {_and(cases)}." for name, cases in repaid.items()
    ]


def table(found: list[Contest], problem: str = "all") -> Table:
    def named(winners: tuple[str, ...]) -> str:
        return winners[0] if len(winners) == 1 else f"tie: {', '.join(winners)}"

    lines: Table = []
    for contest in found:
        repayment = contest.repayment()
        solves = "-" if repayment is None else _about(repayment[1])
        lines.append(
            (
                problem,
                contest.n,
                named(contest.winners(True)),
                named(contest.winners(False)),
                solves,
            )
        )
    return lines


def _timing(rows: list[Row]) -> Timing:
    times = [(r.seconds, r.slowest_seconds or r.seconds, r.compile_seconds) for r in rows]
    return Timing(*(sum(t or 0 for t in column) / len(rows) for column in zip(*times, strict=True)))


def _by_range(found: list[Contest], once: bool) -> str:
    parts = []
    for winners, group in itertools.groupby(found, lambda contest: contest.winners(once)):
        sizes = [contest.n for contest in group]
        span = (
            f"at n = {sizes[0]:,}" if len(sizes) == 1 else f"from n = {sizes[0]:,} to {sizes[-1]:,}"
        )
        parts.append(
            f"use {winners[0]} {span}" if len(winners) == 1 else f"{_and(list(winners))} tie {span}"
        )
    return "; ".join(parts)


def _and(items: list[str]) -> str:
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"


def _about(count: int) -> str:
    return f"{float(f'{count:.2g}'):,.0f}"
