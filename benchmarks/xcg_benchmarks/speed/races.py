"""Time to a solution, against the fastest peer on each problem."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

import xcg
import xcg_problems
from xcg_benchmarks.errors import require
from xcg_benchmarks.reports.tables import Table
from xcg_benchmarks.results.costs import geometric_mean
from xcg_benchmarks.running import cases
from xcg_benchmarks.running.jobs import Goal
from xcg_benchmarks.running.meter import Meter
from xcg_benchmarks.running.platforms import platform
from xcg_benchmarks.running.solvers import PEERS, solver_for
from xcg_benchmarks.running.workloads import Workload, workload_for
from xcg_benchmarks.speed.timing import best_times, seconds

GOAL = Goal(gtol=1e-6, norm=math.inf, maxiter=30_000)
COMPILED = [
    cases.Case("fit_decay", 3),
    cases.Case("ext_rosenbrock", 100),
    cases.Case("classifier", 300),
    cases.Case("springs", 20_000),
    cases.Case("denoise", 262_144),
]


def _is_solved(work: Workload, x: Any) -> bool:
    g = work.for_minimize(platform("numpy"))[0](x)[1]
    g = g if work.bounds is None else np.clip(g, x - work.bounds[1], x - work.bounds[0])
    return bool(abs(g).max() <= GOAL.gtol)


def _race(case: cases.Case) -> tuple[object, ...]:
    on, work = platform("numpy"), workload_for(case, "numpy", "float64")
    both = work.for_minimize(on)[0]
    work = replace(work, gradient=lambda x: both(x)[1])
    peers = [
        name
        for name, peer in PEERS.items()
        if peer.library == "numpy"
        and case.n <= peer.largest_n
        and peer.takes_bounds >= case.is_bounded
    ]
    samplers: dict[str, Callable[[], float]] = {}
    meters = {name: Meter(None) for name in ("auto", *peers)}
    for name, meter in meters.items():
        solver = solver_for(name)
        if _is_solved(work, solver(meter.metered(work), on, work.x0, GOAL).x):
            samplers[name] = functools.partial(
                seconds, functools.partial(solver, work, on, work.x0, GOAL)
            )
    times = best_times(samplers)
    own, rival = times.pop("auto", math.inf), min(times, key=times.__getitem__, default="none")
    best, calls = times.get(rival, math.nan), meters["auto"].calls
    each = 1e6 * best_times({"": lambda: seconds(lambda: both(work.x0))})[""]
    return case.problem, case.n, each, calls, 1e3 * own, rival, 1e3 * best, best / own


def race(suite: str) -> Table:
    with np.errstate(all="ignore"):
        lines: Any = [_race(case) for case in cases.suite(suite)]
    header = (
        "problem",
        "n",
        "objective, us",
        "evaluations",
        "xcg, ms",
        "fastest peer",
        "its ms",
        "gain",
    )
    mean = geometric_mean(line[-1] for line in lines if line[-1] > 0)
    return [header, *lines, ("geometric mean", *[""] * 6, mean)]


def at_the_answer() -> Table:
    """What a call costs before it has done anything."""
    minimize, x0 = require("scipy.optimize").minimize, np.zeros(10)

    def bowl(x: Any) -> tuple[float, Any]:
        return x @ x, 2 * x

    calls = {
        "xcg": lambda: xcg.minimize(bowl, x0, jac=True),
        "L-BFGS-B": lambda: minimize(bowl, x0, jac=True, method="L-BFGS-B"),
    }
    own, peer = best_times(
        {k: functools.partial(seconds, call) for k, call in calls.items()}
    ).values()
    return [("xcg, us", "L-BFGS-B, us", "gain"), (1e6 * own, 1e6 * peer, peer / own)]


def own_rule() -> Table:
    """PRP+ as a user would write it, beside the one that is built in."""

    def prp_plus(p: xcg.Products) -> float:
        beta = p.gy / p.pp
        if beta < 0:
            return 0.0
        return beta

    problem = xcg_problems.get("ext_rosenbrock", 2)
    solve = functools.partial(xcg.minimize, problem.value_and_grad, problem.start(), jac=True)
    rules: dict[str, Any] = {"own": prp_plus, "built in": "prp+"}
    calls = {name: functools.partial(solve, method=rule) for name, rule in rules.items()}
    own, built_in = best_times(
        {k: functools.partial(seconds, c) for k, c in calls.items()}
    ).values()
    return [("own rule, ms", "built in, ms", "speed"), (1e3 * own, 1e3 * built_in, built_in / own)]


def compiling() -> Table:
    """Tracing and compiling a whole solve under `jit`."""
    jax, on = require("jax"), platform("jax")

    def compile_anew(name: str, work: Workload) -> float:
        jax.clear_caches()
        solve = jax.jit(lambda x0: solver_for(name)(work, on, x0, GOAL).x)
        return seconds(lambda: solve.lower(work.x0).compile())

    lines = []
    for case in COMPILED:
        work = workload_for(case, "jax", "float64")
        rounds = [[compile_anew(name, work) for name in ("auto", "optax-lbfgs")] for _ in range(3)]
        own, peer = map(min, zip(*rounds, strict=True))
        lines.append((case.problem, case.n, own, peer, peer / own))
    mean = geometric_mean(line[-1] for line in lines)
    return [
        ("problem", "n", "xcg, s", "optax, s", "gain"),
        *lines,
        ("geometric mean", "", "", "", mean),
    ]
