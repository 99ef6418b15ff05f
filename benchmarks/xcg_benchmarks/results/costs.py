"""Costs by solver and instance, and what follows from them."""

import functools
import itertools
import math
import operator
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from xcg_benchmarks.errors import UsageError
from xcg_benchmarks.results.rows import Row

MEASURES = {
    "iterations": "iterations",
    "evaluations": "evaluations",
    "restarts": "restarts",
    "cost": "cost",
    "time": "seconds",
    "cpu-time": "cpu_seconds",
}
GOAL = ("gtol", "norm", "maxiter", "budget", "dtype")


def field_for(by: str) -> str:
    """Where a row holds this measure. One that only a typed table has counts as a cost."""
    return MEASURES.get(by, "cost")


@dataclass(frozen=True)
class Costs:
    """A row for each instance that every solver ran, a column for each solver. A failure is inf."""

    by: str
    solvers: list[str]
    rows: list[list[Row]]
    values: Any
    left_out: list[Row]  # one for each instance that some solver did not run
    ties: float = 0.0  # costs within this relative difference are equal
    formulas: tuple[str, ...] = ()  # each $...$ in the labels that the user gave

    def ratios(self) -> Any:
        return self._ratios

    @functools.cached_property
    def _ratios(self) -> Any:
        """Each cost over the best on its instance.

        Where the best is zero, one unit is added to every cost there, so that a solver with a
        higher cost still counts as having solved it. For times the unit is the least measured.
        """
        best = self.values.min(axis=1, keepdims=True)
        positive = self.values[(self.values > 0) & np.isfinite(self.values)]
        unit = positive.min() if "time" in self.by and positive.size else 1
        shift = np.where(best == 0, unit, 0)
        ratios = (self.values + shift) / np.where(np.isfinite(best), best + shift, 1)
        return np.where(ratios <= 1 + self.ties, 1.0, ratios)

    def profile(self, solver: int, factors: Any) -> Any:
        """The share of instances solved within each factor of the best."""
        ratios = np.sort(self.ratios()[:, solver])
        return np.searchsorted(ratios[np.isfinite(ratios)], factors, side="right") / len(ratios)

    def wins_ties_losses(self, first: int, second: int) -> tuple[int, int, int]:
        """Wins, ties and losses of the first. Solving beats failing; two failures tie."""
        a, b = self.values[:, first], self.values[:, second]
        wins, losses = (int((x * (1 + self.ties) < y).sum()) for x, y in ((a, b), (b, a)))
        return wins, len(a) - wins - losses, losses

    def mean_ratio(self, first: int, second: int) -> float:
        """The geometric mean of first / second, over instances that both solve at some cost."""
        pairs = self.values[:, [first, second]]
        pairs = pairs[(np.isfinite(pairs) & (pairs > 0)).all(axis=1)]
        return geometric_mean(pairs[:, 0] / pairs[:, 1])

    @functools.cached_property
    def coverage(self) -> tuple[Any, Any]:
        """The solvers that have a total, and the instances that all of them solve.

        While there is no such instance, the solver that solves the fewest is left out.
        """
        solved = np.isfinite(self.values)
        order = np.argsort(-solved.sum(axis=0), kind="stable")
        shared = np.logical_and.accumulate(solved[:, order], axis=1)
        count = int(shared.any(axis=0).sum())
        return np.isin(np.arange(len(order)), order[:count]), shared[:, max(count - 1, 0)]

    def totals(self) -> Any:
        """NaN for a solver that has none."""
        solvers, instances = self.coverage
        return np.where(solvers, self.values[instances].sum(axis=0), math.nan)


def geometric_mean(numbers: Iterable[float]) -> float:
    logs = [math.log(number) for number in numbers]
    return math.exp(sum(logs) / len(logs)) if logs else math.nan


def backend_label(row: Row) -> str:
    return row.backend + (" (emulated, not a GPU)" if row.device_kind == "emulated" else "")


def place_labeller(rows: list[Row]) -> Callable[[Row], str]:
    """Names a row's backend, and its machine if there are several."""
    if len({row.machine for row in rows}) == 1:
        return backend_label
    return lambda row: f"{backend_label(row)} @ {row.machine}"


def unlike_goals(rows: list[Row]) -> list[str]:
    """A warning for each setting of the goal that is not the same in all rows."""
    values = {name: dict.fromkeys(map(operator.attrgetter(name), rows)) for name in GOAL}
    return [
        f"these runs differ in {name} ({', '.join(map(str, seen))}), so they do not share one goal"
        for name, seen in values.items()
        if len(seen) > 1
    ]


def costs_of(rows: list[Row], by: str) -> Costs:
    """The solvers are the methods, told apart by where they ran if that differs or is emulated."""
    place = place_labeller(rows)
    if len(set(map(place, rows))) == 1 and rows[0].device_kind != "emulated":
        return costs_by(rows, by, operator.attrgetter("method"), Row.instance)
    return costs_by(rows, by, lambda row: f"{row.method} on {place(row)}", Row.instance)


def costs_by(
    rows: list[Row], by: str, solver_of: Callable[[Row], str], instance_of: Callable[[Row], Any]
) -> Costs:
    solvers = list(dict.fromkeys(map(solver_of, rows)))
    table: dict[Any, dict[str, Row]] = defaultdict(dict)
    for row in rows:
        first = table[instance_of(row)].setdefault(solver_of(row), row)
        if first is not row and first != row:
            raise UsageError(
                f"there are two different rows for {solver_of(row)} on {row.problem}, n = {row.n}; "
                "remove one, or give the files different --machine names"
            )
    whole = [[ran[name] for name in solvers] for ran in table.values() if len(ran) == len(solvers)]
    if not whole:
        advice = "; ".join(unlike_goals(rows)) or "choose fewer"
        raise UsageError(f"no problem was run by all of {', '.join(solvers)}; {advice}")
    read, every = operator.attrgetter(field_for(by)), list(itertools.chain(*whole))
    for row in every:
        if row.solved and read(row) is None:
            raise UsageError(
                f"{row.method} has no {by} for {row.problem}; "
                "choose another --by, or leave it out with --methods"
                + "; xcg bench measures it with --repeats 2"
                * (by == "cpu-time")
            )
    values = np.reshape([read(row) if row.solved else math.inf for row in every], (len(whole), -1))
    partial = [next(iter(ran.values())) for ran in table.values() if len(ran) < len(solvers)]
    return Costs(by, solvers, whole, values.astype(float), partial)
