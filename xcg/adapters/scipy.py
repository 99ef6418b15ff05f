"""xcg as a method of `scipy.optimize.minimize`, in place of CG or L-BFGS-B."""

import dataclasses
import inspect
import math
import types
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from xcg.algorithm import methods
from xcg.algorithm.directions.auto import Auto
from xcg.algorithm.directions.products import Rule
from xcg.algorithm.lookup import check_parameters
from xcg.algorithm.objective.differences import Differences, RelativeStep
from xcg.algorithm.status import Status
from xcg.call.callback import Info
from xcg.call.options import DEFAULTS
from xcg.call.result import Result
from xcg.call.settings import checked_call, checked_settings
from xcg.running.host.run import run
from xcg.running.host.solve import Solve
from xcg_backends.arrays.array_likes import as_numpy
from xcg_backends.arrays.bound_forms import sides_of_pairs
from xcg_backends.choose import read_x0

SCIPY_GTOL = 1e-5
SCIPY_ITERATIONS_PER_UNKNOWN = 200
L_BFGS_B_ITERATIONS = 15_000
ALIAS_FOR_STATSMODELS = "SLSQP"
PRECISION_LOSS = 2  # SciPy's code for every other failure
SCIPY_STATUS = {
    Status.CONVERGED: 0,
    Status.MAXITER: 1,
    Status.MAXFEV: 1,
    Status.MAX_TIME: 1,
    Status.NOT_FINITE: 3,
    Status.CALLBACK: 99,
}
TRANSLATED = (
    "tol", "gtol", "maxiter", "maxfev", "c1", "c2", "eps", "finite_diff_rel_step", "disp",
    "return_all", "line_search", "restart", "maxcor", "maxfun", "ftol", "bounds",
)  # fmt: skip
SCIPY_HAS_ITS_OWN = ("method", "jac", "callback", "difference_step", "has_aux")
PASSED_ON = tuple(name for name in DEFAULTS if name not in (*TRANSLATED, *SCIPY_HAS_ITS_OWN))
WITHOUT_EFFECT = ("workers", "maxls", "iprint")  # they change how SciPy works, not what it seeks
OPTIONS = (*TRANSLATED, *PASSED_ON, *WITHOUT_EFFECT)


def scipy_method(
    method: str | methods.Method | Rule = "auto", **options: Any
) -> Callable[..., Any]:
    """Make a replacement for "CG" or "L-BFGS-B" in `scipy.optimize.minimize`.

    Args:
        method: xcg's method, as in `minimize`.
        **options: Defaults for the options that are given to SciPy. From CG they are `tol`, `gtol`,
            `norm`, `maxiter`, `c1`, `c2`, `eps`, `finite_diff_rel_step`, `disp` and `return_all`.
            From L-BFGS-B they are `bounds`, `maxcor`, `maxfun` and `ftol`. From `minimize` they are
            `line_search`, `restart`, `rtol`, `maxfev`, `max_time`, `f_target`, `xtol`, `max_step`,
            `precondition`, `history` and `progress`. `workers`, `maxls` and `iprint` are accepted,
            and have no effect.

    Returns:
        An object to pass to SciPy as `method=`.

    Examples:
        >>> import xcg
        >>> from scipy.optimize import minimize, rosen, rosen_der
        >>> minimize(rosen, [-1.2, 1], jac=rosen_der, method=xcg.scipy_method()).x.round(3)
        array([1., 1.])
    """
    if unknown := [name for name in options if name not in OPTIONS]:
        raise TypeError(f"scipy_method has no option {unknown[0]!r}; it takes {', '.join(OPTIONS)}")
    return ScipyMethod(_configured(methods.method(method), options), options)


@dataclass(frozen=True, eq=False)
class ScipyMethod:
    method: methods.Method
    options: dict[str, Any]

    def lower(self) -> str:
        """`shgo` treats every method as a name, and chooses the arguments to pass by that name."""
        return "_custom"

    def __eq__(self, other: object) -> bool:
        """Passes for SLSQP, or statsmodels would drop the bounds and add a Hessian."""
        return other is self or (isinstance(other, str) and other == ALIAS_FOR_STATSMODELS)

    def __hash__(self) -> int:
        return hash(ALIAS_FOR_STATSMODELS)

    def __call__(
        self,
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

        if constraints:
            raise ValueError(
                "xcg handles bounds, but no other constraints; use method='SLSQP' or 'trust-constr'"
            )
        if hess is not None or hessp is not None:
            warnings.warn("xcg does not use Hessian information (hess, hessp)", RuntimeWarning, 3)
        given = {name: value for name, value in given.items() if value is not None}
        if unknown := [name for name in given if name not in OPTIONS]:
            warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, 3)
        if "tol" in given:
            given.setdefault("gtol", given["tol"])
        options, x0 = self.options | given, as_numpy(x0, "x0").ravel()
        bounds = options.get("bounds") if bounds is None else bounds
        scipy_callback = ScipyCallback(callback, options, x0)
        passed = {name: options[name] for name in PASSED_ON if name in options}
        passed |= _gradient(jac, options, x0.size)
        passed |= _limits(options, x0.size, bounds is not None, jac)
        passed["callback"] = scipy_callback if scipy_callback.is_needed else None
        start, passed["method"] = read_x0(x0), _configured(self.method, given)
        settings = checked_settings(start.layout, passed)._replace(keeps_curvature=True)
        if passed["gtol"] is None:
            settings = settings._replace(gtol=SCIPY_GTOL)
        call = checked_call(x0.size, _with_flat_gradient(fun) if jac is True else fun, args, passed)
        solve = Solve.of(settings, start, _sides(bounds, x0.size), call.kind)
        result = run(solve, call, None, is_last=True)
        translated = scipy_callback.translate(result)
        if solve.keeps_curvature:
            from xcg.adapters.inverse_hessian import InverseHessian

            is_learned = solve.preconditioner_of(curvature := solve.curvature())
            metric = result.preconditioner if is_learned else settings.precondition
            translated.hess_inv = InverseHessian(curvature.terms(), metric, x0.size)
        if options.get("disp"):
            if not translated.success and result.status != Status.CALLBACK:
                warnings.warn(translated.message, OptimizeWarning, 3)
            print(result)
        return translated


def _configured(method: methods.Method, options: dict[str, Any]) -> methods.Method:
    takes_memory = "maxcor" in options and isinstance(method.directions, Auto)
    method = methods.method(
        method,
        line_search=options.get("line_search"),
        restart=options.get("restart"),
        **({"memory": options["maxcor"]} if takes_memory else {}),
    )
    search: Any = method.line_search
    constants: dict[str, Any] = {name: options[name] for name in ("c1", "c2") if name in options}
    check_parameters("this method's line search", type(search), constants)
    return methods.method(method, line_search=dataclasses.replace(search, **constants))


def _sides(bounds: Any, size: int) -> Any:
    """In SciPy a sequence always holds one pair for each unknown."""
    if bounds is None or (hasattr(bounds, "lb") and not hasattr(bounds, "axes")):
        return bounds
    lower, upper = sides_of_pairs(bounds)
    if np.size(lower) not in (1, size):
        raise ValueError(f"bounds must hold one (low, high) pair for each of the {size} unknowns")
    return types.SimpleNamespace(lb=lower, ub=upper)


def _flat(gradient: Any) -> Any:
    """SciPy lets a row, a column or one number stand for a vector."""
    array = as_numpy(gradient, "the gradient")
    return array.ravel() if array.size == max(array.shape, default=1) else array


def _with_flat_gradient(fun: Callable[..., Any]) -> Callable[..., Any]:
    def both(x: Any, *args: Any) -> Any:
        answer = fun(x, *args)
        is_pair = isinstance(answer, tuple | list) and len(answer) == 2
        return (answer[0], _flat(answer[1])) if is_pair else answer

    return both


def _gradient(jac: Any, options: dict[str, Any], size: int) -> dict[str, Any]:
    if callable(jac):
        return {"jac": lambda x, *args: _flat(jac(x, *args))}
    if jac is True:
        return {"jac": True}
    step: Any = None
    if options.get("finite_diff_rel_step") is not None:
        step = RelativeStep(np.broadcast_to(options["finite_diff_rel_step"], size))
    elif options.get("eps") is not None:
        step = np.broadcast_to(options["eps"], size)
    return {"jac": jac or "2-point", "difference_step": step}


def _limits(options: dict[str, Any], size: int, bounded: bool, jac: Any) -> dict[str, Any]:
    def whole(count: Any) -> Any:
        return math.ceil(count) if isinstance(count, float) and math.isfinite(count) else count

    usual = max(SCIPY_ITERATIONS_PER_UNKNOWN * size, L_BFGS_B_ITERATIONS * bounded)
    maxfev = whole(options.get("maxfev", options.get("maxfun")))
    if maxfev is not None:  # L-BFGS-B always computes at least one gradient
        is_given = callable(jac) or jac is True
        maxfev = max(maxfev, 1 if is_given else Differences(jac == "3-point").cost(size))
    return {
        "gtol": options.get("gtol", options.get("tol")),
        "maxiter": whole(options.get("maxiter", usual)),
        "maxfev": maxfev,
    }


class ScipyCallback:
    """What SciPy does after each step: its two kinds of callback, `return_all` and `ftol`."""

    def __init__(self, callback: Any, options: dict[str, Any], x0: Any) -> None:
        self.callback, self.ftol = callback, options.get("ftol") or 0
        self.iterates = [x0.copy()] if options.get("return_all") else None
        self.is_needed = callback is not None or self.iterates is not None or self.ftol > 0
        self.wants_result = callback is not None and _takes_intermediate_result(callback)
        self.last_f, self.has_met_ftol = math.nan, False

    def __call__(self, info: Info) -> None:
        from scipy.optimize import OptimizeResult

        if self.iterates is not None:
            self.iterates.append(info.x.copy())
        if self.wants_result:
            state = OptimizeResult(x=info.x, fun=info.fun, jac=info.jac, nit=info.nit)
            self.callback(intermediate_result=state)
        elif self.callback is not None:
            self.callback(info.x)
        drop, level = self.last_f - info.fun, max(abs(self.last_f), abs(info.fun), 1)
        self.last_f, self.has_met_ftol = info.fun, self.ftol > 0 and 0 <= drop <= self.ftol * level
        if self.has_met_ftol:
            raise StopIteration

    def translate(self, result: Result) -> Any:
        from scipy.optimize import OptimizeResult

        names = ("x", "fun", "jac", "success", "message", "nit", "nfev", "njev", "nrestart")
        extras = {"allvecs": self.iterates, "history": result.history}
        extras["preconditioner"] = result.preconditioner
        translated = OptimizeResult(
            status=SCIPY_STATUS.get(result.status, PRECISION_LOSS),
            **{name: getattr(result, name) for name in names},
            **{name: value for name, value in extras.items() if value is not None},
        )
        if result.status == Status.CALLBACK and self.has_met_ftol:
            message = f"f fell by no more than ftol = {self.ftol:g} of itself. gtol is not met."
            translated.update(status=0, success=True, message=message)
        return translated


def _takes_intermediate_result(callback: Callable[..., Any]) -> bool:
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # some built-ins have no signature
        return False
