"""Runs one job and judges it, by a gradient taken afresh at the point returned."""

import contextlib
import datetime
import importlib.util
import json
import warnings
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from xcg import Status
from xcg_benchmarks.errors import UsageError, one_line, require
from xcg_benchmarks.results.rows import Row
from xcg_benchmarks.running import platforms
from xcg_benchmarks.running.jobs import Job, Outcome
from xcg_benchmarks.running.method_specs import search_and_restart
from xcg_benchmarks.running.provenance import WATCHER, known_in_advance
from xcg_benchmarks.running.solvers import is_xcg
from xcg_benchmarks.running.trials import Figures, Trial, trial_for
from xcg_benchmarks.running.user_code import is_reference
from xcg_benchmarks.running.workloads import workload_for

ENOUGH_SECONDS = 5.0  # no more repeats after this long
ARRAY_API_ADVICE = (
    "Write it against the array API: begin with xp = array_api_compat.array_namespace(x), call "
    "xp.sum and the like in place of np's, do not convert x or assign into arrays, and bring in "
    "data with xp.asarray."
)
_prepared: dict[Job, Trial] = {}


def unsolved_row(job: Job, status: str = "", message: str = "") -> Row:
    case = asdict(job.case)
    _, lower, upper = (case.pop(name) for name in ("jac", "lower", "upper"))
    return Row(
        **case,
        **asdict(job.goal),
        bounds=f"[{lower}, {upper}]" if lower or upper else "",
        method=job.method,
        backend=job.backend,
        dtype=job.dtype,
        machine=job.machine,
        alone=job.alone,
        repeats=job.repeats,
        command=job.command,
        date=datetime.datetime.now().astimezone().isoformat(timespec="minutes"),
        status=status,
        message=message,
        cpu=platforms.cpu_name(),
        versions=platforms.versions(),
        sources=json.dumps(known_in_advance(job)),
    )


def prepare(job: Job) -> None:
    """Compiles, in a first solve. If that fails, `measure` tries again and reports it."""
    with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
        _prepared[job] = trial_for(job)


def measure(job: Job) -> Row:
    """Never raises: a failure is a row too."""
    row = unsolved_row(job)
    WATCHER.start(job)
    try:
        if is_xcg(job.method):
            row = replace(row, **search_and_restart(job.method))  # type: ignore[arg-type]
        on = platforms.platform(job.backend)
        row = replace(row, device=on.device, device_kind=on.kind)
        with warnings.catch_warnings(action="ignore"):  # test functions overflow far from the start
            trial = _prepared.pop(job, None) or trial_for(job)
            outcome, figures = _fastest(trial, job)
            if job.memory:
                figures["peak_vectors"] = trial.peak_bytes() / trial.x0.nbytes
            figures |= _judged(trial, outcome, job, figures.get("outside_box") or 0)
        row = replace(
            row, compile_seconds=trial.compiling(figures["seconds"]), sweeps=trial.sweeps, **figures
        )
    except (Exception, SystemExit) as error:
        if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
            row = replace(row, status="out of memory", message=one_line(error))
        else:
            row = replace(row, status="error", message=_explained(error, job))
    return replace(row, sources=json.dumps(row.digests() | WATCHER.finish()))


def _explained(error: BaseException, job: Job) -> str:
    message, problem = one_line(error), job.case.problem
    if job.backend == "numpy" or isinstance(error, UsageError) or not is_reference(problem):
        return message
    try:
        on_numpy = workload_for(job.case, "numpy", job.dtype)
        on_numpy.value(on_numpy.x0.copy())
    except Exception:
        return message
    cause = f"{problem} runs on NumPy, but cannot run on {job.backend} ({message[:160]})"
    return f"{cause}. {ARRAY_API_ADVICE}"


def _fastest(trial: Trial, job: Job) -> tuple[Outcome, Figures]:
    """The best of the repeats. On NumPy, every solver also gets a try with one BLAS thread."""
    limits: list[Callable[[], Any]] = [contextlib.nullcontext]
    is_tuned = job.repeats > 1 and job.backend == "numpy" and not job.as_written
    if is_tuned and importlib.util.find_spec("threadpoolctl"):
        limits.append(lambda: require("threadpoolctl").threadpool_limits(1))
    best = []
    for limit in limits:
        runs, times = [], list[float]()
        with limit():
            while len(times) < job.repeats and (len(times) < 2 or sum(times) < ENOUGH_SECONDS):
                runs.append(trial.timed())
                times.append(runs[-1][1]["seconds"])
                runs = [min(runs, key=lambda run: run[1]["seconds"])]
        runs[0][1]["slowest_seconds"] = max(times) if len(times) > 1 else None
        best += runs
    return min(best, key=lambda run: run[1]["seconds"])


def _judged(trial: Trial, outcome: Outcome, job: Job, outside_box: int) -> Figures:
    def largest(counts: Any) -> int | None:
        return None if counts is None else int(np.max(np.asarray(counts)))

    status, claimed = outcome.status, bool(np.all(np.asarray(outcome.claimed)))
    if status is not None and not isinstance(status, str):
        status = Status(largest(status) or 0).name.lower()
    figures = {
        "claimed": claimed,
        "status": status or ("converged" if claimed else "maxiter"),
        "iterations": largest(outcome.iterations),
        "restarts": largest(outcome.restarts),
    }
    if outcome.x is None:
        return figures
    x = trial.on.get(outcome.x)
    f, g = (np.asarray(trial.on.get(part)) for part in trial.evaluate(trial.on.copy(outcome.x)))
    is_inside = not outside_box
    if trial.work.bounds is not None:
        lower, upper = trial.work.bounds
        g, is_inside = (
            np.clip(g, x - upper, x - lower),
            is_inside and ((lower <= x) & (x <= upper)).all(),
        )
    members = abs(g).astype(float).reshape(f.size, -1)  # one row unless this is a batch
    norm = float(np.max(np.linalg.norm(members, job.goal.norm, axis=1)))
    solved = is_inside and norm <= job.goal.gtol and np.isfinite(x).all() and np.isfinite(f).all()
    return figures | {
        "solved": bool(solved),
        "f": float(f.sum()),
        "gradient_norm": norm,
        "x_norm": float(np.linalg.norm(x.ravel())),
    }
