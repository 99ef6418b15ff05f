"""Lets a gradient by finite differences be broken off, and taken up again where it was."""

from collections.abc import Callable
from typing import Any

from xcg.objective.gate import Valuer, own_copy
from xcg_backends.edge import Array, Vector
from xcg_backends.scalars import Scalar


class OutOfBudget(Exception):
    """The differences need a value more than the run may take."""


class Noted(float):
    """A value of f, with the dtype by which differences judge its rounding."""

    dtype = ""


class Journal(Valuer):
    """The values of f for the gradient under way. Asked anew, they come in the same order."""

    def __init__(self, as_scalar: Callable[[Array], Scalar]) -> None:
        self._as_scalar = as_scalar
        self.values: list[float] = []
        self.dtype, self.aux = "", None  # of the first, which is f at the trial
        self.calls_left = self._given = 0

    def open(self, objective: Valuer, budget: int) -> None:
        self._objective, self.calls_left, self._given = objective, budget, 0

    def clear(self) -> None:
        self.values, self._given = [], 0

    def value(self, point: Vector) -> tuple[Array, Any]:
        if self._given == len(self.values):
            if self.calls_left <= 0:
                raise OutOfBudget
            value, aux = self._objective.value(point)
            if not self.values:
                self.dtype, self.aux = str(getattr(value, "dtype", "")), own_copy(aux)
            self.values.append(float(self._as_scalar(value)))
            self.calls_left -= 1
        noted = Noted(self.values[self._given])
        noted.dtype, self._given = self.dtype, self._given + 1
        return noted, self.aux
