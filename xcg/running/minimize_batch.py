"""`minimize_batch`: checks the call, then runs every member's solve at once."""

import functools
import math
from collections.abc import Callable
from typing import Any, ParamSpec

from xcg.algorithm import methods
from xcg.algorithm.directions.products import Rule
from xcg.algorithm.line_searches.line import LineSearch
from xcg.call.options import NUMBERS, OPTIONS
from xcg.call.result import Result
from xcg.call.settings import TRACED_BATCH, checked_call, checked_settings
from xcg.running import dispatch
from xcg.running.batched.inputs import checked_inputs
from xcg_backends.arrays.layout import is_traced

P = ParamSpec("P")


def _with_advice(function: Callable[P, Result]) -> Callable[P, Result]:
    """Refuses the options that only `minimize` has, and says what to do instead."""

    @functools.wraps(function)
    def advised(*arguments: P.args, **options: P.kwargs) -> Result:
        for name in options.keys() & OPTIONS.keys():
            if advice := OPTIONS[name].instead_in_batch:
                raise TypeError(f"minimize_batch takes no {name}; {advice}")
        return function(*arguments, **options)

    return advised


@_with_advice
def minimize_batch(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    data: Any = (),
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
    progress: bool = False,
) -> Result:
    """Minimize many functions at once, with one call of `fun` for all of them.

    Each row of `x0` is the start of one *member* of the batch. Each member ends as `minimize` would
    end it, up to rounding, whatever the other members do. Every option holds for each member.

    Args:
        fun: `fun(x, *data, *args)` gets the rows of the members that still run, in any order. It
            returns one value for each row, or (values, gradients) if `jac` is True.
        x0: One real array, whose first axis counts the members.
        args: More arguments, which all members share.
        data: Arrays with a row for each member. `fun` gets the rows that belong to x.
        jac: The gradient: a function of the same arguments, or True if `fun` returns it.
            "2-point" or "3-point" takes finite differences. None takes autodiff, for JAX's arrays
            and PyTorch's tensors.
        bounds: (lower, upper), each broadcast against x0, or a `scipy.optimize.Bounds`.
        method: The method, as in `minimize`.
        line_search: The line search, as in `minimize`.
        restart: When to restart along -g, as in `minimize`.
        gtol: The tolerance on the gradient norm. None takes the default test of `minimize`.
        rtol: The same, relative to the first gradient.
        norm: The order of that norm.
        maxiter: The most iterations of a member.
        maxfev: The most evaluations of a member.
        max_time: The most seconds for the whole batch.
        f_target: A member stops as soon as its f is no higher than this.
        ftol: A member succeeds once its f has settled to this share, as in `minimize`.
        xtol: The same for its x.
        max_step: The most that any unknown may move in one trial step.
        difference_step: The step of finite differences, broadcast against x0.
        progress: Whether to show how many members have ended.

    Returns:
        A `Result` whose fields have a row for each member, in the order and library of x0.

    Examples:
        >>> import numpy as np, xcg
        >>> def fun(x, centres):
        ...     return np.sum((x - centres) ** 2, axis=1), 2 * (x - centres)
        >>> xcg.minimize_batch(fun, np.zeros((2, 1)), data=([[1], [5]],), jac=True).x.round(6)
        array([[1.],
               [5.]])
    """
    options = locals()
    numbers = [options[name] for name in NUMBERS]
    if is_traced(numbers):
        raise TypeError(TRACED_BATCH)
    if any(getattr(number, "ndim", 0) for number in numbers):
        raise TypeError("a tolerance or a budget is one number, which holds for every member")
    inputs = checked_inputs(x0, data, bounds)
    row = inputs.row.layout
    settings, call = checked_settings(row, options), checked_call(row.size, fun, args, options)
    return dispatch.solve_batch(settings, call, inputs)
