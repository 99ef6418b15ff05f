"""The solver's own time, beside CG_DESCENT's and beside the speed of a plain copy.

Run it as `python -m xcg_benchmarks.running.overhead [n ...]`.
"""

import contextlib
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np

import xcg
from xcg.adapters import host
from xcg_benchmarks.errors import require
from xcg_benchmarks.reports.tables import Table, markdown, percent

SIZES = (10**3, 10**5, 10**6, 10**7)
REPEATS = 5
# Vectors of float64 that each sweep of the default must read or write, with three pairs.
TRAFFIC = {"measure": 7.5, "update": 17.0}


class Chain:
    """A cheap quadratic that takes n iterations, with a clock for its own time."""

    def __init__(self, n: int) -> None:
        self.load, self.seconds = np.random.default_rng(0).uniform(1, 2, n) / n, 0.0

    def fill(self, g: Any, x: Any) -> float:
        began = time.perf_counter()
        np.subtract(np.add(x, x, g), self.load, g)
        g[1:] -= x[:-1]
        g[:-1] -= x[1:]
        f = float(np.einsum("i,i", x, g) - np.einsum("i,i", x, self.load)) / 2
        self.seconds += time.perf_counter() - began
        return f

    def time_outside(self, solve: Callable[[], int]) -> float:
        self.seconds, began = 0.0, time.perf_counter()
        count = solve()
        return (time.perf_counter() - began - self.seconds) / count


@contextlib.contextmanager
def timed_sweeps(times: dict[str, list[float]]) -> Iterator[None]:
    def timing(name: str, sweep: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            began = time.perf_counter()
            answer = sweep(*arguments)
            times.setdefault(name, []).append(time.perf_counter() - began)
            return answer

        return call

    def backend_for(*arguments: Any) -> Any:
        backend = choose(*arguments)
        for name in TRAFFIC:
            setattr(backend, name, timing(name, getattr(backend, name)))
        return backend

    choose = vars(host)["host_backend"]
    with mock.patch.object(host, "host_backend", backend_for):
        yield


def line_for(n: int) -> tuple[object, ...]:
    chain, g, x0 = Chain(n), np.empty(n), np.zeros(n)
    steps = 200 if n < 10**5 else 60 if n < 10**7 else 25

    def ours() -> int:
        result = xcg.minimize(lambda x: (chain.fill(g, x), g), x0, jac=True, gtol=0, maxiter=steps)
        return int(result.nfev)

    def theirs() -> int:
        result = require("pycgdescent").minimize(
            lambda x: chain.fill(g, x), x0.copy(), jac=lambda g, x: chain.fill(g, x) and None,
            funjac=chain.fill, tol=0.0, options={"memory": 0, "maxit": steps},
        )  # fmt: skip
        return int(result.nit)

    def copy() -> int:
        np.copyto(g, chain.load)
        return 2  # one read and one write

    times: dict[str, list[float]] = {}
    with timed_sweeps(times):
        ours()
    rounds = [list(map(chain.time_outside, (ours, theirs, copy, copy))) for _ in range(REPEATS)]
    own, peer, _, transfer = map(min, zip(*rounds, strict=True))
    shares = [TRAFFIC[name] * transfer / statistics.median(times[name]) for name in TRAFFIC]
    return (
        n,
        1e6 * own,
        1e6 * peer,
        own / peer,
        *(percent(s if n >= 10**5 else None) for s in shares),
    )


if __name__ == "__main__":
    table: Table = [("n", "xcg, us", "CG_DESCENT, us", "ratio", "measure / copy", "update / copy")]
    print(markdown(table + [line_for(int(float(n))) for n in sys.argv[1:] or SIZES]))
