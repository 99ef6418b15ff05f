"""A job's solve, ready to be run and timed again and again."""

import functools
import itertools
import time
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

import xcg
from xcg_backends.choose import batch_lanes, read_x0
from xcg_benchmarks.errors import require
from xcg_benchmarks.results.rows import INSIDE_JIT
from xcg_benchmarks.running import peaks
from xcg_benchmarks.running.jobs import Job, Outcome
from xcg_benchmarks.running.meter import GRADIENT, VALUE, Meter, OverBudget
from xcg_benchmarks.running.method_specs import parse_method
from xcg_benchmarks.running.platforms import platform
from xcg_benchmarks.running.solvers import is_xcg, preload, solver_for, solver_for_xcg, sweeps_of
from xcg_benchmarks.running.workloads import workload_for

Figures = dict[str, Any]
TICKS = 20  # of the processor's clock, that a timing must span
_loading: dict[str, float] = {}  # seconds that each backend's kernels took, once in this process


@functools.cache
def cpu_clock_tick() -> float:
    """Measured, since systems claim a finer one. It is 16 ms on Windows."""
    readings = [time.process_time()]
    while len(readings) < 4:
        if (now := time.process_time()) != readings[-1]:
            readings.append(now)
    return min(later - earlier for earlier, later in itertools.pairwise(readings))


class Trial(ABC):
    compile_seconds: float | None = None

    def __init__(self, job: Job) -> None:
        self.on, self.goal, self.solver = platform(job.backend), job.goal, solver_for(job.method)
        preload(job.method)
        self.work = workload_for(job.case, job.backend, job.dtype)
        self.job, self.x0 = job, self.on.put(self.work.x0)

    @property
    def sweeps(self) -> str:
        if not is_xcg(self.job.method):
            return ""
        return sweeps_of(parse_method(self.job.method), self.on, self.x0, self.work.bounds)

    def compiling(self, seconds: float) -> float | None:
        """The time that only the first solve pays, given the time of a later one."""
        return self.compile_seconds

    def timed(self) -> tuple[Outcome, Figures]:
        """One solve; or the mean of as many as the processor's clock needs to tell its time."""
        shortest = TICKS * cpu_clock_tick()
        self.on.wait(self.x0)
        wall, cpu, count = time.perf_counter(), time.process_time(), 0
        while not count or (self.job.is_timed and time.perf_counter() - wall < shortest):
            outcome, count = self.solve(), count + 1
            self.on.wait(outcome.x)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        is_readable = wall >= shortest
        wall, cpu = (float(f"{each / count:.4g}") for each in (wall, cpu))  # the rest is noise
        times = {"seconds": wall, "cpu_seconds": cpu if is_readable else None}
        return outcome, times | self.usage(outcome)

    def seconds_for_one_evaluation(self) -> float:
        """Timed apart, for devices on which timing it inside the solve would change the solve."""
        times = []
        for _ in range(3):
            began = time.perf_counter()
            self.on.wait(self.evaluate(self.x0))
            times.append(time.perf_counter() - began)
        return min(times)

    def usage_by_own_count(self, outcome: Outcome) -> Figures:
        if outcome.evaluations is None:
            return {}
        calls = int(np.max(np.asarray(outcome.evaluations)))
        seconds, cost = calls * self.seconds_for_one_evaluation(), (VALUE + GRADIENT) * calls
        return {"evaluations": calls, "cost": cost, "objective_seconds": seconds}

    @abstractmethod
    def solve(self) -> Outcome: ...

    @abstractmethod
    def usage(self, outcome: Outcome) -> Figures:
        """The last solve's evaluations, cost and objective_seconds."""

    @abstractmethod
    def evaluate(self, x: Any) -> tuple[Any, Any]: ...

    @abstractmethod
    def peak_bytes(self) -> int:
        """The solve's peak memory beyond that of one evaluation."""


class HostTrial(Trial):
    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.fun, self.jac = self.work.for_minimize(self.on)
        self.meter, bounds = Meter(None), self.work.bounds
        self._watched = bounds if job.backend == "numpy" and job.repeats == 1 else None
        self.evaluate(self.on.copy(self.x0))  # imports, data and jitted objectives load here
        if is_xcg(job.method) and self.on.kind == "cpu":  # and the tape is recorded here
            level = replace(self.work, value_and_grad=lambda x: (0.0, 0 * x))
            solver_for_xcg(job.method)(level, self.on, self.x0, self.goal)
        elif is_xcg(job.method):
            first, second = self._short_solve(), self._short_solve()
            _loading[job.backend] = max(first - second, _loading.get(job.backend, 0.0))
            self.compile_seconds = _loading[job.backend]

    def _short_solve(self) -> float:
        """Kernels are compiled on first use."""
        began = time.perf_counter()
        self.on.wait(self.solver(self.work, self.on, self.x0, replace(self.goal, maxiter=2)).x)
        return time.perf_counter() - began

    def solve(self) -> Outcome:
        self.meter = Meter(self.goal.budget, self._watched)
        try:
            return self.solver(self.meter.metered(self.work), self.on, self.x0, self.goal)
        except OverBudget:
            return Outcome(None, False, "over budget")

    def usage(self, outcome: Outcome) -> Figures:
        meter = self.meter
        on_cpu = self.on.kind == "cpu"
        seconds = meter.seconds if on_cpu else meter.calls * self.seconds_for_one_evaluation()
        figures = {"evaluations": meter.calls, "cost": meter.cost, "objective_seconds": seconds}
        return figures | ({} if self._watched is None else {"outside_box": meter.outside_box})

    def evaluate(self, x: Any) -> tuple[Any, Any]:
        if self.jac is True:
            f, g = self.fun(x)
            return f, g
        # A relative tolerance makes the first differences adaptive ones.
        options = {"jac": self.jac, "bounds": self.work.bounds, "gtol": self.goal.gtol}
        differenced = xcg.minimize(self.fun, x, rtol=1e-12, maxiter=0, **options)
        return differenced.fun, differenced.jac

    def peak_bytes(self) -> int:
        x = self.on.copy(self.x0)
        return self.on.peak(self.solve) - self.on.peak(lambda: self.evaluate(x))


class PlainTrial(HostTrial):
    """`xcg.minimize` as a user would call it: no `jit` round it, and no meter on the objective."""

    def __init__(self, job: Job) -> None:
        Trial.__init__(self, job)
        self._prepare()
        began = time.perf_counter()
        self.on.wait(self.solve().x)
        self._first_seconds = time.perf_counter() - began

    def _prepare(self) -> None:
        if self.on.compiles:
            jax, work = require("jax"), self.work
            both = work.value_and_grad or (not work.differences and jax.value_and_grad(work.value))
            jitted = jax.jit(both) if both else None
            self.work = replace(work, value=jax.jit(work.value), value_and_grad=jitted)
        self.fun, self.jac = self.work.for_minimize(self.on)

    def compiling(self, seconds: float) -> float | None:
        """NumPy, and PyTorch on the CPU, compile nothing."""
        compiles = self.on.compiles or self.on.kind != "cpu"
        return max(self._first_seconds - seconds, 0.0) if compiles else None

    def timed(self) -> tuple[Outcome, Figures]:
        outcome, figures = super().timed()
        if self.on.kind == "cpu" and not (self.on.compiles or self.work.by_rows):
            figures["objective_seconds"] = self._objective_share * figures["seconds"]
        return outcome, figures

    @functools.cached_property
    def _objective_share(self) -> float:
        """From one more solve, with a meter. Timed alone, an objective can seem far slower."""
        meter, began = Meter(None), time.perf_counter()
        self.solver(meter.metered(self.work), self.on, self.x0, self.goal)
        return meter.seconds / (time.perf_counter() - began)

    def solve(self) -> Outcome:
        return self.solver(self.work, self.on, self.x0, self.goal)

    def usage(self, outcome: Outcome) -> Figures:
        return self.usage_by_own_count(outcome)

    def peak_bytes(self) -> int:
        if not self.on.compiles or self.on.kind == "cpu":
            return super().peak_bytes()
        # This process has run no other job, so its largest program is the solve's loop.
        loaded = self.x0.device.client.live_executables()
        solve = max(peaks.program_bytes(each.get_compiled_memory_stats()) for each in loaded)
        objective = require("jax").jit(self.fun).lower(self.x0).compile()
        return solve - peaks.program_bytes(objective.memory_analysis())


class BatchTrial(PlainTrial):
    """`xcg.minimize_batch`, with the data on the device already."""

    def _prepare(self) -> None:
        work = self.work = replace(self.work, batch=self.on.put(self.work.batch))
        self._both: Any = (
            require("jax").jit(work.value_and_grad) if self.on.compiles else work.value_and_grad
        )

    @property
    def sweeps(self) -> str:
        return batch_lanes(read_x0(self.x0), are_small=True)[1].name

    def solve(self) -> Outcome:
        x, *counts = super().solve()
        return Outcome(x, *map(self.on.get, counts))

    def evaluate(self, x: Any) -> tuple[Any, Any]:
        f, g = self._both(x, self.work.batch)
        return f, g

    def peak_bytes(self) -> int:
        return self.on.peak(self.solve) if self.on.compiles else HostTrial.peak_bytes(self)


class CompiledTrial(Trial):
    """The whole solve inside `jax.jit`."""

    @property
    def sweeps(self) -> str:
        return INSIDE_JIT * is_xcg(self.job.method)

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
        """Calls inside a compiled loop cannot be counted from outside."""
        return self.usage_by_own_count(outcome)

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
    work = workload_for(job.case, job.backend, job.dtype)
    if work.by_rows:
        return BatchTrial(job)
    if job.as_written and work.batch is None:
        return PlainTrial(job)
    return (CompiledTrial if platform(job.backend).compiles else HostTrial)(job)
