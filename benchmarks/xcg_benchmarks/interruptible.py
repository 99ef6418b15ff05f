"""A solve that Ctrl-C can end at once, with the best point so far."""

import math
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import xcg

POLL_SECONDS, GRACE_SECONDS = 0.1, 1.0


class Interruptible:
    """Solves in a thread: inside a compiled JAX loop, the main thread would see no signal."""

    def __init__(self, solve: Callable[[Callable[[xcg.Info], None]], xcg.Result], x0: Any) -> None:
        self.best = math.inf, x0
        self._solve, self._stop = solve, False
        self._outcome: Future[xcg.Result] = Future()
        self._ended = threading.Event()

    def wait(self) -> xcg.Result | None:
        """The result, or None after Ctrl-C."""
        try:
            threading.Thread(target=self._run, daemon=True).start()
            while not self._ended.wait(POLL_SECONDS):
                pass
            return self._outcome.result()
        except KeyboardInterrupt:
            self._stop = True
            self._ended.wait(GRACE_SECONDS)
            return None

    def is_running(self) -> bool:
        return not self._ended.is_set()

    def _run(self) -> None:
        try:
            self._outcome.set_result(self._solve(self._after_step))
        except BaseException as error:
            self._outcome.set_exception(error)
        self._ended.set()

    def _after_step(self, info: xcg.Info) -> None:
        if info.fun <= self.best[0]:
            self.best = info.fun, info.x
        if self._stop:
            raise StopIteration
