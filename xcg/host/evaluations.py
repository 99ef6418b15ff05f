"""From the user's objective to the sweeps: f, the gradient or its differences, and aux."""

import math
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from xcg.host.routines import Routine
from xcg.objective.coordinates import HostCoordinates
from xcg.objective.differences import Differencer, Request, checked_steps
from xcg.objective.gate import Evaluator, Valuer, own_copy
from xcg.objective.journal import Journal
from xcg.settings import NO_LIMIT, Call
from xcg_backends.edge import Array
from xcg_backends.scalars import NONE_YET, TRUE

if TYPE_CHECKING:
    from xcg.host.solve import Solve


class Evaluations:
    """What they leave behind from one run of a solve to the next."""

    aux: Mapping[int, Any] = MappingProxyType({})  # by the serial number of its point
    origin: Array = None  # where differences began, which sets the scale of their steps
    journal: Journal | None = None

    def of(
        self, solve: "Solve", call: Call, objective: Evaluator, is_last: bool
    ) -> Callable[[], tuple[float, ...]]:
        """A function that gives the sweeps f and g at the trial, and returns the pass's numbers."""
        sweeps = solve.sweeps
        differencer = self._differencer(solve, call, objective, is_last)

        def evaluate() -> tuple[float, ...]:
            numbers: tuple[float, ...] = ()
            if differencer is None:
                value, gradient, aux = objective.evaluate(sweeps.trial_point)
            else:
                request = self._request(solve)
                value, gradient, aux, effort = differencer.evaluate(sweeps.trial_point, request)
                numbers = effort.calls, effort.doubt
            if call.functions.has_aux:
                iterate, best, trial = map(int, solve.engine.call(Routine.serials, ()))
                kept = {k: self.aux[k] for k in (iterate, best) if k in self.aux}
                self.aux = kept | {trial: own_copy(aux)}
            sweeps.receive(value, gradient)
            return numbers

        return evaluate

    def _differencer(
        self, solve: "Solve", call: Call, objective: Valuer, is_last: bool
    ) -> Differencer | None:
        if call.differences is None:
            return None
        edge, settings = solve.edge, solve.settings
        if self.origin is None:
            self.origin = solve.sweeps.point(at_best=False)[0]
        if not is_last:
            self.journal = self.journal or Journal(edge.as_scalar)
            self.journal.open(objective, call.maxfev)
            objective = self.journal
        steps, box = checked_steps(call.difference_step, edge), solve.sweeps.box
        limit = np.float64(math.inf if settings.max_step is None else settings.max_step)
        given = self.origin, box, steps, settings.norm, limit
        return Differencer(call.differences, HostCoordinates(edge), objective, *given)

    def _request(self, solve: "Solve") -> Request:
        """A solve that may go on breaks a gradient off, where the last run makes do with less."""
        careful, tolerance, budget = solve.engine.call(Routine.request, ())
        if self.journal is not None:
            is_start = (
                solve.engine.call(Routine.serials, ())[-1] == 1
            )  # a result needs one gradient
            budget = self.journal.calls_left + len(self.journal.values) if is_start else NO_LIMIT
        return Request(TRUE & bool(careful), np.float64(tolerance), NONE_YET + int(budget))
