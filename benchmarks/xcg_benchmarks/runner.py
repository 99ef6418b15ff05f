"""Runs jobs in worker processes, so that a hang, a crash or a full GPU costs one row."""

import concurrent.futures
import contextlib
import itertools
import queue
import signal
import sys
import threading
from collections.abc import Callable
from typing import Any

import joblib
from joblib.externals import loky
from tqdm import tqdm

from xcg_benchmarks.errors import UsageError
from xcg_benchmarks.jobs import Job
from xcg_benchmarks.measure import measure, unsolved_row
from xcg_benchmarks.platforms import problem_with
from xcg_benchmarks.rows import Row
from xcg_benchmarks.writing import ResultsFile

IDLE_SECONDS = 60  # after which the worker of a killed run goes too
ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"), "1")


class Worker:
    """A process for one backend, started when needed."""

    def __init__(self, backend: str, alone: bool = True) -> None:
        self.backend = backend
        self._executor: Any = None
        self._environment = {} if alone else dict(ONE_THREAD)
        if backend in ("numpy", "jax-cpu"):  # or JAX would take most of the GPU's memory
            self._environment["JAX_PLATFORMS"] = "cpu"

    def call(
        self, function: Callable[[Any], Any], argument: Any, timeout: float | None = None
    ) -> Any:
        if self._executor is None:
            executor = loky.ProcessPoolExecutor(1, timeout=IDLE_SECONDS, env=self._environment)
            self._executor = executor
            executor.submit(_start, self.backend).result()  # not on the job's clock
        return self._executor.submit(function, argument).result(timeout)

    def run(self, job: Job, timeout: float) -> Row:
        try:
            row: Row = self.call(measure, job, timeout)
            return row
        except concurrent.futures.TimeoutError:
            self.close()
            return unsolved_row(job, "timeout", f"stopped after {timeout:g} seconds")
        except loky.BrokenProcessPool as error:
            self.close()
            if "SIGKILL" in str(error):
                return unsolved_row(job, "out of memory", "the system killed the process")
            return unsolved_row(job, "error", "the process died")

    def close(self) -> None:
        executor, self._executor = self._executor, None
        if executor is not None:
            executor.shutdown(kill_workers=True)


def _start(backend: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means
    problem_with(backend)


def in_own_process(backend: str, function: Callable[[str], Any]) -> Any:
    with contextlib.closing(Worker(backend)) as worker:
        return worker.call(function, backend)


def require_backends(backends: list[str]) -> None:
    for backend in backends:
        if backend != "numpy" and (problem := in_own_process(backend, problem_with)):
            raise UsageError(problem)


def sweep(jobs: list[Job], results: ResultsFile, timeout: float, processes: int = 1) -> list[Row]:
    """The jobs' rows. Those that the file already has are not run again."""
    done = {row.key() for row in results.rows}
    keys = [unsolved_row(job).key() for job in jobs]
    waiting = [job for job, key in zip(jobs, keys, strict=True) if key not in done]
    if kept := len(jobs) - len(waiting):
        note = f"{results.path} already has {kept} of these runs; --overwrite would redo them"
        print(f"xcg: {note}", file=sys.stderr)
    with tqdm(total=len(jobs), initial=kept, unit="run", disable=None) as bar:

        def record(row: Row) -> None:
            results.append(row)
            bar.set_postfix_str(f"{row.problem} {row.n}", refresh=False)
            bar.update()

        for backend, group in itertools.groupby(waiting, lambda job: job.backend):
            _run_backend(backend, list(group), record, timeout, processes)
    by_key = {row.key(): row for row in results.rows}
    return [by_key[key] for key in keys]


def _run_backend(
    backend: str, jobs: list[Job], record: Callable[[Row], None], timeout: float, processes: int
) -> None:
    workers = [Worker(backend, alone=processes == 1) for _ in range(processes)]
    idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()
    for worker in workers:
        idle.put(worker)
    ended = threading.Event()

    def run_case(same_case: list[Job]) -> None:
        worker = idle.get()  # one worker for a case, which it then builds once
        try:
            for job in same_case:
                row = None if ended.is_set() else worker.run(job, timeout)
                if row is not None and not ended.is_set():
                    record(row)
        finally:
            idle.put(worker)

    by_case = [list(group) for _, group in itertools.groupby(jobs, lambda job: job.case)]
    try:
        joblib.Parallel(processes, backend="threading")(map(joblib.delayed(run_case), by_case))
    finally:
        ended.set()
        for worker in workers:
            worker.close()
