"""What the loop reports to the code that runs it."""

from typing import NamedTuple

from xcg_backends.scalars import Count, Flag, Scalar

# The ways to converge. The tests of `budget.GOOD_ENOUGH` count up from the last.
BY_TOLERANCE, BY_CHECK, BY_GOOD_ENOUGH = range(3)


class StepReport(NamedTuple):
    """What a pass reports to the callback, the history and the progress bar."""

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


HISTORY_COLUMNS = tuple(StepReport._make(range(len(StepReport._fields))).history_row())


class Termination(NamedTuple):
    """The status and the counts, if the solve stops here."""

    status: Count
    at_best: Flag  # whether the point to return is the best one, and not the iterate
    evaluation_id: Count
    f: Scalar
    nit: Count
    nfev: Count
    njev: Count
    nrestart: Count
    # The rest are the `DETAILS` of the message. They avoid NaN, since JAX can be set to raise on
    # it.
    norm: Scalar
    tolerance: Scalar
    floor: Scalar
    gradient_error: Scalar
    contradictions: Count
    differenced: Flag
    # Old pickles of results hold this tuple, so a new field needs a default.
    test: Count = BY_TOLERANCE  # the one that held, or that would have to
    bits: Count = 64


DETAILS = Termination._fields[Termination._fields.index("norm") :]
