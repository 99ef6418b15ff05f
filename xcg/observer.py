"""The callback and the progress bar."""

import contextvars
from collections.abc import Callable
from typing import Any

from xcg_backends.records import record


@record
class Info:
    """What a callback is told after each step. The arrays are its own."""

    x: Any
    fun: Any
    jac: Any
    nit: Any
    step: Any  # the multiple of the direction just taken
    restarted: Any  # whether that direction was a restart, and not the method's


class Observer:
    """Runs on the host after each step, and answers whether to stop."""

    def __init__(self, callback: Callable[[Info], object] | None, progress: bool) -> None:
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of one argument, not {callback!r}")
        self._callback, self._progress = callback, progress
        self._bar: Any = None
        self._context = contextvars.copy_context()

    def __call__(self, news: tuple[Info, Any]) -> bool:
        info, gradient_norm = news
        info.fun, info.step = float(info.fun), float(info.step)
        info.nit, info.restarted = int(info.nit), bool(info.restarted)
        if self._progress:
            self._show(info.fun, float(gradient_norm))
        if self._callback is not None:
            try:
                self._context.copy().run(self._callback, info)
            except StopIteration:
                return True
        return False

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def _show(self, f: float, gradient_norm: float) -> None:
        if self._bar is None:
            from tqdm.auto import tqdm

            self._bar = tqdm(desc="xcg")
        self._bar.set_postfix_str(f"f={f:.8g}, |g|={gradient_norm:.2e}", refresh=False)
        self._bar.update()
