"""Caches values of f, so that a finite-difference gradient can be interrupted and resumed."""

from collections.abc import Callable
from typing import Any

from xcg.algorithm.objective.user_functions import ValueFunction, own_copy
from xcg_backends.arrays import Array, Vector
from xcg_backends.scalars import Scalar
from xcg_backends.scalars.records import record


class OutOfBudget(Exception):
    """Finite differences need another evaluation, but the run has none left."""


class CachedValue(float):
    """A value of f, with the dtype by which differences judge its rounding."""

    dtype = ""


@record
class ValueCache:
    """The values of f for one gradient, in the order in which the differences ask for them."""

    evaluation_id: int  # of the evaluation that the gradient is for
    values: list[float]
    dtype: str = ""  # this and aux are those of the first value, which is f at the trial
    aux: Any = None


class CachedObjective(ValueFunction):
    """An objective that answers from a `ValueCache` first, for one run."""

    def __init__(
        self, objective: ValueFunction, as_scalar: Callable[[Array], Scalar], budget: int
    ) -> None:
        self._objective, self._as_scalar, self.calls_left = objective, as_scalar, budget

    def open(self, cache: ValueCache) -> None:
        self._cache, self._replayed = cache, 0

    def value(self, point: Vector) -> tuple[Array, Any]:
        cache = self._cache
        if self._replayed == len(cache.values):
            if self.calls_left <= 0:
                raise OutOfBudget
            value, aux = self._objective.value(point)
            if not cache.values:
                cache.dtype, cache.aux = str(getattr(value, "dtype", "")), own_copy(aux)
            cache.values.append(float(self._as_scalar(value)))
            self.calls_left -= 1
        cached = CachedValue(cache.values[self._replayed])
        cached.dtype, self._replayed = cache.dtype, self._replayed + 1
        return cached, cache.aux
