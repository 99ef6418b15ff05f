"""Batches of fits in raw units with finite differences: how often right, and how fast."""

import contextlib
import dataclasses
import functools
import warnings
from typing import Any

import numpy as np

import xcg
from xcg_benchmarks.errors import require
from xcg_benchmarks.reports.tables import Table
from xcg_benchmarks.results.costs import geometric_mean
from xcg_benchmarks.speed.timing import seconds
from xcg_benchmarks.speed.units import HEADER, OF_BEST, Outcome, judge_of, summary
from xcg_problems.raw_fits import KINDS, RawFit, raw_fit

MEMBERS, IN_A_LOOP = 8000, 200  # the loop solves only the first few, and its time is scaled up
TIMES = "evaluations", "xcg, s", "in the objective", "loop, s", "gain"


def _curve_fit_loop(fit: RawFit) -> Any:
    curve_fit, t = require("scipy.optimize").curve_fit, fit.kind.abscissae
    bounds = (-np.inf if fit.bounds is None else fit.bounds[0], np.inf)
    answers = fit.start[:IN_A_LOOP].astype(float)
    for x, seen in zip(answers, fit.seen.astype(float), strict=False):
        with contextlib.suppress(RuntimeError), warnings.catch_warnings(action="ignore"):
            x[:] = curve_fit(fit.kind.curve, t, seen, x, bounds=bounds)[0]
    return answers


def _batch_by_differences(fit: RawFit) -> xcg.Result:
    x0, seen = fit.start.astype(float), fit.seen.astype(float)
    return xcg.minimize_batch(fit.value, x0, data=seen, jac="2-point", bounds=fit.bounds)


def no_gradient(members: int = 48) -> Table:
    """A batch of each kind of fit in float64, with finite differences."""
    outcomes = []
    for name in KINDS:
        fits = raw_fit(name, 0, members)
        with np.errstate(all="ignore"):
            result = _batch_by_differences(fits)
        for k, (x, seen) in enumerate(zip(result.x, fits.seen, strict=True)):
            is_right = judge_of(dataclasses.replace(fits, seen=seen))
            outcomes.append(Outcome(is_right(x), result.success[k], result.nfev[k]))
    return [HEADER, summary(outcomes)]


def against_curve_fit() -> Table:
    """With no bounds `curve_fit` runs MINPACK, in Fortran. With any, it runs a loop in Python."""
    names = [name for name, kind in KINDS.items() if len(kind.truth) > 2 and kind.noise]
    table: Table = [("fit", "n", "lower bound", "xcg right, %", "curve_fit right, %", *TIMES)]
    for lower in (None, 0):
        lines = [_race(name, lower) for name in names]
        mean = geometric_mean(line[-1] for line in lines)
        table += [*lines, ("geometric mean", "", str(lower), *[""] * 6, mean)]
    return table


def _race(name: str, lower: float | None) -> tuple[Any, ...]:
    fit = raw_fit(name, 0, MEMBERS)
    fit = dataclasses.replace(fit, kind=fit.kind._replace(lower=lower))
    entrants = _batch_by_differences, _curve_fit_loop
    with np.errstate(all="ignore"):
        result, theirs = _batch_by_differences(fit), _curve_fit_loop(fit)
        f = np.array([fit.value(x[:IN_A_LOOP], fit.seen[:IN_A_LOOP]) for x in (result.x, theirs)])
        rounds = [[seconds(functools.partial(run, fit)) for run in entrants] for _ in range(2)]
        one_call = min(seconds(lambda: fit.value(result.x)) for _ in range(5))
    own, loop = np.min(rounds, axis=0) * (1, MEMBERS / IN_A_LOOP)
    right = 100 * np.mean(f <= (1 + OF_BEST) * np.fmin(*f), axis=1)
    share = f"{min(one_call * result.nfev.mean() / own, 1):.0%}"
    return (
        name,
        fit.start.shape[1],
        str(lower),
        *right,
        result.nfev.mean(),
        own,
        share,
        loop,
        loop / own,
    )
