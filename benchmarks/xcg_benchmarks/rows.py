"""One line of a results file. docs/reference.md describes the columns."""

import math
from dataclasses import dataclass
from typing import Any

FORMAT = 1


@dataclass(frozen=True, kw_only=True)
class Row:
    problem: str
    n: int
    start: str = "standard"
    perturbation: float = 0.0
    copy: int = 1
    method: str
    backend: str = "numpy"
    dtype: str = "float64"
    gtol: float = 1e-6
    norm: float = math.inf
    maxiter: int | None = None
    budget: int | None = None
    solved: bool = False
    claimed: bool = False
    status: str = ""
    iterations: int | None = None
    restarts: int | None = None
    evaluations: int | None = None
    cost: int | None = None
    f: float | None = None
    gradient_norm: float | None = None
    x_norm: float | None = None
    seconds: float | None = None
    cpu_seconds: float | None = None
    objective_seconds: float | None = None
    compile_seconds: float | None = None
    peak_vectors: float | None = None
    alone: bool = True
    device: str = ""
    device_kind: str = ""
    machine: str = ""
    cpu: str = ""
    versions: str = ""
    message: str = ""
    format: int = FORMAT  # last, so that a line cut short lacks it

    def instance(self) -> tuple[Any, ...]:
        """What solvers are compared on."""
        case = self.problem, self.n, self.start, self.perturbation, self.copy
        return *case, self.dtype, self.gtol, self.norm, self.maxiter, self.budget

    def key(self) -> tuple[Any, ...]:
        return *self.instance(), self.method, self.backend, self.machine
