"""What a solve returns."""

from collections import Counter
from typing import Any

import numpy as np

from xcg.iteration.outcome import HISTORY_COLUMNS, Ending
from xcg.status import ALREADY_CONVERGED, MESSAGES, STALLED_ON_DIFFERENCES, UNCONFIRMED, Status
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
    _ending: Ending  # for the message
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
        numbers = {name: np.asarray(value).item() for name, value in self._ending._asdict().items()}
        return _template(Status(int(codes)), numbers).format(**numbers)

    def __repr__(self) -> str:
        names = ("message", "success", "fun", "x", "nit", "nfev", "njev", "nrestart")
        return "\n".join(f"{name:>8}: {getattr(self, name)}" for name in names)


def _template(status: Status, numbers: dict[str, float]) -> str:
    if status == Status.CONVERGED and numbers["njev"] == 1:
        return ALREADY_CONVERGED
    if numbers["differenced"] and status == Status.STALLED:
        return STALLED_ON_DIFFERENCES
    if status == Status.MAXFEV and numbers["norm"] <= numbers["tolerance"]:
        return UNCONFIRMED
    return MESSAGES[status]


def history_of(rows: Any) -> dict[str, Any]:
    """The columns of a table on the host, each in its own dtype."""
    kinds: dict[str, type] = {"nfev": int, "restarted": bool}
    columns = zip(HISTORY_COLUMNS, np.reshape(rows, (-1, len(HISTORY_COLUMNS))).T, strict=True)
    return {name: column.astype(kinds.get(name, float)) for name, column in columns}
