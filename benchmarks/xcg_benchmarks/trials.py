"""A job's solve, ready to be run and timed again and again."""

import time
import tracemalloc
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import xcg
from xcg_benchmarks.errors import require
from xcg_benchmarks.jobs import Job, Outcome
from xcg_benchmarks.meter import GRADIENT, VALUE, Meter, OverBudget
from xcg_benchmarks.platforms import platform
from xcg_benchmarks.solvers import preload, solver_for
from xcg_benchmarks.workloads import workload_for

Figures = dict[str, Any]


class Trial(ABC):
    compile_seconds: float | None = None

    def __init__(self, job: Job) -> None:
        self.on, self.goal, self.solver = platform(job.backend), job.goal, solver_for(job.method)
        preload(job.method)
        self.work = workload_for(job.case, job.backend, job.dtype)
        self.x0 = self.on.put(self.work.x0)

    def timed(self) -> tuple[Outcome, Figures]:
        self.on.wait(self.x0)
        wall, cpu = time.perf_counter(), time.process_time()
        outcome = self.solve()
        self.on.wait(outcome.x)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        return outcome, {"seconds": wall, "cpu_seconds": cpu, **self.usage(outcome)}

    def seconds_for_one_evaluation(self) -> float:
        """Timed apart, for devices on which timing it inside the solve would change the solve."""
        times = []
        for _ in range(3):
            began = time.perf_counter()
            self.on.wait(self.evaluate(self.x0))
            times.append(time.perf_counter() - began)
        return min(times)

    @abstractmethod
    def solve(self) -> Outcome: ...

    @abstractmethod
    def usage(self, outcome: Outcome) -> Figures:
        """The last solve's evaluations, cost and objective_seconds."""

    @abstractmethod
    def evaluate(self, x: Any) -> tuple[Any, Any]: ...

    @abstractmethod
    def peak_bytes(self) -> int | None:
        """The solve's peak memory beyond that of one evaluation."""


class HostTrial(Trial):
    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.fun, self.jac = self.work.for_minimize(self.on)
        self.meter = Meter(None)
        self.evaluate(self.x0.copy())  # imports, data and jitted objectives load here
        if self.on.kind != "cpu":  # kernels compile on first use
            self.compile_seconds = max(self.timed()[1]["seconds"] - self.timed()[1]["seconds"], 0)

    def solve(self) -> Outcome:
        self.meter = Meter(self.goal.budget)
        try:
            return self.solver(self.meter.metered(self.work), self.on, self.x0, self.goal)
        except OverBudget:
            return Outcome(None, False, "over budget")

    def usage(self, outcome: Outcome) -> Figures:
        meter = self.meter
        on_cpu = self.on.kind == "cpu"
        seconds = meter.seconds if on_cpu else meter.calls * self.seconds_for_one_evaluation()
        return {"evaluations": meter.calls, "cost": meter.cost, "objective_seconds": seconds}

    def evaluate(self, x: Any) -> tuple[Any, Any]:
        if self.jac is True:
            f, g = self.fun(x)
            return f, g
        differenced = xcg.minimize(self.fun, x, jac=self.jac, maxiter=0)
        return differenced.fun, differenced.jac

    def peak_bytes(self) -> int | None:
        if self.on.kind != "cpu":
            return None
        x = self.x0.copy()
        return _traced_peak(self.solve) - _traced_peak(lambda: self.evaluate(x))


def _traced_peak(action: Callable[[], object]) -> int:
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


class CompiledTrial(Trial):
    def __init__(self, job: Job) -> None:
        super().__init__(job)
        jax, work = require("jax"), self.work
        self.batch = () if work.batch is None else (self.on.put(work.batch),)

        def solve(x0: Any, *data: Any) -> Outcome:
            own = replace(work, value=lambda x: work.value(x, *data))
            return self.solver(own, self.on, x0, self.goal)

        evaluate = work.value_and_grad or jax.value_and_grad(work.value)
        if self.batch:
            solve, evaluate = jax.vmap(solve), jax.vmap(evaluate)
            self.x0 = jax.numpy.broadcast_to(self.x0, (len(work.batch), *self.x0.shape))
        self._evaluate = jax.jit(evaluate).lower(self.x0, *self.batch).compile()
        began = time.perf_counter()
        self._solve = jax.jit(solve).lower(self.x0, *self.batch).compile()
        self.compile_seconds = time.perf_counter() - began
        if job.repeats > 1:
            self.on.wait(self.solve())

    def solve(self) -> Outcome:
        outcome: Outcome = self._solve(self.x0, *self.batch)
        return outcome

    def usage(self, outcome: Outcome) -> Figures:
        """Calls inside a compiled loop cannot be counted from outside: these are the solver's."""
        if outcome.evaluations is None:
            return {}
        calls = int(outcome.evaluations.max())
        seconds = calls * self.seconds_for_one_evaluation()
        return {
            "evaluations": calls,
            "cost": (VALUE + GRADIENT) * calls,
            "objective_seconds": seconds,
        }

    def evaluate(self, x: Any) -> tuple[Any, Any]:
        f, g = self._evaluate(x, *self.batch)
        return f, g

    def peak_bytes(self) -> int:
        solve, evaluate = (program.memory_analysis() for program in (self._solve, self._evaluate))
        return int(
            solve.temp_size_in_bytes
            + solve.output_size_in_bytes
            - evaluate.temp_size_in_bytes
            - evaluate.output_size_in_bytes
        )


def trial_for(job: Job) -> Trial:
    return (CompiledTrial if platform(job.backend).compiles else HostTrial)(job)
