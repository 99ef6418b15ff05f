"""What a solve returns."""

from collections import Counter
from typing import Any

import numpy as np

from xcg.iteration.outcome import HISTORY_COLUMNS, Outcome
from xcg.status import ALREADY_CONVERGED, MESSAGES, STALLED_ON_DIFFERENCES, UNCONFIRMED, Status
from xcg_backends.edge.host import Edge
from xcg_backends.scalars.records import record


@record
class Result:
    """The point a solve ended at, and why. `fun` and `jac` are the value and gradient at `x`.

    Under `jit` or `vmap` the status and the counts are arrays.
    """

    x: Any
    fun: Any
    jac: Any
    status: Any
    nit: Any
    nfev: Any
    njev: Any
    nrestart: Any
    history: dict[str, Any] | None
    _figures: dict[str, Any]  # for the message
    aux: Any = None

    @property
    def success(self) -> Any:
        """Whether the gradient test holds at `x`."""
        return self.status == Status.CONVERGED.value

    @property
    def message(self) -> str:
        """The outcome in words; for a batch, how many members ended each way."""
        try:
            codes = np.asarray(self.status)
        except TypeError:
            return "Still being traced; read the message outside jit."
        if codes.ndim:
            counts = Counter(Status(code).name for code in codes.ravel())
            return ", ".join(f"{count} {name}" for name, count in counts.most_common())
        figures = {"fun": self.fun, "nit": self.nit, "nfev": self.nfev, "njev": self.njev}
        figures |= self._figures
        numbers = {name: np.asarray(value).item() for name, value in figures.items()}
        return _template(Status(int(codes)), numbers).format(**numbers)

    def __repr__(self) -> str:
        names = ("message", "success", "fun", "x", "nit", "nfev", "njev", "nrestart")
        return "\n".join(f"{name:>8}: {getattr(self, name)}" for name in names)


def _template(status: Status, numbers: dict[str, float]) -> str:
    if status == Status.CONVERGED and numbers["njev"] == 1:
        return ALREADY_CONVERGED
    if "doubt" in numbers and status == Status.STALLED:
        return STALLED_ON_DIFFERENCES
    if status == Status.MAXFEV and numbers["norm"] <= numbers["tolerance"]:
        return UNCONFIRMED
    return MESSAGES[status]


def result_of(outcome: Outcome, edge: Edge) -> Result:
    """The loop's outcome in the form of x0."""
    history = None
    if outcome.log is not None:
        table = np.array(outcome.log, float) if isinstance(outcome.log, list) else outcome.log
        history = dict(zip(HISTORY_COLUMNS, table.T, strict=True))
    counts = outcome.counts
    return Result(
        edge.unpack(outcome.x),
        outcome.f,
        edge.unpack(outcome.gradient, is_gradient=True),
        outcome.status,
        counts.nit,
        counts.nfev,
        counts.njev,
        counts.nrestart,
        history,
        outcome.figures,
        outcome.aux,
    )


def with_plain_numbers(result: Result) -> Result:
    """Make the counts Python integers and cut the history to length, once they are known."""
    result.status = Status(int(result.status))
    result.nit, result.nrestart = int(result.nit), int(result.nrestart)
    result.nfev, result.njev = int(result.nfev), int(result.njev)
    if result.history is not None:
        columns = {name: np.array(rows)[: result.nit + 1] for name, rows in result.history.items()}
        kinds: dict[str, type] = {"nfev": int, "restarted": bool}
        result.history = {
            name: rows.astype(kinds.get(name, float)) for name, rows in columns.items()
        }
    return result
