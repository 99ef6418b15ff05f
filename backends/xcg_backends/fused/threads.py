"""Plain threads that last for one solve.

Numba's own thread pools are variously unsafe under threads or `fork`, and outlive the call.
"""

import itertools
import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

LIMITS = ("XCG_NUM_THREADS", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS")  # the first that is set
MOST_THREADS = 16  # by default; memory has no more to give


def thread_limit() -> int:
    for name in LIMITS:
        text = os.environ.get(name, "").partition(",")[0].strip()
        if text.isdecimal() and int(text) > 0:
            return int(text)
        if text and name == LIMITS[0]:
            raise ValueError(f"{name} must be a whole number, at least 1, not {text!r}")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, MOST_THREADS)


class Team:
    """The calling thread and its helpers, each with a fixed run of the chunks."""

    def __init__(self, chunks: int, most_threads: int) -> None:
        self.size = max(1, min(thread_limit(), most_threads))
        ends = [chunks * k // self.size for k in range(self.size + 1)]
        self._runs = list(itertools.pairwise(ends))
        self._pool: ThreadPoolExecutor | None = None
        self._process = os.getpid()

    def run(self, kernel: Callable[..., object], *arguments: object) -> None:
        """Call `kernel(first chunk, end chunk, *arguments)` until every chunk is covered."""
        own, *others = self._runs
        futures: list[Future[object]] = []
        if others:
            if self._pool is None or self._process != os.getpid():  # threads do not survive a fork
                self._pool, self._process = ThreadPoolExecutor(len(others), "xcg"), os.getpid()
            futures = [self._pool.submit(kernel, *run, *arguments) for run in others]
        kernel(*own, *arguments)
        for future, run in zip(futures, others, strict=True):
            if future.cancel():  # its core is busy
                kernel(*run, *arguments)
            else:
                future.result()

    def close(self) -> None:
        """Wait for the helpers and end them."""
        if self._pool is not None and self._process == os.getpid():
            self._pool.shutdown()
        self._pool = None
