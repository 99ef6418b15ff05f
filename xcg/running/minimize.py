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
    ftol: float | None = None,
    xtol: float | None = None,
    max_step: float | None = None,
    difference_step: Any = None,
    precondition: Any = None,
    has_aux: bool = False,
    callback: Callable[[Info], object] | None = None,
    history: bool = False,
    progress: bool = False,
) -> Result:
    """Minimize the smooth function `fun(x, *args)`, starting from `x0`.

    The minimum is a local one. With many unknowns or with `gtol`, a symmetric start can end on a
    saddle point. To check, read `is_minimum` from `xcg.uncertainty`.

    Args:
        fun: The objective. It returns a real scalar, or (f, gradient) if `jac` is True.
        x0: The start: an array of any shape, a list of numbers, or a dict, list, tuple or JAX
            pytree of arrays. It may be float32, float64 or complex, and integers become floats.
            It sets the library, device and dtype of the solve, and is never changed.
        args: More arguments for `fun` and `jac`.
        jac: The gradient: a function of the same arguments, or True if `fun` returns it.
            "2-point" or "3-point" takes finite differences. None takes autodiff, for JAX's arrays
            and PyTorch's tensors. For complex x, the gradient is df/d(real) + i df/d(imag).
        bounds: (lower, upper), where each is None, a number, or like x0. A `scipy.optimize.Bounds`
            or a (low, high) pair for each unknown works too.
        method: A name in any letter case, the result of `xcg.method`, or a conjugate-gradient rule
            of your own, which is a function of `Products`.
        line_search: A name, or the result of `xcg.line_search`. None takes the method's own.
        restart: When to restart along -g. "powell" uses Powell's test, "powell:0.5" sets its
            constant, and "never" turns it off. An integer N also restarts every N iterations.
            None takes the method's own. An uphill direction always restarts.
        gtol: Stop when norm(g) <= max(gtol, rtol * norm(g0)), where g0 is the first gradient.
            With neither tolerance, the solve goes on until a check finds nothing left to gain, in
            any units. With `rtol` alone, `gtol` is 1e-6, or 3e-4 in float32.
        rtol: The relative tolerance; see `gtol`.
        norm: The order of that norm: 1 or more, or -inf. The default is the largest entry.
        maxiter: The most iterations. None allows 200 n, but from 10,000 to 100,000.
        maxfev: The most calls of `fun`, including those for finite differences.
        max_time: The most seconds. The first evaluation, and any that is under way, is finished.
        f_target: Stop as soon as f is no higher than this.
        ftol: Stop with success once f has fallen by less than ftol * abs(f) over a stretch of the
            solve. A stretch is about its last tenth, and at least five iterations.
        xtol: The same, once no unknown has moved by more than xtol * max(abs(x)) over a stretch.
        max_step: The most that any unknown may move in one trial step.
        difference_step: The step of finite differences: a number, or like x0.
        precondition: A function from g to about inverse(Hessian) @ g; or a matrix or a
            `LinearOperator` that does that to the flattened unknowns. It must be linear,
            symmetric and positive definite.
        has_aux: Whether `fun` returns (f, aux) in place of f. With `jac=True` it then returns
            ((f, aux), gradient). The result holds the aux at its x.
        callback: A function that gets an `Info` after each step. Raise StopIteration in it to stop.
        history: Whether to record each iteration in `result.history`.
        progress: Whether to show a progress bar.

    Returns:
        A `Result`, also if the solve did not converge. Check its `success`.

    Raises:
        TypeError: An argument, or something that `fun` returns, is of the wrong kind.
        ValueError: An argument has a wrong value or shape.

    An exception from your own code passes through, and so does Ctrl-C. It gains an attribute
    `result`, which holds the best point so far, or None.

    Examples:
        >>> import numpy as np, xcg
        >>> def fun(x):
        ...     return np.sum((x - 2) ** 2), 2 * (x - 2)
        >>> result = xcg.minimize(fun, [0, 0], jac=True)
        >>> result.success, result.x.round(6)
        (True, array([2., 2.]))
    """
    options, start = locals(), read_x0(x0)
    layout = start.layout
    settings = (shared_settings if start.is_ndarray else checked_settings)(layout, options)
    call = checked_call(layout.size, fun, args, options)
    return dispatch.solve(settings, call, start, bounds)
