"""The solver's own time beside CG_DESCENT's, and the vectors that it holds."""

import functools
import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np

import xcg
from xcg_benchmarks.errors import require
from xcg_benchmarks.reports.tables import Table
from xcg_benchmarks.speed.timing import best_times

SIZES = (10, 10**3, 10**5, 10**6)
METHODS = ("auto", "mscg")
ITERATIONS = 40


class Chain:
    """A cheap function that takes many iterations at any size, with a clock for its own time."""

    def __init__(self, n: int) -> None:
        self.x0, self.seconds = np.random.default_rng(0).uniform(-2, 2, n), 0.0

    def __call__(self, x: Any) -> tuple[float, Any]:
        began = time.perf_counter()
        head, gap = x[:-1] - 1, x[1:] - x[:-1] * x[:-1]
        g = np.zeros_like(x)
        g[:-1] = 2 * head - 400 * x[:-1] * gap
        g[1:] += 200 * gap
        f = float(100 * (gap @ gap) + head @ head)
        del head, gap
        self.seconds += time.perf_counter() - began
        return f, g

    def fill(self, g: Any, x: Any) -> float:
        """For CG_DESCENT, which is charged for the copy as xcg is for its own."""
        f, g[:] = self(x)
        return f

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
            lambda x: chain(x)[0],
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
    return n, 1e6 * peer, *(cell for own in times.values() for cell in (1e6 * own, own / peer))


def own_time() -> Table:
    """For an evaluation; CG_DESCENT's is for an iteration, with memory 0. Set-up is included."""
    header = "n", "CG_DESCENT, us", *(cell for name in METHODS for cell in (f"{name}, us", "ratio"))
    return [header, *map(_line, SIZES)]


def vectors_held(n: int = 10**7) -> Table:
    """The peak of a solve beyond that of one evaluation."""

    def peak(action: Callable[[], object]) -> float:
        tracemalloc.start()
        try:
            action()
            return tracemalloc.get_traced_memory()[1] / (8 * n)
        finally:
            tracemalloc.stop()

    chain = Chain(n)
    alone = peak(lambda: chain(chain.x0))
    solve = functools.partial(xcg.minimize, chain, chain.x0, jac=True, maxiter=10)
    held = [peak(functools.partial(solve, method=name)) - alone for name in METHODS]
    return [("n", *METHODS), (n, *held)]
