"""A solve that Ctrl-C or SIGTERM can end at once, with the best point so far."""

import math
import signal
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import xcg
from xcg_benchmarks.errors import INTERRUPTED

POLL_SECONDS, GRACE_SECONDS = 0.1, 1.0


class Interruptible:
    """Solves in a thread: inside a long evaluation, the main thread would see no signal."""

    def __init__(self, solve: Callable[[Callable[[xcg.Info], None]], xcg.Result], x0: Any) -> None:
        self.best, self.exit_code = (math.inf, x0), INTERRUPTED
        self._solve, self._stop = solve, False
        self._outcome: Future[xcg.Result] = Future()
        self._ended = threading.Event()

    def wait(self) -> xcg.Result | None:
        """The result, or None after an interruption."""
        is_main = threading.current_thread() is threading.main_thread()
        usual = signal.signal(signal.SIGTERM, self._on_signal) if is_main else None
        try:
            threading.Thread(target=self._run, daemon=True).start()
            while not self._ended.wait(POLL_SECONDS):
                pass
            return self._outcome.result()
        except KeyboardInterrupt:
            self._stop = True
            self._ended.wait(GRACE_SECONDS)
            return None
        finally:
            if usual is not None:
                signal.signal(signal.SIGTERM, usual)

    def _on_signal(self, number: int, frame: object) -> None:
        self.exit_code = 128 + number
        if not self._stop:
            raise KeyboardInterrupt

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
