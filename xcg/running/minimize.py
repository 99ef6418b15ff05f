"""`minimize`: checks the call, then runs the loop on x0's backend."""

import math
from collections.abc import Callable
from typing import Any

from xcg.algorithm import methods
from xcg.algorithm.directions.products import Rule
from xcg.algorithm.line_searches.line import LineSearch
from xcg.call.callback import Info
from xcg.call.result import Result
from xcg.call.settings import checked_call, checked_settings, shared_settings
from xcg.running import dispatch
from xcg_backends.choose import read_x0

PLAIN = {(str, gtol, float) for gtol in (float, type(None))}


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    jac: Callable[..., Any] | bool | str | None = None,
    bounds: Any = None,
    method: str | methods.Method | Rule = "auto",
    line_search: str | LineSearch | None = None,
    restart: str | int | None = None,
    gtol: float | None = None,
    rtol: float = 0.0,
    norm: float = math.inf,
    maxiter: int | None = None,
    maxfev: int | None = None,
    max_time: float | None = None,
    f_target: float | None = None,
    max_step: float | None = None,
    difference_step: Any = None,
    precondition: Callable[[Any], Any] | None = None,
    has_aux: bool = False,
    callback: Callable[[Info], object] | None = None,
    history: bool = False,
    progress: bool = False,
) -> Result:
    """Minimize the smooth function `fun(x, *args)`, starting from `x0`.

    A solve that does not converge returns a status; a wrong call raises. An exception that
    ends a solve, such as Ctrl-C, has the best point so far as its `result`.

    The minimum is a local one. A saddle passes the same test, and a symmetric start can lead to
    one. To check, read `is_minimum` from `xcg.uncertainty`.

    Args:
        fun: Returns a real scalar, or (f, gradient) if `jac` is True.
        x0: An array of any shape, or a dict, list, tuple or JAX pytree of arrays. Its library,
            device and dtype are those of the solve and of the result.
        args: More arguments for `fun` and `jac`.
        jac: The gradient function; True; "2-point" or "3-point" for finite differences; or None
            for autodiff under JAX or PyTorch. For complex x the gradient is
            df/d(real) + i df/d(imag).
        bounds: (lower, upper), each None, a number or like x0; a `scipy.optimize.Bounds`; or a
            (low, high) pair for each unknown. The tolerance then applies to the projected gradient.
        method: A name, the result of `xcg.method`, or a rule: a function of `Products`.
        line_search: A name or the result of `xcg.line_search`. None is the method's own.
        restart: "powell", "powell:0.5" or "never"; or N, to restart every N iterations as well.
            None is the method's own. Uphill directions always restart.
        gtol: Stop at norm(g) <= max(gtol, rtol * norm(g0)). With neither of the two, the solve
            goes on until there is nothing left to gain, whatever the units and the precision.
        rtol: See `gtol`.
        norm: The order of that norm.
        maxiter: The most iterations. None is 200 n, kept between 10,000 and 100,000.
        maxfev: The most evaluations of `fun`.
        max_time: The most seconds. The evaluation under way is finished.
        f_target: Stop as soon as f is no higher than this.
        max_step: The most that any unknown may differ between the iterate and a trial.
        difference_step: The step of finite differences: a number, or like x0.
        precondition: Maps g to about inverse(Hessian) @ g. Linear and positive definite.
        has_aux: Whether `fun` returns (f, aux) in place of f. See `result.aux`.
        callback: Called with an `Info` after each step. Raise StopIteration in it to stop.
        history: Whether to record each iteration in `result.history`.
        progress: Whether to show a progress bar.

    >>> import numpy as np, xcg
    >>> xcg.minimize(lambda x: (np.sum((x - 2) ** 2), 2 * (x - 2)), [0, 0], jac=True).x.round(6)
    array([2., 2.])
    """
    options, start = locals(), read_x0(x0)
    layout = start.layout
    is_usual = line_search is None and restart is None and max_step is None and precondition is None
    if (
        is_usual
        and norm is math.inf
        and start.is_ndarray
        and (type(method), type(gtol), type(rtol)) in PLAIN
    ):
        settings = shared_settings(layout, method, gtol, rtol)
    else:
        settings = checked_settings(layout, options)
    call = checked_call(layout.size, fun, args, options)
    return dispatch.solve(settings, call, start, bounds)
