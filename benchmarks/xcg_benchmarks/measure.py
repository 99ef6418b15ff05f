"""Runs one job and judges it, by a gradient taken afresh at the point returned."""

import contextlib
import warnings
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from xcg import Status
from xcg_benchmarks import platforms
from xcg_benchmarks.errors import one_line, require
from xcg_benchmarks.jobs import Job, Outcome
from xcg_benchmarks.rows import Row
from xcg_benchmarks.solvers import PEERS
from xcg_benchmarks.trials import Figures, Trial, trial_for

ENOUGH_SECONDS = 5.0  # no more repeats after this long


def unsolved_row(job: Job, status: str = "", message: str = "") -> Row:
    case = asdict(job.case)
    del case["jac"]
    return Row(
        **case,
        **asdict(job.goal),
        method=job.method,
        backend=job.backend,
        dtype=job.dtype,
        machine=job.machine,
        alone=job.alone,
        status=status,
        message=message,
        cpu=platforms.cpu_name(),
        versions=platforms.versions(),
    )


def measure(job: Job) -> Row:
    """Never raises: a failure is a row too."""
    row = unsolved_row(job)
    try:
        on = platforms.platform(job.backend)
        row = replace(row, device=on.device, device_kind=on.kind)
        with warnings.catch_warnings(action="ignore"):  # test functions overflow far from the start
            trial = trial_for(job)
            outcome, figures = _fastest(trial, job)
            if job.memory and (peak := trial.peak_bytes()) is not None:
                figures["peak_vectors"] = peak / trial.x0.nbytes
            figures |= _judged(trial, outcome, job)
        return replace(row, compile_seconds=trial.compile_seconds, **figures)
    except Exception as error:
        exhausted = isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)
        return replace(
            row, status="out of memory" if exhausted else "error", message=one_line(error)
        )


def _fastest(trial: Trial, job: Job) -> tuple[Outcome, Figures]:
    """The best of the repeats. A peer on NumPy also gets a try with one BLAS thread."""
    thread_limits = [contextlib.nullcontext]
    if job.repeats > 1 and job.method in PEERS and job.backend == "numpy":
        thread_limits.append(lambda: require("threadpoolctl").threadpool_limits(1))  # type: ignore[arg-type]
    runs = []
    for limit in thread_limits:
        spent = 0.0
        with limit():
            for _ in range(job.repeats):
                runs.append(trial.timed())
                runs = [min(runs, key=lambda run: run[1]["seconds"])]
                if (spent := spent + runs[0][1]["seconds"]) > ENOUGH_SECONDS:
                    break
    return runs[0]


def _judged(trial: Trial, outcome: Outcome, job: Job) -> Figures:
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
    f, g = (trial.on.get(part) for part in trial.evaluate(outcome.x.copy()))
    members = abs(g).astype(float).reshape(f.size, -1)  # one row unless this is a batch
    norm = float(np.max(np.linalg.norm(members, job.goal.norm, axis=1)))
    solved = norm <= job.goal.gtol and np.isfinite(x).all() and np.isfinite(f).all()
    return figures | {
        "solved": bool(solved),
        "f": float(f.sum()),
        "gradient_norm": norm,
        "x_norm": float(np.linalg.norm(x.ravel())),
    }
