"""xcg as a method of `scipy.optimize.minimize`."""

import dataclasses
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from xcg import methods
from xcg.differences import Differences
from xcg.directions.products import Rule
from xcg.naming import check_parameters
from xcg.observer import Info
from xcg.solver import minimize
from xcg.status import Status
from xcg_backends.base import Backend, Small

SCIPY_GTOL = 1e-5
SCIPY_ITERATIONS_PER_UNKNOWN = 200
PRECISION_LOSS = 2  # SciPy's code for every other failure
SCIPY_STATUS = {
    Status.CONVERGED: 0,
    Status.MAXITER: 1,
    Status.MAXFEV: 1,
    Status.NOT_FINITE: 3,
    Status.CALLBACK: 99,
}
PASSED_ON = ("norm", "rtol", "maxfev", "precondition", "progress", "history")
TRANSLATED = (
    "tol", "gtol", "maxiter", "c1", "c2", "eps", "finite_diff_rel_step", "disp", "return_all",
    "line_search", "restart",
)  # fmt: skip


def scipy_method(
    method: str | methods.Method | Rule = "auto", **options: Any
) -> Callable[..., Any]:
    """A replacement for `method="CG"` in `scipy.optimize.minimize`, with CG's options and defaults.

    `options` may also hold `line_search`, `restart`, `rtol`, `maxfev`, `precondition`, `history`
    and `progress`. Options given to SciPy override those given here.
    """
    known = (*TRANSLATED, *PASSED_ON)
    if unknown := [name for name in options if name not in known]:
        raise TypeError(f"scipy_method has no option {unknown[0]!r}; it takes {', '.join(known)}")
    chosen = _configured(methods.method(method), options)

    def solve(
        fun: Callable[..., Any],
        x0: Any,
        args: Any = (),
        *,
        jac: Any = None,
        hess: Any = None,
        hessp: Any = None,
        bounds: Any = None,
        constraints: Any = (),
        callback: Any = None,
        **given: Any,
    ) -> Any:
        from scipy.optimize import OptimizeWarning

        if bounds is not None or constraints:
            raise ValueError(
                "xcg cannot handle bounds or constraints; use method='L-BFGS-B' or 'trust-constr'"
            )
        if hess is not None or hessp is not None:
            warnings.warn("xcg does not use the Hessian (hess, hessp)", RuntimeWarning, 3)
        given = {name: value for name, value in given.items() if value is not None}
        if unknown := [name for name in given if name not in known]:
            warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, 3)
        if "tol" in given:
            given.setdefault("gtol", given["tol"])
        return _solve(fun, x0, args, jac, callback, _configured(chosen, given), options | given)

    return solve


def _configured(method: methods.Method, options: dict[str, Any]) -> methods.Method:
    method = methods.method(
        method, line_search=options.get("line_search"), restart=options.get("restart")
    )
    search: Any = method.line_search
    constants: dict[str, Any] = {name: options[name] for name in ("c1", "c2") if name in options}
    check_parameters("this method's line search", type(search), constants)
    return methods.method(method, line_search=dataclasses.replace(search, **constants))


@dataclasses.dataclass(frozen=True)
class GivenSteps(Differences):
    """Forward differences with SciPy's `eps` or `finite_diff_rel_step`, if they move x at all."""

    absolute: Any = None
    relative: Any = None

    def steps(self, backend: Backend, x: Small) -> Small:
        default = super().steps(backend, x)
        if self.relative is None and self.absolute is None:
            return default
        steps = (
            np.asarray(self.absolute) if self.relative is None else np.asarray(self.relative) * x
        )
        moves = backend.from_small(x + steps) != backend.from_small(x)
        return np.where(moves, steps, default)


def _solve(
    fun: Callable[..., Any],
    x0: Any,
    args: Any,
    jac: Any,
    callback: Any,
    method: methods.Method,
    options: dict[str, Any],
) -> Any:
    from scipy.optimize import OptimizeResult

    x0 = np.asarray(x0).ravel()
    iterates = [x0.copy()] if options.get("return_all") else None
    wants_result = callback is not None and _takes_intermediate_result(callback)

    def after_step(info: Info) -> None:
        if iterates is not None:
            iterates.append(info.x.copy())
        if wants_result:
            state = OptimizeResult(x=info.x, fun=info.fun, jac=info.jac, nit=info.nit)
            callback(intermediate_result=state)
        elif callback is not None:
            callback(info.x)

    def gradient(x: Any, *args: Any) -> Any:
        return np.atleast_1d(np.asarray(jac(x, *args)))

    differences: Any = GivenSteps(False, options.get("eps"), options.get("finite_diff_rel_step"))
    result = minimize(
        fun,
        x0,
        args,
        jac=gradient if callable(jac) else jac or differences,
        method=method,
        gtol=options.get("gtol", options.get("tol", SCIPY_GTOL)),
        maxiter=options.get("maxiter", SCIPY_ITERATIONS_PER_UNKNOWN * x0.size),
        callback=None if callback is None and iterates is None else after_step,
        **{name: options[name] for name in PASSED_ON if name in options},
    )
    if options.get("disp"):
        print(result)
    names = ("x", "fun", "jac", "success", "message", "nit", "nfev", "njev", "nrestart")
    extras = {"allvecs": iterates, "history": result.history}
    return OptimizeResult(
        status=SCIPY_STATUS.get(result.status, PRECISION_LOSS),
        **{name: getattr(result, name) for name in names},
        **{name: value for name, value in extras.items() if value is not None},
    )


def _takes_intermediate_result(callback: Callable[..., Any]) -> bool:
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # some built-ins have no signature
        return False
