"""The warning that LBFGS's absolute `tolerance_grad` has ended a solve far from its minimum.

Large parameters or a small loss make every gradient small, so the tolerance can hold anywhere.
"""

from typing import Any

from xcg.adapters.torch.closure import Closure, assign, warn
from xcg.adapters.torch.options import LBFGS_OPTIONS, Options
from xcg.call.result import Result
from xcg.running.minimize import minimize
from xcg.running.solver import Solver

NOTABLE_GAIN = 1e-4  # of the loss, or of its fall so far
NOTABLE_MOVE = 0.01  # of the largest parameter; an exact fit can shed its loss without moving
FEWEST_CALLS, MOST_CALLS = 3, 50  # to look for a lower loss


def is_in_doubt(solver: Solver, options: Options, fall: float) -> bool:
    """Whether the loss still slopes, on the scale of the parameters themselves.

    Whoever has loosened the tolerance wants an early end.
    """
    tolerance = options["tolerance_grad"]
    if not tolerance or tolerance > LBFGS_OPTIONS["tolerance_grad"] or options["rtol"]:
        return False
    point = solver._solve.current.engine.state.iterate
    return bool(point.largest_projected_g > 0 and point.sum_abs_gx >= NOTABLE_GAIN * fall)


def warn_if_early(
    end: Result, fall: float, closure: Closure, parameters: list[Any], **options: Any
) -> None:
    """Solves on from `end` with no tolerance, and then puts the parameters and gradients back."""
    options |= {"gtol": None, "maxfev": min(options["maxfev"], MOST_CALLS) - 1}
    try:
        further = minimize(closure.at, end.x, (parameters,), jac=True, **options)
    finally:
        assign(parameters, end.x)
    closure()
    move = max(float(abs(new - old).max()) for new, old in zip(further.x, end.x, strict=True))
    has_moved = move > NOTABLE_MOVE * max(float(abs(old).max()) for old in end.x)
    if has_moved and end.fun - further.fun > NOTABLE_GAIN * max(fall, abs(end.fun)):
        warn(
            f"tolerance_grad is met, but this is no minimum: {further.nfev} more calls improve a "
            f"loss of {abs(end.fun):.3g} by {end.fun - further.fun:.3g}. The tolerance is "
            "absolute, and too loose for these units; pass tolerance_grad=None, which suits any"
        )
