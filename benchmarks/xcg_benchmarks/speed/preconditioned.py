"""What a preconditioner costs the solver itself. The identity leaves only that cost."""

import functools
from typing import Any

import numpy as np

import xcg
from xcg_benchmarks.reports.tables import Table
from xcg_benchmarks.speed.own_time import ITERATIONS, Chain, peak_vectors, unlearned
from xcg_benchmarks.speed.timing import best_times

SIZE = 512**2
SOLVES: dict[str, dict[str, Any]] = {
    "3 pairs": {"method": xcg.method(memory=3)},
    "3 pairs, bounds": {"method": xcg.method(memory=3), "bounds": (-1e6, 1e6)},
    "mscg": {"method": "mscg"},
}
METRICS = {"without": None, "with": lambda g: g}


def _row(name: str) -> tuple[object, ...]:
    chain = Chain(SIZE)

    def with_new_gradient(x: Any) -> tuple[float, Any]:
        return chain.fill(g := np.empty(SIZE), x), g

    def solve(fun: Any, precondition: Any) -> int:
        options: Any = SOLVES[name] | {"jac": True, "gtol": 0, "maxiter": ITERATIONS}
        return int(xcg.minimize(fun, chain.x0, precondition=precondition, **options).nfev)

    solves = {key: functools.partial(solve, chain, m) for key, m in METRICS.items()}
    times = best_times({key: functools.partial(chain.time_outside, s) for key, s in solves.items()})
    peaks = [
        peak_vectors(SIZE, functools.partial(solve, with_new_gradient, m)) for m in METRICS.values()
    ]
    return name, *(1e6 * own for own in times.values()), times["with"] / times["without"], *peaks


@unlearned
def cost_of_the_identity() -> Table:
    """The time outside the objective for an evaluation, and the peak with the objective's own."""
    header = "solve", "without, us", "with, us", "ratio", "vectors without", "vectors with"
    return [header, *map(_row, SOLVES)]
