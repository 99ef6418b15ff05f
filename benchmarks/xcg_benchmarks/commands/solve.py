"""Minimize one problem, or your own model.py:objective."""

import argparse
import json
import math
import os
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import xcg
from xcg_benchmarks import cases, figures, platforms, user_code
from xcg_benchmarks.commands import options as shared
from xcg_benchmarks.errors import FAILED, INTERRUPTED, UsageError
from xcg_benchmarks.interruptible import Interruptible
from xcg_benchmarks.method_specs import parse_method
from xcg_benchmarks.workloads import workload_for


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("problem", help="a name from `xcg list`, or model.py:objective")
    add("--n", type=shared.COUNT, help="the number of unknowns")
    add("--method", default="auto", help="a name, name:setting=value,... or mine.py:rule")
    add("--backend", choices=platforms.NAMES, default="numpy")
    add("--dtype", choices=shared.DTYPES, help="default: that of the start")
    shared.add_own_objective(parser)
    shared.add_goal(parser, maxiter=None)
    add("--out", type=Path, metavar="FILE", help="save x as .npy; Ctrl-C saves the best so far")
    add("--overwrite", action="store_true", help="replace an existing --out")
    add("--plot", type=Path, metavar="FILE", help="draw the convergence as PNG, SVG or PDF")
    add("--json", action="store_true", help="print the summary as JSON")
    add("--progress", action="store_true", help="show a progress bar")


def run(options: argparse.Namespace) -> int:
    _check_outputs(options)
    on, method = platforms.platform(options.backend), parse_method(options.method)
    case = cases.case_for(options.problem, options.n, options.x0, options.jac)
    if options.n not in (None, case.n):
        raise UsageError(f"{case.problem} is not defined for n = {options.n}; try --n {case.n}")
    work = workload_for(case, options.backend, options.dtype)
    if work.batch is not None:
        raise UsageError(f"{case.problem} is a batch of solves; run it with xcg bench")
    fun, jac = work.for_minimize(on)

    def solve(callback: Any) -> xcg.Result:
        try:
            return xcg.minimize(
                fun,
                on.put(work.x0),
                jac=jac,
                method=method,
                gtol=options.gtol,
                norm=options.norm,
                maxiter=options.maxiter,
                callback=callback if options.out else None,
                history=options.plot is not None,
                progress=options.progress,
            )
        except (TypeError, ValueError) as error:
            if user_code.raised_inside(error):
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
    summary = _summary(options, case.n, result, time.perf_counter() - began, on)
    if options.out:
        _save(x, options.out)
    if options.plot:
        assert result.history is not None
        shape = (math.isqrt(case.n),) * 2
        pair = {"Before": work.x0, "After": x} if case.problem == "deblur" else {}
        pictures = {name: picture.reshape(shape) for name, picture in pair.items()}
        title = f"{case.problem}, n = {case.n}, {options.method}"
        figures.save(figures.solve_figure(title, result.history, pictures), options.plot)
    print(json.dumps(summary) if options.json else _as_text(summary))
    return 0 if result.success else FAILED


def _check_outputs(options: argparse.Namespace) -> None:
    if options.plot:
        figures.check_target(options.plot)
    if options.out:
        if options.out.is_dir():
            raise UsageError(f"{options.out} is a folder; give --out a file name")
        if options.out.exists() and not options.overwrite:
            raise UsageError(f"{options.out} exists; choose another --out, or pass --overwrite")
        options.out.parent.mkdir(parents=True, exist_ok=True)


def _interrupted(solving: Interruptible, on: platforms.Platform, out: Path | None) -> int:
    saved = ""
    if out:
        f, x = solving.best
        _save(on.get(x), out)
        saved = (
            f"; saved {'the start' if f == math.inf else f'the best point, f = {f:.10g},'} in {out}"
        )
    print(f"xcg: interrupted{saved}", file=sys.stderr, flush=True)
    if solving.is_running():
        os._exit(INTERRUPTED)  # an orderly exit would wait for the objective
    return INTERRUPTED


def _save(x: Any, path: Path) -> None:
    unfinished = path.with_name(f".{path.name}.{os.getpid()}")
    with unfinished.open("wb") as file:
        np.save(file, x, allow_pickle=False)
    unfinished.replace(path)


def _summary(
    options: argparse.Namespace, n: int, result: xcg.Result, seconds: float, on: platforms.Platform
) -> dict[str, Any]:
    norm = np.linalg.norm(abs(on.get(result.jac)).astype(float).ravel(), options.norm)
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
        "{problem}, n = {n}, by {method} on {backend} ({device})\n{message}\n"
        "f = {fun}; {nit} iterations, {nfev} evaluations, {nrestart} restarts; {seconds:.3g} s"
    ).format(**summary)
