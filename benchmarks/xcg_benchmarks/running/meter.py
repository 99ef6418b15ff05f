"""Counts and times a host solver's calls of the objective."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from xcg_benchmarks.running.workloads import Workload

VALUE, GRADIENT = 1, 2  # their costs


class OverBudget(Exception):
    pass


class Meter:
    def __init__(self, budget: int | None, bounds: Any = None) -> None:
        self.budget, self.bounds = budget, bounds
        self.calls = self.cost = self.outside_box = 0
        self.seconds = 0.0

    def metered(self, work: Workload) -> Workload:
        work, both = replace(work, value=self._counted(work.value, VALUE)), work.value_and_grad
        if both is None:
            return work
        return replace(
            work,
            value_and_grad=self._counted(both, VALUE + GRADIENT),
            gradient=self._counted(lambda x: both(x)[1], GRADIENT),
        )

    def _counted(self, function: Callable[[Any], Any], cost: int) -> Callable[[Any], Any]:
        def call(x: Any) -> Any:
            if self.budget is not None and self.cost + cost > self.budget:
                raise OverBudget
            self.calls, self.cost = self.calls + 1, self.cost + cost
            began = time.perf_counter()
            if self.bounds is not None:
                self.outside_box += not ((x >= self.bounds[0]) & (x <= self.bounds[1])).all()
            answer = function(x)
            self.seconds += time.perf_counter() - began
            return answer

        return call
