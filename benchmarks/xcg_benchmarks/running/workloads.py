"""A case made ready to solve."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import xcg_problems
from xcg_backends.arrays.bounds import checked_bounds
from xcg_backends.choose import read_x0
from xcg_benchmarks.errors import UsageError, require
from xcg_benchmarks.running import user_code
from xcg_benchmarks.running.cases import CURVE_FITS, CUTEST, Case
from xcg_benchmarks.running.cutest import cutest_problem
from xcg_benchmarks.running.platforms import Platform, platform
from xcg_benchmarks.running.vector_files import is_file_name, load_array
from xcg_problems.batches import BATCHES

FITS = 4096


@dataclass(frozen=True)
class Workload:
    x0: Any  # a NumPy array
    value: Callable[..., Any]
    value_and_grad: Callable[..., Any] | None  # None: autodiff, or `differences`
    differences: str | None = None
    batch: Any = None  # one argument for each of many solves
    gradient: Any = None  # the gradient alone, once a `Meter` is counting
    bounds: Any = None
    by_rows: bool = False  # the batch is for `minimize_batch`, and x0 has a row for each member

    def for_minimize(self, on: Platform) -> tuple[Callable[..., Any], Any]:
        """`fun` and `jac`."""
        if self.value_and_grad is not None:
            return self.value_and_grad, True
        if self.differences is None and not on.has_autodiff:
            raise UsageError(
                "the objective gives no gradient: return (f, gradient), or pass "
                "--jac model.py:gradient, --jac 2-point or --backend jax or torch"
            )
        return self.value, self.differences


@functools.lru_cache(maxsize=1)
def workload_for(case: Case, backend: str, dtype: str | None) -> Workload:
    on = platform(backend)
    given = load_array(case.start) if is_file_name(case.start) else None
    if user_code.is_reference(case.problem):
        workload = _users(case, given, on)
    elif case.problem.startswith(CUTEST):
        workload = _cutest(case, backend)
    elif case.problem == CURVE_FITS:
        workload = _curve_fits(on, dtype)
    elif case.problem in BATCHES:
        workload = _batch(case.problem, case.n // BATCHES[case.problem].size, dtype)
    else:
        workload = _catalogued(case, on)
    x0 = workload.x0 if case.start == "standard" else _shaped(case.start, workload.x0, case)
    if case.perturbation:
        noise = np.random.default_rng(0).standard_normal(x0.shape)
        x0 = x0 + case.perturbation * noise * np.where(x0 == 0, 1, abs(x0))
    x0 = _floating(x0, dtype)
    bounds = _bounds(case, workload.bounds, x0)
    return replace(workload, x0=x0 if bounds is None else np.clip(x0, *bounds), bounds=bounds)


def _shaped(source: str, like: Any, case: Case) -> Any:
    """A file's numbers in the shape of x0, or one number for every entry."""
    if not is_file_name(source):
        return np.full(like.shape, float(source))
    given = load_array(source)
    if given.size != like.size:
        raise UsageError(f"{case.problem} takes {like.size} numbers; {source} has {given.size}")
    return given.reshape(like.shape)


def _bounds(case: Case, own: Any, x0: Any) -> tuple[Any, Any] | None:
    """Each side as a NumPy array. --lower and --upper replace that side of the problem's own."""
    if own is None and not (case.lower or case.upper):
        return None
    layout = read_x0(x0).layout
    try:
        box = checked_bounds(own, layout)
        sides = [None, None] if box is None else [box.lower[0], box.upper[0]]
        for k, source in enumerate((case.lower, case.upper)):
            if source:
                sides[k] = _shaped(source, x0, case) if is_file_name(source) else float(source)
        box = checked_bounds(tuple(sides), layout)
    except (TypeError, ValueError) as error:
        raise UsageError(str(error)) from error
    return None if box is None else (box.lower[0], box.upper[0])


def _floating(x0: Any, dtype: str | None) -> Any:
    if dtype is None:
        return x0 if x0.dtype.kind in "fc" else x0.astype(float)
    return x0.astype(np.result_type(dtype, 1j) if x0.dtype.kind == "c" else dtype, copy=False)


def _catalogued(case: Case, on: Platform) -> Workload:
    try:
        problem = xcg_problems.get(case.problem, case.n)
    except (ImportError, ValueError) as error:
        raise UsageError(str(error)) from error
    both = None if on.compiles else problem.value_and_grad
    return Workload(problem.start(), problem.value, both, bounds=problem.bounds)


def _users(case: Case, given: Any, on: Platform) -> Workload:
    path, name = user_code.split_reference(case.problem)
    objective, x0 = user_code.function_at(path, name), given
    if case.start == "standard":
        x0 = np.asarray(user_code.function_at(path, "start")(case.n))
    elif given is None:
        x0 = np.full(case.n, float(case.start))
    bounds = getattr(user_code.module_at(path), "bounds", None)
    bounds = bounds(x0.size) if callable(bounds) else bounds
    inside = _floating(x0, None)
    if (box := _bounds(case, bounds, inside)) is not None:
        inside = np.clip(inside, *box)
    answer = objective(on.put(inside))
    if isinstance(answer, tuple | list) and len(answer) == 2:
        return Workload(x0, lambda x: objective(x)[0], objective, bounds=bounds)
    if user_code.is_reference(case.jac):
        gradient = user_code.function_at(*user_code.split_reference(case.jac))
        return Workload(
            x0, objective, lambda x: (objective(on.copy(x)), gradient(x)), bounds=bounds
        )
    return Workload(x0, objective, None, case.jac or None, bounds=bounds)


def _cutest(case: Case, backend: str) -> Workload:
    """On NumPy, a jitted value and gradient called from the host."""
    platform("jax")
    jax = require("jax")
    bounded = Case(case.problem, case.n).is_bounded
    problem = cutest_problem(case.problem.removeprefix(CUTEST), bounded)
    x0, args = np.asarray(problem.y0, float), problem.args
    bounds = tuple(np.asarray(side, float) for side in problem.bounds) if bounded else None

    def objective(x: Any) -> Any:
        return problem.objective(x, args)

    if backend != "numpy":
        return Workload(x0, objective, None, bounds=bounds)
    both = jax.jit(jax.value_and_grad(objective))

    def value_and_grad(x: Any) -> tuple[float, Any]:
        f, g = both(x)
        return float(f), np.asarray(g)

    return Workload(x0, lambda x: float(both(x)[0]), value_and_grad, bounds=bounds)


def _batch(name: str, members: int, dtype: str | None) -> Workload:
    x0, data = (batch := BATCHES[name]).draw(members)
    return Workload(x0, batch.value, batch.value_and_grad, batch=data.astype(dtype), by_rows=True)


def _curve_fits(on: Platform, dtype: str | None) -> Workload:
    if not on.compiles:
        raise UsageError(f"{CURVE_FITS} runs under vmap; use --backend jax")
    fits = _batch("batch_decays", FITS, dtype)
    return Workload(fits.x0[0], fits.value, None, batch=fits.batch)
