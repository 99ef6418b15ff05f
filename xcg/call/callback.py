"""The callback and the progress bar."""

import contextvars
from collections.abc import Callable
from typing import Any

from xcg.algorithm.iteration.reports import News
from xcg_backends.arrays import Edge
from xcg_backends.scalars.records import record, restore_fields


@record
class Info:
    """What a callback is told after each step. The arrays are its own."""

    x: Any
    fun: Any
    jac: Any
    nit: Any
    step: Any  # the multiple of the direction just taken
    restarted: Any  # whether that direction was a restart, and not the method's
    aux: Any = None

    __setstate__ = restore_fields


class Observer:
    """Runs on the host after each step, and answers whether to stop."""

    def __init__(
        self, callback: Callable[[Info], object] | None, progress: bool, edge: Edge
    ) -> None:
        self._callback = None if callback is None else edge.guarded(callback)
        self._progress, self._unpack = progress, edge.unpack
        self._bar: Any = None
        self._context = contextvars.copy_context()

    def __call__(self, news: News, x: Any, gradient: Any, aux: Any) -> bool:
        """The vectors and aux are the callback's to keep. Only a callback needs them."""
        if self._progress:
            self._show(float(news.f), float(news.norm))
        if self._callback is not None:
            x, jac = self._unpack(x), self._unpack(gradient, is_gradient=True)
            numbers = int(news.nit), float(news.step), bool(news.restarted)
            info = Info(x, float(news.f), jac, *numbers, aux)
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
