"""A whole solver of the user's, `mine.py:solve`, behind the signature of the others."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from xcg_benchmarks.errors import UsageError
from xcg_benchmarks.running import user_code
from xcg_benchmarks.running.jobs import Goal, Outcome
from xcg_benchmarks.running.method_specs import settings_in
from xcg_benchmarks.running.platforms import Platform
from xcg_benchmarks.running.workloads import Workload


def user_solver(spec: str) -> tuple[Callable[..., Any], dict[str, Any]] | None:
    """The function and its settings, if it needs a second argument. A rule takes only one."""
    if not user_code.is_reference(spec):
        return None
    path, rest = user_code.split_reference(spec)
    name, _, text = rest.partition(":")
    function, settings = user_code.function_at(path, name), settings_in(text, spec)
    needed = [
        p
        for p in inspect.signature(function).parameters.values()
        if p.kind <= p.POSITIONAL_OR_KEYWORD and p.default is p.empty and p.name not in settings
    ]
    return (function, settings) if len(needed) > 1 else None


def run_user_solver(
    function: Callable[..., Any],
    settings: dict[str, Any],
    work: Workload,
    on: Platform,
    x0: Any,
    goal: Goal,
) -> Outcome:
    """It gets whichever of gtol, norm, maxiter and bounds it names, or all if it takes any."""
    if work.value_and_grad is None:
        raise UsageError(
            "a solver of your own needs a gradient: return (f, gradient), or pass --jac"
        )
    parameters = inspect.signature(function).parameters
    offered: dict[str, Any] = {"gtol": goal.gtol, "norm": goal.norm, "maxiter": goal.maxiter}
    takes_any = any(p.kind == p.VAR_KEYWORD for p in parameters.values())
    if work.bounds is not None or "bounds" in parameters:
        offered["bounds"] = work.bounds
        if not (takes_any or "bounds" in parameters):
            raise UsageError(f"this problem has bounds; give {function.__name__} a bounds argument")
    options = {name: value for name, value in offered.items() if takes_any or name in parameters}
    if "jac" in parameters:
        answer = function(work.value, x0.copy(), jac=work.gradient, **options | settings)
    else:
        answer = function(work.value_and_grad, x0.copy(), **options | settings)

    def field(name: str) -> Any:
        return answer.get(name) if isinstance(answer, Mapping) else getattr(answer, name, None)

    x = answer if field("x") is None else field("x")
    if getattr(x, "shape", None) != x0.shape:
        raise UsageError(f"{function.__name__} must return x, shaped as x0, or a result with an x")
    return Outcome(x, field("success"), "returned", field("nit"))
