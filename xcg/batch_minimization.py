"""`minimize_batch`: checks the call, then runs every member's solve at once."""

import functools
import math
from collections.abc import Callable
from typing import Any, ParamSpec

import numpy as np

from xcg import dispatch, methods
from xcg.directions.products import Rule
from xcg.line_searches.line import LineSearch
from xcg.options import GRADIENT_CHOICES, NUMBERS, OPTIONS
from xcg.result import Result
from xcg.settings import TRACED_BATCH, checked_call, checked_settings
from xcg_backends.choose import layout_of
from xcg_backends.edge.bound_forms import sides_of
from xcg_backends.edge.bounds import checked_sides
from xcg_backends.edge.layout import Layout, is_library_array, is_traced, namespace_of
from xcg_backends.edge.look_alikes import as_numpy, type_name

P = ParamSpec("P")


def _with_advice(function: Callable[P, Result]) -> Callable[P, Result]:
    """On the options that only `minimize` has."""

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
    jac: Callable[..., Any] | bool | None = None,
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
    progress: bool = False,
) -> Result:
    """Minimize many functions at once. Each row of `x0` is the start of one member of the batch.

    Each member ends as `minimize` would end it, up to rounding. The result's fields are arrays with
    a row for each member. The options that are not listed here are those of `minimize`, and hold
    for each member.

    Args:
        fun: `fun(x, *data, *args)` gets the rows of the members that still run, in any order. It
            returns one value for each row, or (values, gradients) if `jac` is True.
        x0: An array whose first axis counts the members.
        args: More arguments, which all members share.
        data: Arrays with a row for each member. `fun` gets the rows that belong to x.
        jac: The gradient function; True; or None for autodiff under JAX.
        bounds: (lower, upper), each broadcast against x0; or a `scipy.optimize.Bounds`.
        progress: Whether to show how many members have finished.

    >>> import numpy as np, xcg
    >>> def fun(x, centres):
    ...     return np.sum((x - centres) ** 2, axis=1), 2 * (x - centres)
    >>> xcg.minimize_batch(fun, np.zeros((2, 1)), data=([[1], [5]],), jac=True).x.round(6)
    array([[1.],
           [5.]])
    """
    options = locals()
    numbers = [options[name] for name in NUMBERS]
    _refuse_tracing(x0, data, bounds, getattr(bounds, "__dict__", None), numbers)
    if any(getattr(number, "ndim", 0) for number in numbers):
        raise TypeError("a tolerance or a budget is one number, which holds for every member")
    is_empty = tuple(getattr(x0, "shape", ()))[:1] == (0,)
    if is_empty:
        x0 = namespace_of(x0).zeros((1, *x0.shape[1:]), dtype=x0.dtype, device=x0.device)
    layout = _checked_layout(x0)
    (x0,), (members, *shape) = layout.parts(x0, "x0"), layout.shapes[0]
    if isinstance(jac, str) or (jac in (None, False) and not layout.is_jax):
        raise TypeError(f"a batch needs the gradient: {GRADIENT_CHOICES}")

    row = layout_of(np.zeros(math.prod(shape), f"float{layout.precision.bits}"))
    settings, call = checked_settings(row, options), checked_call(row.size, fun, args, options)
    data = _checked_data(data, 0 if is_empty else members)
    if is_empty:
        return dispatch.empty_batch(call, layout, x0)
    box = (
        None if bounds is None else checked_sides(*sides_of(bounds, layout_of(x0[0, ...])), layout)
    )
    return dispatch.solve_batch(settings, call, row, layout, x0, data, box)


def _refuse_tracing(*values: Any) -> None:
    if is_traced(values):
        raise TypeError(TRACED_BATCH)


def _checked_layout(x0: Any) -> Layout:
    layout = layout_of(x0)
    if layout.has_complex:
        raise TypeError("a batch is real; give the real and imaginary parts an axis of their own")
    if not layout.is_one_array:
        raise TypeError(
            f"x0 must be one array with a row for each member, not a {type_name(x0)} of arrays; "
            "stack or join them, or under JAX use jax.vmap on xcg.minimize"
        )
    if not layout.shapes[0]:
        raise ValueError("x0 is one number, but must have a row for each member")
    if layout.is_jax:
        from xcg_backends.jax.staging import is_under_jit

        if is_under_jit():
            raise TypeError(TRACED_BATCH)
    return layout


def _checked_data(data: Any, members: int) -> tuple[Any, ...]:
    arrays = []
    for k, item in enumerate(data if isinstance(data, tuple) else (data,)):
        array = item if is_library_array(item) or np.ma.isMA(item) else as_numpy(item, f"data[{k}]")
        if tuple(array.shape[:1]) != (members,):
            raise ValueError(
                f"data[{k}] has shape {tuple(array.shape)}, but x0 has {members} members; data is "
                "a tuple of arrays with a row for each, and what all members share goes in args"
            )
        arrays.append(array)
    return tuple(arrays)
