"""A job: one solve of one case by one method, which gives one row of results."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from xcg_benchmarks.running.cases import Case


@dataclass(frozen=True)
class Goal:
    """When a run counts as solved."""

    gtol: float
    norm: float
    maxiter: int
    budget: int | None = None  # of values + 2 gradients


@dataclass(frozen=True)
class Job:
    case: Case
    method: str
    backend: str
    dtype: str
    goal: Goal
    machine: str
    repeats: int = 1
    memory: bool = False
    alone: bool = True  # no other job runs beside it
    command: str = ""
    as_written: bool = False  # a plain call in a new process, with no tuning of BLAS or the heap
    is_timed: bool = True  # a short solve is repeated until the processor's clock can time it


class Outcome(NamedTuple):
    """What a solver reports. Only `x` is trusted."""

    x: Any
    claimed: Any = None
    status: Any = None
    iterations: Any = None
    restarts: Any = None
    evaluations: Any = None
