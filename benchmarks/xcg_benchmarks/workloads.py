"""A case made ready to solve."""

import functools
import importlib
import importlib.util
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any

import numpy as np

import xcg_problems
from xcg_benchmarks import user_code
from xcg_benchmarks.cases import CURVE_FITS, CUTEST, Case
from xcg_benchmarks.errors import UsageError, require
from xcg_benchmarks.platforms import Platform, platform
from xcg_benchmarks.reading import is_number

FITS, SAMPLES = 4096, 50


@dataclass(frozen=True)
class Workload:
    x0: Any  # a NumPy array
    value: Callable[..., Any]
    value_and_grad: Callable[..., Any] | None  # None: autodiff, or `differences`
    differences: str | None = None
    batch: Any = None  # one argument for each of many solves under vmap
    gradient: Any = None  # the gradient alone, once a `Meter` is counting

    def for_minimize(self, on: Platform) -> tuple[Callable[..., Any], Any]:
        """`fun` and `jac`."""
        if self.value_and_grad is not None:
            return self.value_and_grad, True
        if self.differences is None and not on.compiles:
            raise UsageError(
                "the objective gives no gradient: return (f, gradient), or pass "
                "--jac model.py:gradient, --jac 2-point or --backend jax"
            )
        return self.value, self.differences


@functools.lru_cache(maxsize=1)
def workload_for(case: Case, backend: str, dtype: str | None) -> Workload:
    on = platform(backend)
    given = user_code.load_array(case.start) if _is_file(case.start) else None
    if user_code.is_reference(case.problem):
        workload = _users(case, given, on)
    elif case.problem.startswith(CUTEST):
        workload = _cutest(case.problem.removeprefix(CUTEST), backend)
    elif case.problem == CURVE_FITS:
        workload = _curve_fits(on, dtype)
    else:
        workload = _catalogued(case, on)
    x0 = workload.x0
    if given is not None:
        if given.size != x0.size:
            raise UsageError(
                f"{case.problem} takes {x0.size} numbers; {case.start} has {given.size}"
            )
        x0 = given.reshape(x0.shape)
    elif case.start != "standard":
        x0 = np.full(x0.shape, float(case.start))
    if case.perturbation:
        noise = np.random.default_rng(0).standard_normal(x0.shape)
        x0 = x0 + case.perturbation * noise * np.where(x0 == 0, 1, abs(x0))
    return replace(workload, x0=_floating(x0, dtype))


def _floating(x0: Any, dtype: str | None) -> Any:
    if dtype is None:
        return x0 if x0.dtype.kind in "fc" else x0.astype(float)
    return x0.astype(np.result_type(dtype, 1j) if x0.dtype.kind == "c" else dtype, copy=False)


def _is_file(start: str) -> bool:
    return start != "standard" and not is_number(start)


def _catalogued(case: Case, on: Platform) -> Workload:
    try:
        problem = xcg_problems.get(case.problem, case.n)
    except (ImportError, ValueError) as error:
        raise UsageError(str(error)) from error
    return Workload(problem.start(), problem.value, None if on.compiles else problem.value_and_grad)


def _users(case: Case, given: Any, on: Platform) -> Workload:
    path, name = user_code.split_reference(case.problem)
    objective = user_code.function_at(path, name)
    x0 = np.asarray(user_code.function_at(path, "start")(case.n)) if given is None else given
    if isinstance(objective(on.put(_floating(x0, None))), tuple):
        return Workload(x0, lambda x: objective(x)[0], objective)
    if user_code.is_reference(case.jac):
        gradient = user_code.function_at(*user_code.split_reference(case.jac))
        return Workload(x0, objective, lambda x: (objective(x.copy()), gradient(x)))
    return Workload(x0, objective, None, case.jac or None)


def _cutest(name: str, backend: str) -> Workload:
    """On NumPy, a jitted value and gradient called from the host."""
    platform("jax")
    jax = require("jax")
    problem = _cutest_problems()[name]
    x0, args = np.asarray(problem.y0, float), problem.args

    def objective(x: Any) -> Any:
        return problem.objective(x, args)

    if backend != "numpy":
        return Workload(x0, objective, None)
    both = jax.jit(jax.value_and_grad(objective))

    def value_and_grad(x: Any) -> tuple[float, Any]:
        f, g = both(x)
        return float(f), np.asarray(g)

    return Workload(x0, lambda x: float(both(x)[0]), value_and_grad)


@functools.cache
def _cutest_problems() -> dict[str, Any]:
    """Skips the packages' own imports, which spend minutes on constrained problems."""
    spec = None if "sif2jax" in sys.modules else importlib.util.find_spec("sif2jax")
    if spec is not None and spec.submodule_search_locations:
        root = spec.submodule_search_locations[0]
        for name, folder in (("sif2jax", root), ("sif2jax.cutest", f"{root}/cutest")):
            sys.modules[name] = ModuleType(name)
            sys.modules[name].__path__ = [folder]
    module = require("sif2jax.cutest._unconstrained_minimisation", "sif2jax==0.0.8")
    return {problem.name: problem for problem in module.unconstrained_minimisation_problems}


def _curve_fits(on: Platform, dtype: str | None) -> Workload:
    """Least-squares fits of a exp(-b t) + c, each to its own noisy samples."""
    if not on.compiles:
        raise UsageError(f"{CURVE_FITS} runs under vmap; use --backend jax")
    jnp = require("jax.numpy")
    random = np.random.default_rng(0)
    times = np.linspace(0, 4, SAMPLES, dtype=dtype)
    a, b, c = random.uniform([1, 0.5, -1], [3, 2, 1], (FITS, 3)).T[:, :, None]
    samples = a * np.exp(-b * times) + c + 0.05 * random.standard_normal((FITS, SAMPLES))

    def misfit(x: Any, observed: Any) -> Any:
        return jnp.sum((x[0] * jnp.exp(-x[1] * times) + x[2] - observed) ** 2) / 2

    return Workload(np.array([1.0, 1.0, 0.0]), misfit, None, batch=samples.astype(times.dtype))
