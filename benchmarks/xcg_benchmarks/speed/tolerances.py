"""How often a success lies far from the answer, under an absolute and a relative tolerance."""

from collections import Counter
from typing import Any

import numpy as np

import xcg
import xcg_problems
from xcg_benchmarks.reports.tables import Table

FITS = ("fit_growth", "fit_kinetics", "fit_peak", "fit_saturation")
TOLERANCES: dict[str, dict[str, Any]] = {
    "gtol=1e-6": {"gtol": 1e-6},
    "gtol=0, rtol=1e-8": {"gtol": 0, "rtol": 1e-8},
}
OUTCOMES = ("success near the answer", "success far from it", "no success")
STEEPNESS, STARTS, MOST_EVALUATIONS = 1e4, 25, 1500
NEAR = 1.01  # times f at the best fit


def _outcomes(name: str, tolerance: dict[str, Any]) -> Counter[str]:
    problem, random = xcg_problems.get(name), np.random.default_rng(0)

    def steep(x: Any) -> tuple[float, Any]:
        f, g = problem.value_and_grad(x)
        return STEEPNESS * f, STEEPNESS * g

    usual = problem.start()
    best, found = xcg.minimize(steep, usual, jac=True).fun, Counter[str]()
    for x0 in usual * np.exp(random.normal(size=(STARTS, usual.size))):
        fit = xcg.minimize(steep, x0, jac=True, maxfev=MOST_EVALUATIONS, **tolerance)
        found[OUTCOMES[int(fit.fun > NEAR * best) if fit.success else 2]] += 1
    return found


def tolerances() -> Table:
    """A poor start is the usual one, with each entry times e to a standard normal power."""
    table: Table = [("tolerance", *OUTCOMES)]
    with np.errstate(all="ignore"):
        for label, tolerance in TOLERANCES.items():
            found = sum((_outcomes(name, tolerance) for name in FITS), Counter[str]())
            table.append((label, *(found[outcome] for outcome in OUTCOMES)))
    return table
