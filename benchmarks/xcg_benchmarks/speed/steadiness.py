"""Evaluations on sums of many separate curved blocks, from scattered starts."""

import math
import statistics
from dataclasses import replace

import numpy as np

from xcg_benchmarks.reports.tables import Table
from xcg_benchmarks.running.cases import Case
from xcg_benchmarks.running.jobs import Goal
from xcg_benchmarks.running.meter import Meter, OverBudget
from xcg_benchmarks.running.platforms import platform
from xcg_benchmarks.running.solvers import solver_for
from xcg_benchmarks.running.workloads import Workload, workload_for

FAMILIES = ("ext_rosenbrock", "ext_white_holst", "ext_powell", "springs")
PEERS = ("scipy-cg", "scipy-lbfgsb", "cg_descent-m0", "cg_descent-m11")
SIZES, SEEDS = (20_000, 100_000), 10
GOAL = Goal(gtol=1e-5, norm=math.inf, maxiter=30_000)
MAX_EVALUATIONS = 3000
HOPELESS = 1.5  # times xcg's largest count; a peer is stopped there


def _evaluations(name: str, work: Workload, most: float) -> float:
    """Any call of the objective counts as one. A failure is infinite."""
    on, meter = platform("numpy"), Meter(int(3 * most))
    try:
        x = solver_for(name)(meter.metered(work), on, work.x0, GOAL).x
    except OverBudget:
        return math.inf
    return meter.calls if abs(work.for_minimize(on)[0](x)[1]).max() <= GOAL.gtol else math.inf


def _line(family: str, n: int) -> tuple[object, ...]:
    work = workload_for(Case(family, n), "numpy", "float64")
    randoms = map(np.random.default_rng, range(SEEDS))
    starts = [replace(work, x0=random.uniform(-2, 2, work.x0.size)) for random in randoms]
    own = [_evaluations("auto", start, MAX_EVALUATIONS) for start in starts]
    most = min(HOPELESS * max(own), MAX_EVALUATIONS)
    medians = {
        peer: statistics.median(_evaluations(peer, start, most) for start in starts)
        for peer in PEERS
    }
    best, median = min(medians, key=medians.__getitem__), statistics.median(own)
    spread = f"{min(own)} to {max(own)}"
    if medians[best] == math.inf:
        return family, n, median, spread, "all", f"over {most:.0f}", None
    return family, n, median, spread, best, medians[best], medians[best] / median


def steadiness() -> Table:
    """Medians over the seeds. Each entry of a start is uniform between -2 and 2."""
    header = "family", "n", "xcg", "its range", "best peer", "its median", "gain"
    with np.errstate(all="ignore"):
        return [header, *(_line(family, n) for n in SIZES for family in FAMILIES)]
