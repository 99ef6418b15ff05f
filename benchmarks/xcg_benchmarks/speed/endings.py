"""How often the default ending is right, on problems where it is hard to know when to stop."""

import itertools
import warnings
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

import xcg
from xcg_benchmarks.reports.tables import Table
from xcg_problems.arrays import Array
from xcg_problems.endings import KINDS, Case, build

SEEDS = 3
LARGE = 40  # unknowns; differences are then so dear that only one seed in SEEDS uses them
MAXFEV = 3000  # with a gradient
GRADIENTS = 500  # by differences, the budget is enough for this many more one-sided gradients

# By what the judge says of x: the verdict on a failure, and on a success.
VERDICTS = {
    "right": ("false alarm", "right"),
    "unclear": ("failure", "loose success"),
    "wrong": ("failure", "false success"),
}


class Record(NamedTuple):
    kind: str
    seed: int
    dtype: str
    differences: bool
    second: bool  # it starts from the answer of a first solve that succeeded
    verdict: str
    status: str
    evaluations: int
    excess: float  # of the true f over its least


def solve(case: Case, start: Array, differences: bool) -> xcg.Result:
    if differences:
        maxfev = MAXFEV + GRADIENTS * start.size
        return xcg.minimize(case.value, start, jac="2-point", bounds=case.bounds, maxfev=maxfev)
    return xcg.minimize(case.value_and_grad, start, jac=True, bounds=case.bounds, maxfev=MAXFEV)


def verdict(case: Case, result: xcg.Result, differences: bool) -> str:
    may_fail = case.flaw is not None and not (differences and case.flaw == "gradient")
    if may_fail and not result.success:
        return "right"
    return VERDICTS[case.judge(result.x)][bool(result.success)]


def runs(kind: str, seed: int, dtype: str) -> Iterator[Record]:
    case = build(kind, seed, dtype)
    is_dear = case.start.size >= LARGE and seed % SEEDS != 0
    for differences in (False,) if is_dear else (False, True):
        start = case.start
        for second in (False, True):
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                result = solve(case, start, differences)
                judged, excess = verdict(case, result, differences), case.excess(result.x)
            status, evaluations = xcg.Status(result.status).name, int(result.nfev)
            yield Record(
                kind, seed, dtype, differences, second, judged, status, evaluations, excess
            )
            if not result.success:
                break
            start = result.x


def records(seeds: Iterable[int] = range(SEEDS), kinds: Iterable[str] = KINDS) -> Iterator[Record]:
    for kind, seed in itertools.product(kinds, seeds):
        for dtype in ("float64", "float32"):
            yield from runs(kind, seed, dtype)


def summary(found: Iterable[Record]) -> Table:
    everything = list(found)
    groups = {
        f"{solve}, {gradient}": [r for r in everything if (r.second, r.differences) == (i, j)]
        for i, solve in enumerate(("first", "second"))
        for j, gradient in enumerate(("with a gradient", "by differences"))
    }
    shown = "false success", "right", "loose success", "false alarm", "failure"
    table: Table = [("solve", "runs", *(f"{name}, %" for name in shown), "median evaluations")]
    for name, group in (groups | {"all": everything}).items():
        if group:
            shares = (100 * sum(r.verdict == each for r in group) / len(group) for each in shown)
            table.append((name, len(group), *shares, np.median([r.evaluations for r in group])))
    return table


def endings() -> Table:
    return summary(records())
