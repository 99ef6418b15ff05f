"""A logistic regression along a path of weights, with the curvature carried from fit to fit."""

from collections.abc import Callable
from typing import Any

import numpy as np

import xcg
from xcg_benchmarks.errors import require
from xcg_benchmarks.reports.tables import Table

WEIGHTS = np.geomspace(1, 1e-4, 12)


def logistic(n: int) -> Callable[[Any, float], tuple[float, Any]]:
    """Of 4 n seeded samples, whose features differ tenfold in scale."""
    random = np.random.default_rng(0)
    features = random.normal(size=(4 * n, n)) * np.geomspace(0.3, 3, n)
    signs = np.sign(features @ random.normal(size=n) + random.logistic(size=4 * n) * n**0.5)

    def loss(w: Any, weight: float) -> tuple[float, Any]:
        margins = signs * (features @ w)
        slopes = -signs * np.exp(-np.logaddexp(0, margins)) / len(signs)
        f = np.logaddexp(0, -margins).mean() + weight * w @ w / 2
        return f, slopes @ features + weight * w

    return loss


def evaluations(n: int) -> tuple[int, int, int]:
    """In all: warm, from the last answer alone, and by SciPy's BFGS with its last matrix."""
    loss, solver, scipy = logistic(n), xcg.Solver(np.zeros(n), gtol=1e-6), require("scipy.optimize")
    x, matrix, counts = np.zeros(n), np.eye(n), np.zeros(3, int)
    for weight in WEIGHTS:
        options = {"gtol": 1e-6, "hess_inv0": (matrix + matrix.T) / 2}
        peer = scipy.minimize(loss, x, weight, "BFGS", jac=True, options=options)
        warm, cold = (
            solver.run(loss, weight, jac=True),
            xcg.minimize(loss, x, weight, jac=True, gtol=1e-6),
        )
        if not warm.success:
            raise ArithmeticError(warm.message)
        solver.warm_start()
        x, matrix = peer.x, peer.hess_inv
        counts += warm.nfev, cold.nfev, peer.nfev
    return counts[0], counts[1], counts[2]


def warm_path() -> Table:
    header = "n", "xcg, warm", "xcg, from the last x alone", "BFGS with hess_inv0"
    return [header, *((n, *evaluations(n)) for n in (20, 100, 250))]
