"""How often default options give the right answer, and say so, in raw units and in float32.

An answer is judged by f in float64, against the best that is known. No solver's flag judges it.
"""

import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

import xcg
import xcg_problems
from xcg_benchmarks.errors import require
from xcg_benchmarks.reports.tables import Table
from xcg_benchmarks.running import cases
from xcg_benchmarks.running.cutest import cutest_problem
from xcg_benchmarks.running.platforms import platform
from xcg_benchmarks.speed.timing import best_times, seconds
from xcg_problems.raw_fits import KINDS, RawFit, raw_fit

Objective = Callable[[Any], tuple[Any, Any]]
DTYPES = ("float64", "float32")
SEEDS = range(12)
OF_BEST, OF_FALL = 1e-3, 1e-6  # f is right within these shares of the best f, and of the way there
OF_LIKELIHOOD = 0.05  # or within this of the best log-likelihood, which is 0.3 standard errors
HEADER = ("runs", "right and successful, %", "false successes, %", "mean evaluations")


class Outcome(NamedTuple):
    is_right: bool
    success: bool
    evaluations: int


def summary(outcomes: list[Outcome]) -> tuple[object, ...]:
    right, success, evaluations = np.array(outcomes).T
    shares = (100 * float(np.mean(success * which)) for which in (right, 1 - right))
    return len(outcomes), *shares, float(np.mean(evaluations))


# Each solver gives x and its claim of success.


def _xcg(fun: Objective, x0: Any, bounds: Any) -> tuple[Any, bool]:
    result = xcg.minimize(fun, x0, jac=True, bounds=bounds)
    return result.x, result.success


def _scipy(method: str, fun: Objective, x0: Any, bounds: Any) -> tuple[Any, bool]:
    box = [bounds] * len(x0) if bounds and method == "L-BFGS-B" else None
    result = require("scipy.optimize").minimize(fun, x0, jac=True, method=method, bounds=box)
    return result.x, result.success


def _migrad(fun: Objective, x0: Any, bounds: Any) -> tuple[Any, bool]:
    """A value and a gradient at one point count as one evaluation."""
    both = functools.lru_cache(maxsize=1)(lambda *x: fun(np.array(x)))
    minuit = require("iminuit").Minuit(lambda x: both(*x)[0], x0, grad=lambda x: both(*x)[1])
    minuit.errordef, minuit.limits = 0.5, [bounds or (None, None)] * len(x0)
    minuit.migrad()
    return np.array(minuit.values), minuit.valid


SOLVERS = {
    "xcg": _xcg,
    "MIGRAD": _migrad,
    "L-BFGS-B": functools.partial(_scipy, "L-BFGS-B"),
    "SciPy BFGS": functools.partial(_scipy, "BFGS"),
}


def _outcome(
    solver: Any, fun: Objective, x0: Any, bounds: Any, is_right: Callable[[Any], bool]
) -> Outcome:
    calls = 0

    def counted(x: Any) -> tuple[float, Any]:
        nonlocal calls
        calls += 1
        f, g = fun(np.asarray(x, x0.dtype))
        return float(f), np.asarray(g, x.dtype)

    with np.errstate(all="ignore"):
        x, success = solver(counted, x0, bounds)
        return Outcome(is_right(np.asarray(x, x0.dtype).astype(float)), bool(success), calls)


def best_fit(fit: RawFit) -> Any:
    """By SciPy, from the true parameters, with every unknown and f scaled to about 1."""
    truth = np.array(fit.kind.truth, float)
    units = abs(truth)
    units[list(fit.kind.offsets)] = list(fit.kind.offsets.values())
    height = abs(fit.value(truth))

    def scaled(z: Any) -> tuple[float, Any]:
        f, g = fit.value_and_grad(truth + units * z)
        return f / height, g * units / height

    with np.errstate(all="ignore"):
        minimize = require("scipy.optimize").minimize
        return truth + units * minimize(scaled, 0 * truth, jac=True, tol=1e-12).x


def judge_of(fit: RawFit) -> Callable[[Any], bool]:
    best = fit.value(best_fit(fit))
    slack = OF_LIKELIHOOD if fit.kind.loss in ("poisson", "logistic") else OF_BEST * best
    return lambda x: bool(fit.value(x) <= best + slack)


def fits() -> Table:
    problems = [raw_fit(name, seed) for name in KINDS for seed in SEEDS]
    judged = [(fit, judge_of(fit)) for fit in problems]
    table: Table = [("solver", "precision", *HEADER)]
    for name, solver in SOLVERS.items():
        found = {
            dtype: [
                _outcome(solver, fit.value_and_grad, fit.start.astype(dtype), fit.bounds, is_right)
                for fit, is_right in judged
            ]
            for dtype in DTYPES
        }
        found["both"] = found["float64"] + found["float32"]
        table += [(name, dtype, *summary(outcomes)) for dtype, outcomes in found.items()]
    return table


def _compiled(name: str, dtype: str) -> tuple[Objective, Any]:
    jax = require("jax")
    with jax.enable_x64(dtype == "float64"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Explicitly requested dtype")  # by the problems
        problem = cutest_problem(name, bounded=False)
        x0, args = np.asarray(problem.y0, dtype), problem.args
        both = jax.jit(jax.value_and_grad(lambda x: problem.objective(x, args))).lower(x0).compile()
    return lambda x: jax.device_get(both(x)), x0


def _in_units(fun: Objective, units: Any, height: Any, z: Any) -> tuple[Any, Any]:
    f, g = fun(z / units)
    return height * f, height * g / units


def cutest_runs(name: str, seed: int = 0) -> Iterator[tuple[Any, ...]]:
    """For each form of the problem: its label, the objective, the start and the judge."""
    forms = {dtype: _compiled(name, dtype) for dtype in DTYPES}
    exact, x0 = forms["float64"]
    with np.errstate(all="ignore"):
        best = xcg.minimize(exact, x0, jac=True, gtol=1e-8).fun
    highest = best + OF_BEST * abs(best) + OF_FALL * (exact(x0)[0] - best)
    random = np.random.default_rng([seed, *name.encode()])
    drawn = 10 ** random.uniform(-4, 4, x0.size), 10 ** random.uniform(-6, 6)
    for label, factors in {"as published": (1, 1), "random": drawn}.items():
        for dtype, (fun, start) in forms.items():
            units, height = (np.asarray(factor, dtype) for factor in factors)
            yield (
                (label, dtype),
                functools.partial(_in_units, fun, units, height),
                start * units,
                lambda z, units=units: bool(exact(z / units)[0] <= highest),
            )


def small_cutest() -> list[str]:
    platform("jax")
    return [c.problem.removeprefix(cases.CUTEST) for c in cases.suite("cutest") if c.n <= 50]


def cutest() -> Table:
    """Random units multiply each unknown by 1e-4 to 1e4, and f by 1e-6 to 1e6."""
    found: dict[tuple[str, str], list[Outcome]] = {}
    for name in small_cutest():
        for label, fun, x0, is_right in cutest_runs(name):
            found.setdefault(label, []).append(_outcome(_xcg, fun, x0, None, is_right))
    return [("units", "precision", *HEADER), *((*k, *summary(v)) for k, v in found.items())]


def large() -> Table:
    """In float32, with f times a factor."""
    table: Table = [("problem", "n", "factor", "status", "right", "evaluations", "ratio")]
    for name, n in (("denoise", 65_536), ("minimal_surface", 10_000), ("ext_rosenbrock", 100_000)):
        problem = xcg_problems.get(name, n)
        x0, counts = problem.start(dtype=np.float32), []
        best = xcg.minimize(problem.value_and_grad, x0.astype(float), jac=True, gtol=1e-8).fun
        highest = best + OF_BEST * abs(best) + OF_FALL * (problem.value(x0) - best)
        for factor in (1, 1e-7, 1e4):
            fun = functools.partial(_in_units, problem.value_and_grad, 1, factor)
            result = xcg.minimize(fun, x0, jac=True)
            is_right = bool(problem.value(result.x.astype(float)) <= highest)
            counts.append(result.nfev)
            ending = result.status.name, is_right, result.nfev, result.nfev / counts[0]
            table.append((name, n, f"{factor:g}", *ending))
    return table


def batch(members: int = 2000) -> Table:
    table: Table = [("fit", "converged in float32", "float64, ms", "float32, ms", "ratio")]
    for name in ("fluorescence", "photocurrent", "calibration", "mri_t1", "cooling"):
        fit = raw_fit(name, 0, members)
        solves = {
            dtype: functools.partial(
                xcg.minimize_batch, fit.value_and_grad, fit.start.astype(dtype), jac=True,
                data=(fit.seen.astype(dtype),), bounds=fit.bounds,
            )
            for dtype in DTYPES
        }  # fmt: skip
        with np.errstate(all="ignore"):
            converged = int(solves["float32"]().success.sum())
            times = best_times({k: functools.partial(seconds, v) for k, v in solves.items()})
        double, single = times.values()
        table.append((name, converged, 1e3 * double, 1e3 * single, single / double))
    return table
