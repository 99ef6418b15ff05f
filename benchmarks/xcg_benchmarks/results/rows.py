"""One line of a results file. docs/reference/files.md describes the columns."""

import json
import math
import operator
from dataclasses import dataclass
from typing import Any

FORMAT = 3
INSIDE_JIT = "XLA"  # as `sweeps`, of a solve that was timed inside `jax.jit`
ITSELF = "xcg"  # among a row's sources
INSTANCE = operator.attrgetter(
    "problem", "n", "start", "perturbation", "copy", "bounds", "dtype", "gtol", "norm",
    "maxiter", "budget",
)  # fmt: skip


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
    bounds: str = ""
    outside_box: int | None = None
    slowest_seconds: float | None = None
    repeats: int | None = None
    timeout: float | None = None
    sweeps: str = ""
    sources: str = ""
    date: str = ""
    command: str = ""
    line_search: str = ""
    restart: str = ""
    format: int = FORMAT  # last, so that a line cut short lacks it

    def instance(self) -> tuple[Any, ...]:
        """What solvers are compared on."""
        return INSTANCE(self)

    def key(self) -> tuple[Any, ...]:
        return *self.instance(), self.method, self.backend, self.machine

    def digests(self) -> dict[str, str]:
        """The state of everything that produced the row. Format 1 does not say."""
        try:
            return dict(json.loads(self.sources or "{}"))
        except (ValueError, TypeError):
            return {}


class TypedRow(Row):
    """It stores only the fields that a typed table gives, since such a table may have millions."""

    __setattr__, __delattr__ = object.__setattr__, object.__delattr__  # a frozen one's are slow

    def __init__(
        self,
        problem: str,
        n: int,
        method: str,
        solved: bool,
        start: str = "standard",
        copy: int = 1,
        **more: Any,
    ) -> None:
        own: Any = self
        own.problem, own.n, own.method, own.solved, own.start, own.copy = (
            problem,
            n,
            method,
            solved,
            start,
            copy,
        )
        for name, value in more.items():
            setattr(self, name, value)


def current(rows: list[Row]) -> list[Row]:
    """One file's rows, without those that were rerun or that came from older user code."""
    latest: dict[tuple[str, str], str] = {}
    keys, kept = set(), []
    for row in reversed(rows):
        own = {(row.machine, k): digest for k, digest in row.digests().items() if k != ITSELF}
        is_fresh = all(latest.get(source, digest) == digest for source, digest in own.items())
        if is_fresh and row.key() not in keys:
            kept.append(row)
        if row.sources:  # typed rows that repeat are a conflict, not a rerun
            keys.add(row.key())
        latest = own | latest
    return kept[::-1]
