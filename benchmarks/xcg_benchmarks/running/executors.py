"""The process of a worker. It is joblib's, but `xcg doctor` must also run without that."""

import concurrent.futures
import importlib.util
import multiprocessing
import os
import signal
from typing import Any
from unittest import mock

HAS_JOBLIB = importlib.util.find_spec("joblib") is not None


def new_executor(environment: dict[str, str]) -> Any:
    if not HAS_JOBLIB:
        return PlainExecutor(environment)
    from joblib.externals import loky

    return loky.ProcessPoolExecutor(1, env=environment)


def cpu_count() -> int:
    if not HAS_JOBLIB:
        return os.cpu_count() or 1
    import joblib

    return int(joblib.cpu_count())  # which heeds a container's limits


def was_killed(executor: Any, error: BaseException) -> bool:
    """Whether the system ended the process, as it does when memory runs out."""
    if not isinstance(executor, PlainExecutor):
        return "SIGKILL" in str(error)
    executor.process.join(1)
    return hasattr(signal, "SIGKILL") and executor.process.exitcode == -signal.SIGKILL


class PlainExecutor:
    """Python's own. It takes only functions that can be imported, and ends no grandchildren."""

    def __init__(self, environment: dict[str, str]) -> None:
        self._pool = concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        self.submit = self._pool.submit
        with mock.patch.dict(os.environ, environment):
            self.submit(os.getpid)  # starts the process
        (self.process,) = self._pool._processes.values()

    def shutdown(self, kill_workers: bool) -> None:
        if kill_workers:
            self.process.kill()
        self._pool.shutdown()
