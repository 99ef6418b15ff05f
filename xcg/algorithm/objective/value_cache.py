"""Lets a gradient by finite differences be broken off, and taken up again where it was."""

from collections.abc import Callable
from typing import Any

from xcg.algorithm.objective.user_functions import Valuer, own_copy
from xcg_backends.arrays import Array, Vector
from xcg_backends.scalars import Scalar
from xcg_backends.scalars.records import record


class OutOfBudget(Exception):
    """The differences need a value more than the run may take."""


class Noted(float):
    """A value of f, with the dtype by which differences judge its rounding."""

    dtype = ""


@record
class Journal:
    """The values of f for one gradient. Asked anew, they come in the same order."""

    serial: int  # of the evaluation that the gradient is for
    values: list[float]
    dtype: str = ""  # this and aux are those of the first value, which is f at the trial
    aux: Any = None


class Journalled(Valuer):
    """The objective behind a journal, for one run."""

    def __init__(
        self, objective: Valuer, as_scalar: Callable[[Array], Scalar], budget: int
    ) -> None:
        self._objective, self._as_scalar, self.calls_left = objective, as_scalar, budget

    def open(self, journal: Journal) -> None:
        self._journal, self._given = journal, 0

    def value(self, point: Vector) -> tuple[Array, Any]:
        journal = self._journal
        if self._given == len(journal.values):
            if self.calls_left <= 0:
                raise OutOfBudget
            value, aux = self._objective.value(point)
            if not journal.values:
                journal.dtype, journal.aux = str(getattr(value, "dtype", "")), own_copy(aux)
            journal.values.append(float(self._as_scalar(value)))
            self.calls_left -= 1
        noted = Noted(journal.values[self._given])
        noted.dtype, self._given = journal.dtype, self._given + 1
        return noted, journal.aux
