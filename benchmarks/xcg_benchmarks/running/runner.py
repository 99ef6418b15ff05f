"""Runs jobs in worker processes, so that a hang, a crash or a full GPU costs one row."""

import concurrent.futures
import contextlib
import itertools
import math
import os
import queue
import re
import signal
import sys
import threading
import time
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from tqdm import tqdm

from xcg_backends import native
from xcg_benchmarks.errors import UsageError, note, require
from xcg_benchmarks.results.rows import Row, current
from xcg_benchmarks.results.writing import ResultsFile
from xcg_benchmarks.running.executors import HAS_JOBLIB, new_executor, was_killed
from xcg_benchmarks.running.jobs import Job
from xcg_benchmarks.running.measure import measure, prepare, unsolved_row
from xcg_benchmarks.running.orphans import end_with
from xcg_benchmarks.running.platforms import gpu_name, problem_with, side_by_side
from xcg_benchmarks.running.provenance import why_outdated
from xcg_benchmarks.running.user_code import is_reference

BrokenWorker = concurrent.futures.BrokenExecutor
POLL_SECONDS = 0.1
SIDE_BY_SIDE_UP_TO = 10**6  # unknowns; several larger solves might not fit on one GPU
ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"), "1")
# By default glibc tunes these by what the process has freed. Then a run pays for page faults that
# the runs after it are spared, and a solver's time depends on its place in the list.
STEADY_HEAP = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**30)}


class Worker:
    """A process for one backend, started when needed."""

    def __init__(self, backend: str, alone: bool = True, is_tuned: bool = True) -> None:
        self.backend = backend
        self._executor: Any = None
        self._starting: Any = None
        self._environment = {
            k: os.environ.get(k, size) for k, size in STEADY_HEAP.items() if is_tuned
        }
        if not is_tuned:  # or each job would find the kernels that those before it compiled
            self._environment["CUPY_CACHE_IN_MEMORY"] = "1"
        if not alone:
            self._environment |= ONE_THREAD
        # Left alone, JAX claims most of a GPU's memory as soon as it starts.
        if not alone or "XLA_PYTHON_CLIENT_PREALLOCATE" not in os.environ:
            self._environment["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
        if backend not in ("jax", "jax-gpu"):
            self._environment["JAX_PLATFORMS"] = "cpu"

    def start(self, keeps_state: bool = False) -> Any:
        """Returns at once, with a future unless the process is running already.

        On Linux the process ends with the thread that started it.
        """
        if self._executor is not None:
            return None
        self._executor = new_executor(self._environment)
        self._starting = self._executor.submit(_start, self.backend, os.getpid(), keeps_state)
        return self._starting

    def call(self, function: Callable[[Any], Any], argument: Any, timeout: float = math.inf) -> Any:
        if starting := self.start():
            _awaited(starting)  # not on the job's clock
        _awaited(self._starting, timeout)  # under Wine, two jobs in the queue hang
        return _awaited(self._executor.submit(function, argument), timeout)

    def prepare(self, job: Job, timeout: float, compiles: bool) -> None:
        try:
            self.call(prepare, job, timeout) if compiles else self.call(problem_with, job.backend)
        except (concurrent.futures.TimeoutError, BrokenWorker):
            self.close()

    def run(self, job: Job, timeout: float) -> Row:
        try:
            row: Row = self.call(measure, job, timeout)
            return row
        except concurrent.futures.TimeoutError:
            self.close()
            return unsolved_row(job, "timeout", f"stopped after {timeout:g} seconds")
        except BrokenWorker as error:
            is_out_of_memory = self.was_killed(error)
            self.close()
            if is_out_of_memory:
                return unsolved_row(job, "out of memory", "the system killed the process")
            return unsolved_row(job, "error", "the process died")
        finally:
            if job.as_written:
                self.close()

    def was_killed(self, error: BaseException) -> bool:
        return was_killed(self._executor, error)

    def close(self) -> None:
        executor, self._executor = self._executor, None
        if executor is None:
            return
        # loky does not wait for this thread. Cut off at exit, it is reported as a leaked semaphore.
        feeder = getattr(getattr(executor, "_call_queue", None), "_thread", None)
        executor.shutdown(kill_workers=True)
        if feeder is not None:
            feeder.join(timeout=1)


def _awaited(future: "concurrent.futures.Future[Any]", timeout: float = math.inf) -> Any:
    """It waits in short spells, since on Windows Ctrl-C does not end a wait."""
    deadline = time.monotonic() + timeout
    while not future.done() and (left := deadline - time.monotonic()) > 0:
        concurrent.futures.wait([future], min(left, POLL_SECONDS))
    return future.result(0)


def _start(backend: str, parent: int, keeps_state: bool) -> None:
    if keeps_state and HAS_JOBLIB:
        # loky takes 300 MB of compiled programs for a leak, and replaces the process.
        require("joblib.externals.loky.process_executor")._MAX_MEMORY_LEAK_SIZE = math.inf
    warnings.filterwarnings("ignore", re.escape(native.NO_CORE))  # the command has said it
    end_with(parent)
    sys.dont_write_bytecode = True  # for the user's modules; see `user_code`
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
    """The jobs' rows. Those that the file has are not run again, unless they are outdated."""
    latest = {row.key(): row for row in results.rows}
    holding = {row.key() for row in current(results.rows)}
    keys, waiting = [unsolved_row(job).key() for job in jobs], []
    reasons: Counter[str] = Counter()
    for job, key in zip(jobs, keys, strict=True):
        if key in latest:
            reason = why_outdated(latest[key], job, timeout)
            if not reason and key in holding:
                continue
            reasons[reason or "later rows have outdated them"] += 1
        waiting.append(job)
    for reason, count in reasons.items():
        note(f"rerunning {count} runs, because {reason}; their old rows stay in {results.path}")
    if kept := len(jobs) - len(waiting):
        note(f"{results.path} already has {kept} of these runs; --overwrite would redo them")
    with tqdm(total=len(jobs), initial=kept, unit="run", disable=None) as bar:

        def record(row: Row) -> None:
            results.append(replace(row, timeout=timeout))
            bar.set_postfix_str(f"{row.problem} {row.n}", refresh=False)
            bar.update()

        for backend, group in itertools.groupby(waiting, lambda job: job.backend):
            for in_waves, own in itertools.groupby(group, _may_start_side_by_side):
                if in_waves:
                    _run_in_waves(list(own), record, timeout)
                else:
                    _run_backend(backend, list(own), record, timeout, processes)
    results.finish()
    by_key = {row.key(): row for row in results.rows}
    return [by_key[key] for key in keys]


def _may_start_side_by_side(job: Job) -> bool:
    """Such a job has a new process. One that runs the user's code might fill the machine."""
    is_small = job.case.n <= SIDE_BY_SIDE_UP_TO and not is_reference(job.case.problem)
    return job.as_written and is_small


def _run_in_waves(jobs: list[Job], record: Callable[[Row], None], timeout: float) -> None:
    """Several processes start at once, and on a GPU they compile. Then they are timed in turn."""
    backend = jobs[0].backend
    is_on_gpu = backend in ("cupy", "jax-gpu") or (backend in ("jax", "torch") and gpu_name())
    joblib, width = require("joblib"), side_by_side()
    for first in range(0, len(jobs), width):
        wave = {Worker(job.backend, is_tuned=False): job for job in jobs[first : first + width]}
        try:
            for worker in wave:
                worker.start(keeps_state=True)
            joblib.Parallel(len(wave), backend="threading")(
                joblib.delayed(worker.prepare)(job, timeout, bool(is_on_gpu))
                for worker, job in wave.items()
            )
            for worker, job in wave.items():
                record(worker.run(job, timeout))
        finally:
            for worker in wave:
                worker.close()


def _run_backend(
    backend: str, jobs: list[Job], record: Callable[[Row], None], timeout: float, processes: int
) -> None:
    joblib = require("joblib")
    by_case = [list(group) for _, group in itertools.groupby(jobs, lambda job: job.case)]
    how = processes == 1, not jobs[0].as_written
    workers = [Worker(backend, *how) for _ in range(min(processes, len(by_case)))]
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

    try:
        joblib.Parallel(len(workers), backend="threading")(map(joblib.delayed(run_case), by_case))
    finally:
        ended.set()
        for worker in workers:
            worker.close()
