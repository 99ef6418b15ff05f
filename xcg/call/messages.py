"""The words of `Result.message`."""

from xcg.algorithm.iteration.budget import GOOD_ENOUGH
from xcg.algorithm.iteration.reports import BY_CHECK, BY_GOOD_ENOUGH, BY_TOLERANCE
from xcg.algorithm.status import Status

MANY_CONTRADICTIONS = 10  # at least so many trials, and at least one in so many
OUT_OF_BUDGET = Status.MAXITER, Status.MAXFEV, Status.MAX_TIME
_NORM, _ABOVE = "gradient norm {norm:.3g}", " > tolerance {tolerance:.3g}"
_SHORT = _NORM + _ABOVE
ALREADY_CONVERGED = (
    "The start already met gtol: gradient norm {norm:.3g} <= tolerance {tolerance:.3g}. "
    "If f is very flat, x may be no minimum; then give a smaller gtol, or none at all."
)
CONVERGED = {
    BY_TOLERANCE: "Converged: gradient norm {norm:.3g} <= tolerance {tolerance:.3g}.",
    BY_CHECK: f"Converged: a check found nothing left to gain, at {_NORM}.",
} | {
    place: f"Converged: {test.words}, at {_NORM}."
    for place, test in enumerate(GOOD_ENOUGH.values(), BY_GOOD_ENOUGH)
}
USED_UP = " Or float{bits:.0f} is used up; leave gtol and rtol out, and xcg will check that."
MESSAGES = {
    Status.MAXITER: f"Reached maxiter after {{nit:.0f}} iterations, with {_SHORT}. Raise maxiter.",
    Status.MAXFEV: f"Reached maxfev after {{nfev:.0f}} evaluations, with {_SHORT}. Raise maxfev.",
    Status.STALLED: (
        f"Stalled at {_SHORT}: no step makes progress. "
        "f may have a kink, a jump or noise here, or too narrow a valley for float{bits:.0f}. "
        "If you wrote the gradient, try xcg.check_gradient."
    ),
    Status.BAD_GRADIENT: (
        f"f rises where the gradient says it falls, at {_SHORT}. "
        "The gradient is wrong, or f is noisy or has a jump, as at a cutoff; "
        "try xcg.check_gradient."
    ),
    Status.UNBOUNDED: "f seems unbounded below: it fell to {fun:.3g}, and x ran far away.",
    Status.NOT_FINITE: (
        "x0, f or the gradient is not finite (NaN or inf) at the start: f = {fun:.3g}, "
        "gradient norm {norm:.3g}. Start where all three are finite, in bounds that do not cross."
    ),
    Status.BLOCKED: (
        f"f or the gradient is not finite (NaN or inf) just downhill of x, at {_SHORT}. "
        "If x is at the edge of f's domain, pass bounds or change variables."
    ),
    Status.BAD_PRECONDITIONER: (
        f"g . precondition(g) is not positive and finite, at {_SHORT}. "
        "The preconditioner must be positive definite."
    ),
    Status.CALLBACK: f"The callback stopped the solve at iteration {{nit:.0f}}, with {_SHORT}.",
    Status.INTERRUPTED: f"Interrupted after {{nit:.0f}} iterations, with {_SHORT}.",
    Status.MAX_TIME: f"Reached max_time at iteration {{nit:.0f}}, with {_SHORT}. Raise max_time.",
    Status.TARGET: f"Reached f_target at f = {{fun:.8g}}, with {_SHORT}.",
    Status.RUNNING: "Still running after {nit:.0f} iterations, at gradient norm {norm:.3g}.",
}
SUSPECT_GRADIENT = (
    " At {contradictions:.0f} points f rose where the gradient says it falls. "
    "The gradient may be wrong or f noisy; try xcg.check_gradient."
)
STALLED_ON_DIFFERENCES = (
    "Stalled at gradient norm {norm:.3g}, with tolerance {tolerance:.3g}. The finite differences "
    "may be off by {gradient_error:.3g}: f is too noisy or too coarsely rounded for them, or "
    "their step does not suit x. Set difference_step, raise the tolerance, or give a gradient."
)
UNCONFIRMED = (
    "Reached maxfev after {nfev:.0f} evaluations. Finite differences give gradient norm "
    "{norm:.3g}, but too few evaluations were left to confirm it. Raise maxfev."
)


def message_template(status: Status, numbers: dict[str, float]) -> str:
    test = int(numbers.get("is_at_rounding") or numbers["test"])  # the first is version 0.4's
    if status == Status.CONVERGED:
        is_start = test == BY_TOLERANCE and numbers["njev"] == 1
        return ALREADY_CONVERGED if is_start else CONVERGED[test]
    template = MESSAGES[status]
    is_suspect = numbers["contradictions"] >= max(
        MANY_CONTRADICTIONS, numbers["njev"] / MANY_CONTRADICTIONS
    )
    if is_suspect and status in OUT_OF_BUDGET and not numbers["differenced"]:
        template = template.rpartition(" Raise")[0] + SUSPECT_GRADIENT
    if test != BY_TOLERANCE:
        return template.replace(_ABOVE, "")
    if status == Status.STALLED:
        return STALLED_ON_DIFFERENCES if numbers["differenced"] else template + USED_UP
    if numbers["norm"] > numbers["tolerance"]:
        return template
    is_unconfirmed = status == Status.MAXFEV and numbers["differenced"]
    return UNCONFIRMED if is_unconfirmed else template.replace(_ABOVE, "")
