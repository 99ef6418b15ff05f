"""Any solver on NumPy, watched from the objective until f reaches a target."""

import contextlib
import math
import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import xcg
from xcg_benchmarks.errors import require
from xcg_benchmarks.running.jobs import Goal
from xcg_benchmarks.running.meter import OverBudget
from xcg_benchmarks.running.platforms import platform
from xcg_benchmarks.running.solvers import is_xcg, preload, solver_for
from xcg_benchmarks.running.workloads import Workload
from xcg_problems import Problem

LEFT = 1e-6  # the share of the whole decrease in f that may remain
NO_OTHER_END = Goal(gtol=0.0, norm=math.inf, maxiter=10**6)


@dataclass(frozen=True)
class Fall:
    """f at the start, and the lowest that a whole solve by xcg finds."""

    first: float
    least: float

    @classmethod
    def of(cls, problem: Problem) -> "Fall":
        grid = problem.shaped()
        result = xcg.minimize(grid.value_and_grad, grid.start(), jac=True, bounds=grid.bounds)
        return cls(float(grid.value(grid.start())), float(result.fun))

    def left_at(self, f: Any) -> Any:
        return (f - self.least) / (self.first - self.least)


@dataclass
class Descent:
    left: list[float] = field(default_factory=list)  # the least share so far, at each evaluation
    seconds: float = 0.0  # of the processor, summed over all threads
    x: Any = None  # the best of the first `kept` points

    @property
    def has_reached(self) -> bool:
        return self.left[-1] <= LEFT


def descend(method: str, problem: Problem, fall: Fall, seconds: float, kept: float = 0) -> Descent:
    """Gives up after these seconds. The peers take only a flat x."""
    problem, descent = problem.shaped() if is_xcg(method) else problem, Descent()

    def see(x: Any, f: Any) -> Any:
        before = descent.left[-1] if descent.left else math.inf
        descent.left.append(min(before, fall.left_at(float(f))))
        if len(descent.left) <= kept and descent.left[-1] < before:
            descent.x = np.array(x)
        descent.seconds = time.process_time() - began
        if descent.has_reached or descent.seconds > seconds:
            raise OverBudget
        return f

    def both(x: Any) -> tuple[Any, Any]:
        f, gradient = problem.value_and_grad(x)
        return see(x, f), gradient

    work = Workload(
        problem.start(),
        lambda x: see(x, problem.value(x)),
        both,
        gradient=lambda x: both(x)[1],
        bounds=problem.bounds and _sides(*problem.bounds),
    )
    solver, on = solver_for(method), platform("numpy")
    preload(method)
    # BLAS's idle threads spin, which would count against L-BFGS-B.
    with require("threadpoolctl").threadpool_limits(1, "blas"), contextlib.suppress(OverBudget):
        began = time.process_time()
        solver(work, on, work.x0, NO_OTHER_END)
    return descent


def _sides(lower: Any, upper: Any) -> tuple[Any, Any]:
    return -math.inf if lower is None else lower, math.inf if upper is None else upper
