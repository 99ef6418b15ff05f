"""`xcg solve --errors`."""

import argparse
from typing import Any

import numpy as np

import xcg
from xcg.error_bars.calls import refuse_too_large
from xcg_benchmarks.errors import UsageError, note, place_in_users_code
from xcg_benchmarks.running.platforms import Platform


def check_size(n: int) -> None:
    """Refuses too large a covariance before the solve, whose time would otherwise be lost."""
    try:
        refuse_too_large(1, n)
    except ValueError as error:
        raise UsageError(f"--errors: {error}") from error


def report(
    options: argparse.Namespace, fun: Any, jac: Any, bounds: Any, result: xcg.Result, on: Platform
) -> dict[str, Any]:
    """Prints a line for each unknown, unless JSON is wanted. Returns the fields for that."""
    if not result.success:
        note("the solve has not converged, so there are no standard errors")
        return {"standard_errors": None, "is_minimum": None}
    observations = None if options.errors is True else options.errors
    try:
        found = xcg.uncertainty(fun, result.x, jac=jac, bounds=bounds, observations=observations)
    except ValueError as error:
        if place_in_users_code(error):
            raise
        raise UsageError(f"--errors: {error}") from error
    x, errors = on.get(result.x), on.get(found.standard_errors)
    if found.is_minimum and not options.json:
        for place in np.ndindex(x.shape):
            spread = ", with no error" if np.isnan(errors[place]) else f" +- {errors[place]:.3g}"
            print(f"x{list(place)} = {x[place]:.8g}{spread}")
    if np.isnan(errors).any():
        note(found.message)
    flat = errors.ravel().view(errors.real.dtype).tolist()
    listed = [error if np.isfinite(error) else None for error in flat]
    return {"standard_errors": listed, "is_minimum": found.is_minimum}
