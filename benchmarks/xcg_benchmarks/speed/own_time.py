"""The solver's own time beside CG_DESCENT's, and the vectors that it holds."""

import functools
import math
import time
import tracemalloc
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np

import xcg
import xcg_problems
from xcg_benchmarks.errors import require
from xcg_benchmarks.reports.tables import Table
from xcg_benchmarks.speed.timing import best_times

SIZES = (10, 10**3, 10**5, 10**6)
METHODS = ("auto", "mscg")
ITERATIONS = 40
# These figures are those of a solve that learns a diagonal, and no preconditioner.
unlearned = mock.patch("xcg.running.host.learning.SMALLEST_SIZE", math.inf)


class Chain:
    """A cheap chain that takes many iterations at any size, with a clock for its own time.

    It writes the gradient in place, which spares CG_DESCENT a copy and costs xcg one.
    """

    def __init__(self, n: int) -> None:
        self.load = np.random.default_rng(0).uniform(1, 2, n) / n
        self.x0, self.g, self.seconds = np.zeros(n), np.empty(n), 0.0
        self._scipy = require("scipy.optimize")

    def fill(self, g: Any, x: Any) -> float:
        began = time.perf_counter()
        if len(x) < ITERATIONS:  # a quadratic would be solved, and a search would fail at the end
            f, g[:] = self._scipy.rosen(x), self._scipy.rosen_der(x)
        else:
            np.subtract(np.add(x, x, g), self.load, g)
            g[1:] -= x[:-1]
            g[:-1] -= x[1:]
            f = (x @ g - x @ self.load) / 2
        self.seconds += time.perf_counter() - began
        return float(f)

    def __call__(self, x: Any) -> tuple[float, Any]:
        return self.fill(self.g, x), self.g

    def time_outside(self, solve: Callable[[], int]) -> float:
        self.seconds, began = 0.0, time.perf_counter()
        count = solve()
        return (time.perf_counter() - began - self.seconds) / count


def _line(n: int) -> tuple[object, ...]:
    chain, cg_descent = Chain(n), require("pycgdescent")

    def ours(method: str) -> int:
        return int(
            xcg.minimize(chain, chain.x0, jac=True, method=method, gtol=0, maxiter=ITERATIONS).nfev
        )

    def theirs() -> int:
        result = cg_descent.minimize(
            lambda x: chain.fill(chain.g, x),
            chain.x0.copy(),
            jac=lambda g, x: chain.fill(g, x) and None,
            funjac=chain.fill,
            tol=0.0,
            options={"memory": 0, "maxit": ITERATIONS},
        )
        return int(result.nit)

    solves = {name: functools.partial(ours, name) for name in METHODS} | {"peer": theirs}
    times = best_times(
        {k: functools.partial(chain.time_outside, solve) for k, solve in solves.items()}
    )
    peer = times.pop("peer")
    return n, 1e6 * peer, *(cell for own in times.values() for cell in (1e6 * own, peer / own))


@unlearned
def own_time() -> Table:
    """For an evaluation; CG_DESCENT's is for an iteration, with memory 0. Set-up is included."""
    header = "n", "CG_DESCENT, us", *(cell for name in METHODS for cell in (f"{name}, us", "gain"))
    return [header, *map(_line, SIZES)]


def peak_vectors(n: int, action: Callable[[], object]) -> float:
    """The most memory that the action holds, in vectors of n float64 numbers."""
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1] / (8 * n)
    finally:
        tracemalloc.stop()


@unlearned
def vectors_held(n: int = 10**7) -> Table:
    """The peak of a solve beyond that of one evaluation."""
    peak = functools.partial(peak_vectors, n)
    problem = xcg_problems.get("springs", n)
    fun, x0 = problem.value_and_grad, problem.start()
    alone = peak(lambda: fun(x0))
    solve = functools.partial(xcg.minimize, fun, x0, jac=True, maxiter=10)
    held = [peak(functools.partial(solve, method=name)) - alone for name in METHODS]
    return [("n", *METHODS), (n, *held)]
