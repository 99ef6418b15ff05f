"""`uncertainty` and `uncertainty_batch`: they check the call, and give the answer x's form."""

import copy
import dataclasses
from typing import Any

import numpy as np

from xcg.algorithm.objective.user_functions import Function, checked_functions
from xcg.call.settings import checked_call
from xcg.error_bars.autodiff import exact_hessians
from xcg.error_bars.causes import Cause, message_of
from xcg.error_bars.covariance import covariances
from xcg.error_bars.eigensystem import diagonal_of
from xcg.error_bars.local_objective import LocalObjective
from xcg.running import dispatch
from xcg.running.batched.inputs import Inputs, checked_inputs
from xcg.running.batched.objective import RowObjective
from xcg.running.batched.run import start_of
from xcg_backends.arrays import Array
from xcg_backends.arrays.array_likes import as_numpy
from xcg_backends.arrays.bounds import checked_bounds
from xcg_backends.arrays.layout import Layout, is_library_array, is_traced, on_host, one_real_number
from xcg_backends.choose import batch_lanes, read_x0
from xcg_backends.memory import can_reserve, host_bytes, in_gigabytes
from xcg_backends.scalars.records import record, restore_fields

WORKING_COPIES = 12  # of the matrices, in float64
BY_PROFILE = (
    "for the error of one unknown, fix it a distance d from the answer with equal bounds, solve "
    "again for the others, and take d / sqrt(2 * the rise in f). Do not leave the others out, "
    "which would make the error too small"
)


@record
class Uncertainty:
    """Error bars. For a batch, each field has a row for each member.

    Attributes:
        covariance: A matrix over the flattened entries of x.
        standard_errors: The roots of its diagonal, in the form of x. An unknown that a bound holds
            has NaN, and the errors of the others take it as fixed. So has one that such a bound
            leaves with no effect on f.
        is_minimum: Whether x is clearly a minimum. If not, or if that cannot be told, all the
            errors are NaN.
        message: The cause of every NaN, and the unknowns concerned. A batch has one for all.
    """

    covariance: Any
    standard_errors: Any
    is_minimum: Any
    message: str = dataclasses.field(
        default="Version 0.4 gave no causes.", metadata={"static": True}
    )

    __setstate__ = restore_fields


def uncertainty(
    fun: Function,
    x: Any,
    args: Any = (),
    *,
    jac: Function | bool | str | None = None,
    bounds: Any = None,
    observations: int | None = None,
) -> Uncertainty:
    """The covariance and the standard errors of a fit, from the Hessian at its answer.

    Args:
        fun: The objective of the solve: a negative log-likelihood, or half a chi-square. With
            weighted events it is neither, and the errors are wrong: weights near 0.05 make them
            over four times too large. With C for the covariance found here, and a row of G for the
            gradient of each event's weighted term, the right covariance is C @ G.T @ G @ C.
        x: The answer, `result.x`.
        args: More arguments for `fun` and `jac`.
        jac: The gradient, as in the solve. The Hessian comes from autodiff, if the gradient beside
            x bears that out. Otherwise it comes from differences, at about 10 n calls with a
            gradient, or 4 n^2 without one.
        bounds: The bounds of the solve.
        observations: Give their number if f is any multiple of a sum of squares whose noise is
            unknown. The noise is then estimated from f, as `scipy.optimize.curve_fit` does.

    Returns:
        An object with four attributes. `standard_errors` has the form of x. `covariance` is a
        matrix over the flattened entries of x, in the dtype of x unless float32 cannot hold it.
        `is_minimum` says whether x is clearly a minimum; if not, all the errors are NaN. An unknown
        on an active bound has NaN for its error, and the others' errors take it as fixed.
        `message` names the cause of every NaN, and the unknowns concerned.

    Examples:
        >>> import numpy as np, xcg
        >>> seen = np.array([9.0, 10.0, 11.0])
        >>> misfit = lambda mean: np.sum((seen - mean) ** 2)
        >>> xcg.uncertainty(misfit, [10.0], observations=3).standard_errors.round(3)
        array([0.577])
    """
    start, args = read_x0(x), args if isinstance(args, tuple) else (args,)
    layout = start.layout
    if start.is_traced or (layout.is_jax and is_traced(args)):
        raise TypeError("uncertainty cannot run under jit, vmap or grad; use uncertainty_batch")
    refuse_too_large(1, layout.size)
    xp, given = layout.xp, checked_functions(fun, jac)

    def as_row(parts: Any) -> Array:
        return xp.reshape(layout.join(parts), (1, -1))

    def value(f: Any) -> Any:
        checked = one_real_number(f)
        return f if hasattr(f, "requires_grad") else checked

    def gradient(tree: Any) -> Array:
        return as_row(layout.parts(tree, "the gradient"))

    def of_row(function: Function, convert: Function) -> Function:
        return lambda row, *args: convert(function(layout.tree(layout.cut(row[0, :])), *args))

    def both(answer: Any) -> Any:
        f, tree = given.pair(answer)
        return value(f), gradient(tree)

    if (box := checked_bounds(bounds, layout)) is not None:
        sides = (map(xp.broadcast_to, side, layout.shapes) for side in (box.lower, box.upper))
        bounds = tuple(as_row(list(side)) for side in sides)
    inputs = checked_inputs(as_row(start.parts), (), box and bounds)
    row_fun = of_row(fun, both if given.jac is True else value)
    row_jac = of_row(given.jac, gradient) if callable(given.jac) else given.jac
    found = _for_batch(row_fun, row_jac, args, inputs, observations, layout)
    errors = layout.tree(layout.cut(found.standard_errors[0, :]), is_gradient=True)
    return Uncertainty(found.covariance[0, ...], errors, bool(found.is_minimum[0]), found.message)


def uncertainty_batch(
    fun: Function,
    x: Any,
    args: Any = (),
    *,
    data: Any = (),
    jac: Function | bool | str | None = None,
    bounds: Any = None,
    observations: Any = None,
) -> Uncertainty:
    """The covariance and the standard errors of each fit in a batch.

    Args:
        fun: The objective, as in `minimize_batch`.
        x: The answers, `result.x`.
        args: More arguments, which all members share.
        data: Arrays with a row for each member.
        jac: The gradient, as in `minimize_batch`.
        bounds: The bounds of the solve.
        observations: The number of squares in f, as in `uncertainty`. It may differ by member.

    Returns:
        An object with `covariance`, `standard_errors` and `is_minimum`, each with a row for each
        member. Its `message` names the cause of every NaN, and the members and unknowns concerned.

    Examples:
        >>> import numpy as np, xcg
        >>> chi_square = lambda x, sigma: (x[:, 0] / sigma) ** 2 / 2
        >>> found = xcg.uncertainty_batch(chi_square, np.zeros((2, 1)), data=([3, 5],))
        >>> found.standard_errors.round(3)
        array([[3.],
               [5.]])
    """
    inputs = checked_inputs(x, data, bounds, observations=observations)
    refuse_too_large(inputs.members, inputs.row.layout.size)
    return _for_batch(fun, jac, args, inputs, observations, None)


def refuse_too_large(members: int, size: int) -> None:
    if (needed := WORKING_COPIES * 8 * members * size**2) > (available := host_bytes()):
        lack = f"there are {in_gigabytes(available)}"
    elif can_reserve(needed):
        return
    else:
        lack = "this process may not have so much"
    raise ValueError(
        f"the covariance of {size:,} unknowns takes {in_gigabytes(needed)} of memory to work out, "
        f"but {lack}; {'take fewer members at a time' if members > 1 else BY_PROFILE}"
    )


def _for_batch(
    fun: Any, jac: Any, args: Any, inputs: Inputs, observations: Any, single: Layout | None
) -> Uncertainty:
    """`single` is the layout of x, if the batch stands for one fit."""
    members, start, data, _ = inputs
    layout, (x,) = start.layout, start.parts
    size, observations = inputs.row.layout.size, _checked_observations(observations, members)
    is_autodiff = (jac is None or jac is False) and (layout.is_jax or layout.is_torch)
    call = checked_call(size, fun, args, {"jac": jac or (None if is_autodiff else "3-point")})
    covariance = np.full((members, size, size), np.nan)
    causes = np.full((members, size), Cause.NOT_FINITE, np.int8)
    adapter, _ = batch_lanes(start, are_small=False)
    adapter = copy.copy(adapter)
    adapter.precision = (single or layout).precision  # a tree may hold float32 beside float64
    with adapter.on_device():
        if members:
            objective = dispatch.row_objective(adapter, call, data)
            local = _local_objective(objective, start_of(adapter, inputs))
            rows = np.flatnonzero(np.isfinite(local.f) & np.isfinite(local.x).all(axis=1))
        if members and len(rows):
            exact = exact_hessians(fun, objective, x) if is_autodiff else None
            given = (None if array is None else array[rows] for array in (exact, observations))
            with np.errstate(all="ignore"):
                covariance[rows], causes[rows] = covariances(local[rows], *given)
        errors = np.sqrt(diagonal_of(covariance)).reshape(members, *x.shape[1:])
        narrowed = _narrowed(covariance, adapter.dtype, layout)
        is_lost = np.isnan(diagonal_of(narrowed)) & ~np.isnan(diagonal_of(covariance))
        causes[is_lost] = Cause.OUT_OF_RANGE
        arrays = narrowed, errors.astype(adapter.dtype), (causes < Cause.NOT_FINITE).all(axis=1)
        covariance, errors, is_minimum = map(adapter.upload, arrays)
    message = message_of(causes, single, tuple(x.shape[1:]))
    return Uncertainty(covariance, errors, is_minimum, message)


def _local_objective(objective: RowObjective, start: list[Array]) -> LocalObjective:
    x, *sides = (array.astype(float) for array in start)
    lower, upper = sides or (np.full_like(x, -np.inf), np.full_like(x, np.inf))
    if ((x < lower) | (x > upper)).any():
        raise ValueError("x lies outside the bounds; pass the answer and the bounds of one solve")
    return LocalObjective(objective, np.arange(len(x)), x, lower, upper).evaluated()


def _checked_observations(given: Any, members: int) -> Array:
    if given is None:
        return None
    counts = as_numpy(on_host(given) if is_library_array(given) else given, "observations")
    is_count = counts.dtype.kind in "iuf" and ((counts >= 0) & (counts == np.round(counts))).all()
    if not is_count or counts.shape not in ((), (members,)):
        raise ValueError(
            "observations is the number of squares that f sums: a whole number, or in a batch one "
            f"for each member; not {given!r:.60}"
        )
    return np.broadcast_to(counts, members)


def _narrowed(covariance: Array, dtype: Any, layout: Layout) -> Array:
    """To x's dtype, unless a variance would then overflow or vanish."""
    variances, limits = diagonal_of(covariance), np.finfo(dtype)
    is_lost = (variances > limits.max) | ((variances > 0) & (variances < limits.tiny))
    with np.errstate(all="ignore"):
        if not is_lost.any():
            return covariance.astype(dtype)
        if layout.xp.finfo(layout.widest_float).bits == 64:
            return covariance
        return np.where(is_lost[:, None] | is_lost[..., None], np.nan, covariance).astype(dtype)
