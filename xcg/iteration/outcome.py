"""What the loop gives out, still in the backend's form."""

from typing import Any

from xcg.iteration.state import Counts
from xcg_backends.scalars import Count, Flag, Scalar
from xcg_backends.scalars.records import record
from xcg_backends.sweeps import Vector

HISTORY_COLUMNS = ("fun", "gradient_norm", "step", "nfev", "restarted")


@record
class News:
    """A step, for the callback and the progress bar. Only a callback gets the vectors."""

    x: Vector | None
    gradient: Vector | None
    aux: Any
    f: Scalar
    norm: Scalar
    nit: Count
    step: Scalar
    restarted: Flag


@record
class Outcome:
    x: Vector
    gradient: Vector
    aux: Any
    f: Scalar
    status: Count
    counts: Counts
    log: Any  # the history's rows
    figures: dict[str, Any]  # for the message
