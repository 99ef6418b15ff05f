"""`minimize_batch` against loops of single solves, and against solvers under `vmap`."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

import xcg
from xcg_benchmarks.errors import require
from xcg_benchmarks.reports.tables import Table
from xcg_benchmarks.results.costs import geometric_mean
from xcg_benchmarks.running.jobs import Goal
from xcg_benchmarks.running.platforms import platform
from xcg_benchmarks.running.solvers import solver_for
from xcg_benchmarks.running.workloads import Workload
from xcg_benchmarks.speed.fresh import printed_by
from xcg_benchmarks.speed.timing import best_times, seconds
from xcg_problems.batches import BATCHES, Batch

SMALL = ("batch_decays", "batch_spots", "batch_starts2", "batch_starts8")
MEMBERS, IN_A_LOOP = 8192, 256  # a loop solves only the first few, and its time is scaled up
GOAL = Goal(gtol=1e-6, norm=math.inf, maxiter=1000)
FIRST_BATCH = """
import time, jax, xcg
from xcg_benchmarks.speed import batches
batch = batches.BATCHES[{name!r}]
x0, data = map(batches.platform("jax").put, batch.draw(batches.MEMBERS))
{prepare}
began = time.perf_counter()
jax.block_until_ready({solve})
print(time.perf_counter() - began)
"""
FIRST_SOLVES = (
    ("", "xcg.minimize_batch(batch.value, x0, data=data).x"),
    ("import optimistix", "batches.under_vmap('optimistix-bfgs', batch)(x0, data)"),
)
MILLION = """
import tracemalloc, numpy as np, xcg
peak = lambda: tracemalloc.get_traced_memory()[1] / 1e9
fun = lambda x, c: (np.cosh(x - c).sum(axis=1), np.sinh(x - c))
x0, centres = np.zeros((10**6, 3)), np.random.default_rng(0).uniform(size=(10**6, 3))
tracemalloc.start()
fun(x0, centres)
before = peak()
assert xcg.minimize_batch(fun, x0, data=centres, jac=True).success.all()
print(peak() - before)
"""


def under_vmap(method: str, batch: Batch) -> Any:
    jax, solver = require("jax"), solver_for(method)

    def solve(x0: Any, data: Any) -> Any:
        return solver(
            Workload(x0, lambda x: batch.value(x, data), None), platform("jax"), x0, GOAL
        ).x

    return jax.jit(jax.vmap(solve))


def _in_a_loop(method: str, batch: Batch, x0: Any, data: Any) -> Any:
    solver, on = solver_for(method), platform("numpy")
    functions = (functools.partial(batch.value_and_grad, data=row) for row in data[:IN_A_LOOP])
    return np.array(
        [
            solver(Workload(x, fun, fun), on, x, GOAL).x
            for x, fun in zip(x0, functions, strict=False)
        ]
    )


def _race(name: str, members: int, looped: str, mapped: list[str]) -> tuple[Any, ...]:
    batch = BATCHES[name]
    x0, data = batch.draw(members)
    spent = [0.0]

    def timed(x: Any, rows: Any) -> Any:
        answers: list[Any] = []
        spent[0] += seconds(lambda: answers.append(batch.value_and_grad(x, rows)))
        return answers[0]

    entrants: dict[str, Callable[[], Any]] = {
        "batch": lambda: xcg.minimize_batch(timed, x0, data=data, jac=True, gtol=GOAL.gtol).x,
        looped: functools.partial(_in_a_loop, looped, batch, x0, data),
    }
    for method in mapped:
        compiled, given = under_vmap(method, batch), list(map(platform("jax").put, (x0, data)))
        entrants[f"{method} under vmap"] = functools.partial(
            lambda c, g: np.asarray(c(*g)), compiled, given
        )
    solved = []
    for entrant in entrants.values():
        x = entrant()
        solved.append(
            np.mean(abs(batch.value_and_grad(x, data[: len(x)])[1]).max(axis=1) <= GOAL.gtol)
        )
    spent[0] = 0.0
    whole = seconds(entrants["batch"])
    share = spent[0] / whole
    own, loop, *others = best_times(
        {key: functools.partial(seconds, entrant) for key, entrant in entrants.items()}
    ).values()
    gains = [time / own for time in (loop * members / min(members, IN_A_LOOP), *others)]
    return name, " ".join(f"{part:.1%}" for part in solved), own, f"{share:.0%}", *gains


def small_members() -> Table:
    lines = [_race(name, MEMBERS, "scipy-lbfgsb", ["auto", "optimistix-bfgs"]) for name in SMALL]
    means = map(geometric_mean, list(zip(*lines, strict=True))[4:])
    gains = "over L-BFGS-B", "over xcg under vmap", "over optimistix"
    header = "batch", "solved by each", "xcg, s", "in the objective", *gains
    return [header, *lines, ("geometric mean", "", "", "", *means)]


def large_members() -> Table:
    header = "batch", "solved by each", "xcg, s", "in the objective", "over a loop of minimize"
    return [header, _race("batch_starts100", 256, "auto", [])]


def first_batch() -> Table:
    """On JAX's arrays in a new process, with compiling."""
    lines = []
    for name in SMALL:
        codes = [FIRST_BATCH.format(name=name, prepare=a, solve=b) for a, b in FIRST_SOLVES]
        own, peer = map(min, zip(*(map(printed_by, codes) for _ in range(2)), strict=True))
        lines.append((name, own, peer, peer / own))
    mean = geometric_mean(line[-1] for line in lines)
    return [("batch", "xcg, s", "optimistix, s", "gain"), *lines, ("geometric mean", "", "", mean)]


def memory() -> Table:
    return [("GB for a million members of 3 unknowns",), (printed_by(MILLION),)]
