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


def _curve_fit_loop(fit: RawFit, rows: int) -> Any:
    curve_fit, t = require("scipy.optimize").curve_fit, fit.kind.abscissae
    bounds = (-np.inf if fit.bounds is None else fit.bounds[0], np.inf)
    answers = fit.start[:rows].astype(float)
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


def against_curve_fit(members: int = 8000, in_a_loop: int = 200) -> Table:
    """The loop solves only the first few, and its time is scaled up. Both get any bounds."""
    lines: list[Any] = []
    for name, kind in KINDS.items():
        if len(kind.truth) < 3 or kind.loss not in ("squares", "chi-square"):
            continue
        fit = raw_fit(name, 0, members)
        entrants = {
            "xcg": functools.partial(_batch_by_differences, fit),
            "curve_fit": functools.partial(_curve_fit_loop, fit, in_a_loop),
        }
        with np.errstate(all="ignore"):
            result, theirs = (entrant() for entrant in entrants.values())
            f = np.array(
                [fit.value(x, fit.seen[:in_a_loop]) for x in (result.x[:in_a_loop], theirs)]
            )
            rounds = [[seconds(entrant) for entrant in entrants.values()] for _ in range(3)]
        own, loop = np.min(rounds, axis=0) * (1, members / in_a_loop)
        right = 100 * np.mean(f <= (1 + OF_BEST) * f.min(axis=0), axis=1)
        lines.append((name, len(kind.truth), *right, result.nfev.mean(), own, loop, loop / own))
    header = (
        "fit",
        "n",
        "xcg right, %",
        "curve_fit right, %",
        "evaluations",
        "xcg, s",
        "loop, s",
        "gain",
    )
    return [
        header,
        *lines,
        ("geometric mean", *[""] * 6, geometric_mean(line[-1] for line in lines)),
    ]
