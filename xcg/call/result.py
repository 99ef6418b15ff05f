"""What a solve returns."""

import contextlib
import math
import operator
import textwrap
from collections import Counter
from collections.abc import Callable
from dataclasses import field
from typing import Any

import numpy as np

from xcg.algorithm.iteration.reports import DETAILS, HISTORY_COLUMNS, Termination
from xcg.algorithm.status import Status
from xcg.call.messages import message_template
from xcg_backends.arrays.layout import entries_at, is_traced, on_host
from xcg_backends.scalars.records import record, register_with_jax, restore_fields

EDGE_ENTRIES = 3  # entries at each end of an array
MAX_WIDTH = 200  # letters
STATUSES = {status.value: status for status in Status}
_COUNTS_OF = operator.attrgetter("status", "nit", "nfev", "njev", "nrestart")


@record
class Result:
    """Where a solve ended, and why.

    For a batch, and under `jit` or `vmap`, the status and the counts are arrays. Compare those with
    `Status.MAXITER.value` and the like. A result is a JAX pytree, if JAX was imported before the
    solve.

    Attributes:
        x: The point, in the form of x0.
        fun: The value of f at x.
        jac: The gradient at x, in the form of x0.
        status: Why the solve ended, as a `Status`.
        nit: The number of iterations, which is that of accepted steps.
        nfev: The number of calls of the objective.
        njev: The number of gradients.
        nrestart: The number of steps along a restart direction.
        history: With `history=True`, a dict of arrays with a row for the start and for each step.
            Its keys are "fun", "gradient_norm", "step", "nfev" and "restarted". Otherwise None.
        aux: With `has_aux=True`, a copy of the aux that the objective returned at x.
        preconditioner: The preconditioner that `auto` has learned for unknowns on a grid, or None.
            Pass it as `precondition=` to a similar solve, with any method.

    Examples:
        >>> import numpy as np, xcg
        >>> def fun(x):
        ...     return np.sum(np.cosh(x - 2)), np.sinh(x - 2)
        >>> result = xcg.minimize(fun, [0.0], jac=True)
        >>> result.status.name, round(result.fun, 6)
        ('CONVERGED', 1.0)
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
    _details: dict[str, Any]  # the numbers that the message shows
    aux: Any = None
    preconditioner: Any = field(default=None, metadata={"static": True})  # no leaf for JAX

    def __setstate__(self, state: Any) -> None:
        """Versions up to 0.3 kept the details under other names, some of them in a tuple."""
        restore_fields(self, state, {"_ending": "_details", "_figures": "_details"})
        if isinstance(details := self._details, tuple):
            self._details = dict(zip(DETAILS, details[-len(DETAILS) :], strict=False))
        elif "doubt" in details:
            self._details = details | {"gradient_error": details["doubt"], "differenced": True}

    @property
    def success(self) -> Any:
        """Whether the solve has converged."""
        return self.status == Status.CONVERGED.value

    @property
    def message(self) -> str:
        """The outcome in words; for a batch, how many members ended each way."""
        if is_traced(self.status):
            return "Still being traced; read the message outside jit."
        codes = on_host(self.status).astype(int)
        if codes.ndim:
            counts = Counter(codes.ravel().tolist()).most_common()
            text = ", ".join(f"{count} {Status(code).name}" for code, count in counts)
            return text or "No members."
        numbers = {"bits": 64.0} | {name: float(value) for name, value in self._details.items()}
        numbers = dict.fromkeys(DETAILS, 0.0) | numbers
        numbers |= {name: float(getattr(self, name)) for name in ("fun", "nit", "nfev", "njev")}
        return message_template(Status(int(codes)), numbers).format(**numbers)

    def __repr__(self) -> str:
        names = ("message", "success", "fun", "x", "nit", "nfev", "njev", "nrestart")
        return "\n".join(f"{name:>8}: {_brief(getattr(self, name))}" for name in names)


def result_of(
    x: Any,
    f: Any,
    gradient: Any,
    termination: Termination,
    history: Any = None,
    aux: Any = None,
    *,
    as_count: Callable[[Any], Any] = int,
    as_float: Callable[[Any], Any] = float,
) -> Result:
    """In a batch and under JAX the numbers are arrays, which the two functions convert."""
    register_with_jax()
    status, nit, nfev, njev, nrestart = map(as_count, _COUNTS_OF(termination))
    status = STATUSES[status] if as_count is int else status
    details = dict(zip(DETAILS, map(as_float, termination[-len(DETAILS) :]), strict=True))
    return Result(x, f, gradient, status, nit, nfev, njev, nrestart, history, details, aux)


def _brief(value: Any) -> str:
    """On one line. Of a long array, only the first and last entries are read."""
    if isinstance(value, str):
        return value
    if isinstance(value, dict | list | tuple):
        is_dict = isinstance(value, dict)
        items = list(value.items() if isinstance(value, dict) else enumerate(value))
        shown = [f"{key!r}: " * is_dict + _brief(item) for key, item in items[:EDGE_ENTRIES]]
        text = ", ".join(shown + ["..."] * (len(items) > EDGE_ENTRIES))
        text = f"{{{text}}}" if is_dict else f"[{text}]"
        return textwrap.shorten(text, MAX_WIDTH, placeholder=" ...")
    if not hasattr(value, "shape") or is_traced(value):
        return textwrap.shorten(str(value), MAX_WIDTH, placeholder=" ...")
    shape = tuple(value.shape)
    size = math.prod(shape)
    kind = next((k for k in (bool, complex) if k.__name__ in str(value.dtype)), float)
    places = (
        range(size)
        if size <= 2 * EDGE_ENTRIES
        else [*range(EDGE_ENTRIES), *range(size - EDGE_ENTRIES, size)]
    )
    try:
        numbers = [
            kind(entries_at(value, tuple(map(int, np.unravel_index(k, shape))))) for k in places
        ]
    except (RuntimeError, TypeError, ValueError):  # it lies on other machines, say
        return f"an array of shape {shape}"
    entries = [str(number) if kind is bool else f"{number:.6g}" for number in numbers]
    if not shape:
        return entries[0]
    if size > 2 * EDGE_ENTRIES:
        entries.insert(EDGE_ENTRIES, "...")
    return f"[{' '.join(entries)}]" + f", shape {shape}" * (
        len(shape) > 1 or size > 2 * EDGE_ENTRIES
    )


def attach_result(error: BaseException, make: Callable[[], Result | None]) -> None:
    """Give the exception the best point so far, unless it has a `result` of its own."""
    is_ours = isinstance(getattr(error, "result", None), Result | None)
    if is_ours and not hasattr(type(error), "result"):
        vars(error)["result"] = None
        with contextlib.suppress(Exception):  # memory may have run out, say
            vars(error)["result"] = make()


def history_of(rows: Any) -> dict[str, Any]:
    """The columns of a table on the host, each in its own dtype."""
    kinds: dict[str, type] = {"nfev": int, "restarted": bool}
    columns = zip(HISTORY_COLUMNS, np.reshape(rows, (-1, len(HISTORY_COLUMNS))).T, strict=True)
    return {name: column.astype(kinds.get(name, float)) for name, column in columns}
