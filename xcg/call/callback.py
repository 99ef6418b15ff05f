"""The callback and the progress bar."""

import contextvars
from collections.abc import Callable
from typing import Any

from xcg.algorithm.iteration.reports import StepReport
from xcg_backends.arrays import ArrayAdapter
from xcg_backends.scalars.records import record, restore_fields


@record
class Info:
    """What a callback gets after each step. It may keep or change the arrays.

    Attributes:
        x: The new point, in the form of x0.
        fun: The value of f at x.
        jac: The gradient at x.
        nit: The number of steps so far.
        step: The step length, as a multiple of the unnormalised direction.
        restarted: Whether that direction was a restart. The first direction is not one.
        aux: With `has_aux=True`, the aux at x.

    Examples:
        >>> import numpy as np, xcg
        >>> def fun(x):
        ...     return np.sum(np.cosh(x - 2)), np.sinh(x - 2)
        >>> result = xcg.minimize(fun, [0.0], jac=True, maxiter=1, callback=lambda i: print(i.nit))
        1
    """

    x: Any
    fun: Any
    jac: Any
    nit: Any
    step: Any
    restarted: Any
    aux: Any = None

    __setstate__ = restore_fields


class Observer:
    """Calls the callback and updates the progress bar after each step."""

    def __init__(
        self, callback: Callable[[Info], object] | None, progress: bool, adapter: ArrayAdapter
    ) -> None:
        self._callback = None if callback is None else adapter.guarded(callback)
        self._progress, self._unpack = progress, adapter.unpack
        self._bar: Any = None
        self._context = contextvars.copy_context()

    def __call__(self, report: StepReport, x: Any, gradient: Any, aux: Any) -> bool:
        """Returns whether to stop. x, the gradient and aux are needed only for a callback."""
        if self._progress:
            self._show(float(report.f), float(report.norm))
        if self._callback is not None:
            x, jac = self._unpack(x), self._unpack(gradient, is_gradient=True)
            numbers = int(report.nit), float(report.step), bool(report.restarted)
            info = Info(x, float(report.f), jac, *numbers, aux)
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
