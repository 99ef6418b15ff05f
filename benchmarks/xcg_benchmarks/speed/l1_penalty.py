"""The lasso, with each weight split into two non-negative parts, against L-BFGS-B."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

import xcg
from xcg_benchmarks.errors import require
from xcg_benchmarks.reports.tables import Table
from xcg_benchmarks.results.costs import geometric_mean
from xcg_benchmarks.speed.timing import best_times, seconds

# The samples, the features, and the size of a part that all features share.
DESIGNS = ((100, 300, 0.0), (200, 500, 0.5), (200, 1000, 0.9), (500, 100, 0.9))
PENALTY = 5.0


def _race(samples: int, n: int, shared: float) -> tuple[Any, ...]:
    random, scipy = np.random.default_rng(0), require("scipy.optimize")
    features = random.normal(size=(samples, n)) + shared * random.normal(size=(samples, 1))
    observed = features[:, :10] @ (3 * random.normal(size=10)) + random.normal(size=samples) / 10

    def lasso(parts: Any) -> tuple[float, Any]:
        residual = features @ (parts[:n] - parts[n:]) - observed
        g = residual @ features
        return residual @ residual / 2 + PENALTY * parts.sum(), PENALTY + np.concatenate([g, -g])

    x0, options = np.zeros(2 * n), {"ftol": 0, "gtol": 1e-6}
    solves: dict[str, Callable[[], Any]] = {
        "xcg": lambda: xcg.minimize(lasso, x0, jac=True, bounds=(0, None), gtol=1e-6),
        "peer": lambda: scipy.minimize(
            lasso, x0, jac=True, bounds=scipy.Bounds(0, np.inf), method="L-BFGS-B", options=options
        ),
    }
    ours, theirs = (solve() for solve in solves.values())
    own, peer = best_times({k: functools.partial(seconds, v) for k, v in solves.items()}).values()
    gap = abs(ours.fun / theirs.fun - 1)
    return samples, n, gap, ours.nfev, theirs.nfev, 1e3 * own, 1e3 * peer, peer / own


def l1_penalty() -> Table:
    lines = [_race(*design) for design in DESIGNS]
    header = "samples", "n", "gap in f", "evaluations", "L-BFGS-B's", "ms", "L-BFGS-B's", "gain"
    return [header, *lines, ("geometric mean", *[""] * 6, geometric_mean(x[-1] for x in lines))]
