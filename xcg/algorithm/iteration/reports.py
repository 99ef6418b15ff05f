"""What the loop tells whoever runs it."""

from typing import NamedTuple

from xcg_backends.scalars import Count, Flag, Scalar


class News(NamedTuple):
    """Of a pass, for the callback, the history and the progress bar."""

    stepped: Flag
    is_start: Flag
    f: Scalar
    norm: Scalar
    step: Scalar
    nit: Count
    nfev: Count
    restarted: Flag

    def history_row(self) -> dict[str, Scalar]:
        row = {"fun": self.f, "gradient_norm": self.norm, "step": self.step}
        return row | {"nfev": self.nfev, "restarted": self.restarted}


HISTORY_COLUMNS = tuple(News._make(range(len(News._fields))).history_row())


class Ending(NamedTuple):
    """How things stand if the solve stops here."""

    status: Count
    at_best: Flag  # whether the point to return is the best one, and not the iterate
    serial: Count
    f: Scalar
    nit: Count
    nfev: Count
    njev: Count
    nrestart: Count
    # `DETAILS`, for the message. None is NaN, since JAX can be told to raise on one.
    norm: Scalar
    tolerance: Scalar
    floor: Scalar
    gradient_error: Scalar
    contradictions: Count
    differenced: Flag
    # Old pickles of results hold an `Ending`, so a new field needs a default.
    is_at_rounding: Flag = False  # x is the minimum to within rounding, though g is not small
    bits: Count = 64


DETAILS = Ending._fields[Ending._fields.index("norm") :]
