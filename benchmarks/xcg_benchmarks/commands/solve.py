"""Minimize one problem, or your own model.py:objective."""

import argparse
import json
import math
import os
import re
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import xcg
from xcg_benchmarks.commands import checkpoints, error_bars
from xcg_benchmarks.commands import options as shared
from xcg_benchmarks.commands.interruptible import Interruptible
from xcg_benchmarks.commands.saving import check_writable, save
from xcg_benchmarks.errors import FAILED, UsageError, note, place_in_users_code
from xcg_benchmarks.reports import figures
from xcg_benchmarks.running import cases, platforms, user_code
from xcg_benchmarks.running.method_specs import parse_method, with_line_search, with_settings
from xcg_benchmarks.running.solvers import sweeps_of
from xcg_benchmarks.running.workloads import Workload, workload_for
from xcg_problems.applications import impulse_noise


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("problem", help="a name from `xcg list`, or model.py:objective")
    add("--n", type=shared.COUNT, help="the number of unknowns")
    add("--method", default="auto", help="a name, name:setting=value,... or mine.py:rule")
    add("--line-search", help="a name, name:c2=0.4 or mine.py:Class (default: the method's own)")
    add(
        "--restart",
        help="powell, powell:0.5, never, or N for every N iterations (default: the method's own)",
    )
    add("--backend", choices=platforms.NAMES, default="numpy")
    add("--dtype", choices=shared.DTYPES, help="default: that of the start")
    shared.add_own_objective(parser)
    shared.add_goal(parser, maxiter=None)
    add("--max-time", type=shared.number(0), metavar="SECONDS", help="stop after this long")
    add("--f-target", type=shared.number(-1e300), metavar="F", help="stop once f is no higher")
    checkpoints.add_arguments(parser)
    add(
        "--out",
        type=Path,
        metavar="FILE",
        help="save x as .npy, .csv or .txt; Ctrl-C saves the best so far",
    )
    add("--overwrite", action="store_true", help="replace an existing --out or --checkpoint")
    add(
        "--plot",
        type=Path,
        nargs="?",
        const=Path(),
        metavar="FILE",
        help="draw the convergence as PNG, SVG, PDF or EPS (default: PROBLEM.png)",
    )
    add(
        "--errors",
        type=shared.COUNT,
        nargs="?",
        const=True,
        metavar="OBSERVATIONS",
        help="print standard errors. f is a negative log-likelihood or half a chi-square; or, with "
        "a number, a sum of so many squares",
    )
    add("--json", action="store_true", help="print the summary as JSON")
    add("--progress", action="store_true", help="show a progress bar")


def run(options: argparse.Namespace) -> int:
    if options.plot == Path():
        options.plot = Path(re.sub(r"\W+", "-", options.problem).strip("-") + ".png")
    _check_outputs(options)
    if options.line_search:
        options.method = with_line_search(options.method, options.line_search)
    if options.restart:
        options.method = with_settings(options.method, f"restart={options.restart}")
    on, method = platforms.platform(options.backend), parse_method(options.method)
    case = cases.case_for(options.problem, options.n, options.x0, options.jac)
    (case,) = shared.with_bounds([case], options)
    if options.n not in (None, case.n):
        raise UsageError(f"{case.problem} is not defined for n = {options.n}; try --n {case.n}")
    work = workload_for(case, options.backend, options.dtype)
    if work.batch is not None:
        raise UsageError(f"{case.problem} is a batch of solves; run it with xcg bench")
    fun, jac = work.for_minimize(on)
    if options.errors:
        error_bars.check_size(case.n)

    def solve(callback: Any) -> xcg.Result:
        settings = {
            "bounds": work.bounds,
            "method": method,
            "gtol": options.gtol,
            "norm": options.norm,
        }
        call = {
            name: getattr(options, name) for name in ("maxiter", "max_time", "f_target", "progress")
        }
        call |= {"jac": jac, "history": options.plot is not None}
        call["callback"] = callback if options.out or options.checkpoint else None
        try:
            if options.checkpoint:
                return checkpoints.solve(options, fun, on.put(work.x0), settings, call)
            return xcg.minimize(fun, on.put(work.x0), **settings, **call)
        except (TypeError, ValueError) as error:
            if place_in_users_code(error):
                raise
            raise UsageError(str(error)) from error

    began, solving = time.perf_counter(), Interruptible(solve, work.x0)
    with warnings.catch_warnings():
        if not user_code.is_reference(case.problem):
            warnings.simplefilter("ignore", RuntimeWarning)  # overflow at a trial point
        result = solving.wait()
    if result is None:
        return _interrupted(solving, on, options.out)

    x = on.get(result.x)
    summary = _summary(options, case.n, result, time.perf_counter() - began, on, work.bounds)
    summary["sweeps"] = sweeps_of(method, on, result.x, work.bounds)
    if case.problem in impulse_noise.LEVELS:
        summary["psnr"] = impulse_noise.psnr(
            x, impulse_noise.pictures(case.problem, case.n).original
        )
    is_misplaced = options.out is not None and save(x, options.out) != options.out
    if not options.json:
        print(_as_text(summary), flush=True)
    try:
        if options.errors:
            summary |= error_bars.report(options, fun, jac, work.bounds, result, on)
    finally:
        if options.json:
            print(json.dumps(summary))
    if options.plot:
        if result.history is None or not len(result.history["fun"]):
            raise UsageError(f"{options.resume} holds no history to draw; begin with --plot too")
        pictures = _pictures(case.problem, work, x)
        title = f"{case.problem}, n = {case.n}, {options.method}"
        figures.save(figures.solve_figure(title, result.history, pictures), options.plot)
        note(f"the picture is in {options.plot}")
    is_done = result.success or result.status == xcg.Status.TARGET
    return 0 if is_done and not is_misplaced else FAILED


def _check_outputs(options: argparse.Namespace) -> None:
    checkpoints.check(options)
    if options.plot:
        figures.check_target(options.plot)
        check_writable(options.plot)
    if options.out:
        check_writable(options.out)
        if options.out.exists() and not options.overwrite:
            raise UsageError(f"{options.out} exists; choose another --out, or pass --overwrite")


def _interrupted(solving: Interruptible, on: platforms.Platform, out: Path | None) -> int:
    saved = ""
    if out:
        f, x = solving.best
        what = "the start" if f == math.inf else f"the best point, f = {f:.10g},"
        saved = f"; saved {what} in {save(on.get(x), out)}"
    note(f"interrupted{saved}")
    if solving.is_running():
        os._exit(solving.exit_code)  # an orderly exit would wait for the objective
    return solving.exit_code


def _pictures(problem: str, work: Workload, x: Any) -> dict[str, Any]:
    """Images between 0 and 1, for the problems that live on a square."""
    shape = (math.isqrt(x.size),) * 2
    if problem in ("deblur", "nonnegative_deblur"):
        return {"Before": work.x0.reshape(shape), "After": x.reshape(shape)}
    if problem in impulse_noise.LEVELS:
        original, *damaged = impulse_noise.pictures(problem, x.size)
        named = zip(
            ("Noisy", "Median filter", "Restored"), (*damaged, x.reshape(shape)), strict=True
        )
        titled = {
            f"{name}: {impulse_noise.psnr(each, original):.2f} dB": each for name, each in named
        }
        return {
            name: each / impulse_noise.WHITE
            for name, each in ({"Original": original} | titled).items()
        }
    if problem == "obstacle":
        heights, is_free = (x - x.min()) / (np.ptp(x) or 1), x > work.bounds[0]
        return {"Height": heights.reshape(shape), "Contact, in black": is_free.reshape(shape)}
    return {}


def _summary(
    options: argparse.Namespace,
    n: int,
    result: xcg.Result,
    seconds: float,
    on: platforms.Platform,
    bounds: Any,
) -> dict[str, Any]:
    x, g = on.get(result.x), on.get(result.jac)
    projected = g if bounds is None else np.clip(g, x - bounds[1], x - bounds[0])
    norm = np.linalg.norm(abs(projected).astype(float).ravel(), options.norm)
    values = {"fun": float(result.fun), "gradient_norm": float(norm)}
    return {
        "problem": options.problem,
        "n": n,
        "method": options.method,
        "backend": options.backend,
        "device": on.device,
        "success": bool(result.success),
        "status": result.status.name.lower(),
        "message": result.message,
        **{name: value if math.isfinite(value) else None for name, value in values.items()},
        **{name: getattr(result, name) for name in ("nit", "nfev", "njev", "nrestart")},
        "seconds": seconds,
    }


def _as_text(summary: dict[str, Any]) -> str:
    return (
        "{problem}, n = {n}, by {method} on {backend} ({device}; sweeps: {sweeps})\n{message}\n"
        "f = {fun}; {nit} iterations, {nfev} evaluations, {nrestart} restarts; {seconds:.3g} s"
        + "\nPSNR = {psnr:.2f} dB"
        * ("psnr" in summary)
    ).format(**summary)
