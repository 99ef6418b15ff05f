"""`minimize`: checks the call, then runs the loop on x0's backend."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

from xcg import methods
from xcg.differences import Differences
from xcg.directions.products import Rule
from xcg.line_searches.line import LineSearch
from xcg.loop import Loop
from xcg.objective import GRADIENT_CHOICES, Objective, checked_functions
from xcg.observer import Info, Observer
from xcg.result import Result, with_plain_numbers
from xcg.settings import Limits, Settings, checked_limits, checked_norm, history_rows
from xcg_backends.base import Backend
from xcg_backends.choose import holds_jax_arrays, host_backend


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    jac: Callable[..., Any] | bool | str | None = None,
    method: str | methods.Method | Rule = "auto",
    line_search: str | LineSearch | None = None,
    restart: str | None = None,
    gtol: float | None = None,
    rtol: float = 0.0,
    norm: float = math.inf,
    maxiter: int | None = None,
    maxfev: int | None = None,
    precondition: Callable[[Any], Any] | None = None,
    callback: Callable[[Info], object] | None = None,
    history: bool = False,
    progress: bool = False,
) -> Result:
    """Minimize the smooth function `fun(x, *args)`, starting from `x0`.

    A solve that does not converge returns a status; a wrong call raises.

    Args:
        fun: Returns a real scalar, or (f, gradient) if `jac` is True.
        x0: An array of any shape, or a dict, list, tuple or JAX pytree of arrays. Its library,
            device and dtype are those of the solve and of the result.
        args: More arguments for `fun` and `jac`.
        jac: The gradient function; True; "2-point" or "3-point" for finite differences; or None
            for autodiff under JAX. For complex x the gradient is df/d(real) + i df/d(imag).
        method: A name, the result of `xcg.method`, or a rule: a function of `Products`.
        line_search: A name or the result of `xcg.line_search`. None is the method's own.
        restart: "powell" or "never". None is the method's own. Uphill directions always restart.
        gtol: Stop at norm(g) <= max(gtol, rtol * norm(g0)). None is 1e-6, or 3e-4 in float32.
        rtol: See `gtol`.
        norm: The order of that norm.
        maxiter: The most iterations. None is 200 n, kept between 10,000 and 100,000.
        maxfev: The most evaluations of `fun`.
        precondition: Maps g to about inverse(Hessian) @ g. Linear and positive definite.
        callback: Called with an `Info` after each step. Raise StopIteration in it to stop.
        history: Whether to record each iteration in `result.history`.
        progress: Whether to show a progress bar.

    >>> import numpy as np, xcg
    >>> xcg.minimize(lambda x: (np.sum((x - 2) ** 2), 2 * (x - 2)), [0, 0], jac=True).x.round(6)
    array([2., 2.])
    """
    functions = checked_functions(fun, jac, precondition)
    chosen = methods.method(method, line_search=line_search, restart=restart)
    args = args if isinstance(args, tuple) else (args,)
    order = checked_norm(norm)

    def options_for(backend: Backend) -> tuple[Settings, Limits]:
        limits = checked_limits(backend, gtol, rtol, maxiter, maxfev)
        if isinstance(functions.jac, Differences):
            functions.jac.check_budget(backend.size, maxfev)
        rows = history_rows(limits) if history else 0
        return Settings(chosen, order, rows, callback is not None, bool(progress)), limits

    with contextlib.closing(Observer(callback, progress)) as observer:
        listener = observer if callback is not None or progress else None
        if holds_jax_arrays(x0):
            from xcg import compiled

            tracing = compiled.backend_for(x0)
            result = compiled.solve(tracing, functions, args, *options_for(tracing), listener)
            if result is not None:
                return result
        elif functions.jac is None:
            raise TypeError(
                f"the gradient is missing: {GRADIENT_CHOICES}; or make x0 a JAX array, for autodiff"
            )
        host = host_backend(x0)
        with host.on_device():
            loop = Loop(host, Objective(host, functions, args), *options_for(host), listener)
            return with_plain_numbers(loop.run())
