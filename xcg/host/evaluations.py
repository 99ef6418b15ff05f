"""From the user's objective to the sweeps: f, the gradient or its differences, and aux."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from xcg.host.engine import Routine
from xcg.host.solve import Solve
from xcg.iteration.state import NO_LIMIT
from xcg.objective.coordinates import HostCoordinates
from xcg.objective.differences import Differencer, Request, checked_steps, ranges_of
from xcg.objective.gate import Evaluator, own_copy
from xcg.objective.journal import Journal, Journalled
from xcg.settings import Call
from xcg_backends.scalars import FALSE, NONE_YET, ZERO
from xcg_backends.scalars.records import builder, named_leaves

REQUEST_OF = builder(Request(FALSE, ZERO, NONE_YET))


def evaluator(
    solve: Solve, call: Call, objective: Evaluator, is_last: bool
) -> Callable[[], tuple[float, ...]]:
    """A function that gives the sweeps f and g at the trial, and returns the pass's numbers."""
    differenced = call.differences and _by_differences(solve, call, objective, is_last)

    def evaluate() -> tuple[float, ...]:
        engine, effort = solve.now.engine, ()
        if differenced:
            value, gradient, aux, effort = differenced()
        else:
            value, gradient, aux = objective.evaluate(engine.sweeps.trial_point)
        if call.functions.has_aux:
            wanted = engine.count("iterate.serial"), engine.count("best.serial")
            kept = {k: old for k, old in (solve.now.aux or {}).items() if k in wanted}
            solve.commit(aux=kept | {solve.serial: own_copy(aux)})
        engine.sweeps.receive(value, gradient)
        return effort

    return evaluate


def _by_differences(
    solve: Solve, call: Call, objective: Evaluator, is_last: bool
) -> Callable[[], tuple[Any, ...]]:
    """A solve that may go on breaks a gradient off, where the last run makes do with less."""
    assert call.differences is not None
    settings, edge, box, *_ = solve.setup
    if solve.now.origin is None:
        solve.commit(origin=solve.now.engine.sweeps.point(at_best=False)[0])
    journalled = None if is_last else Journalled(objective, edge.as_scalar, call.budget.maxfev)
    limit = np.float64(math.inf if settings.max_step is None else settings.max_step)
    space = HostCoordinates(edge)
    ranges = ranges_of(space, solve.now.origin, box, checked_steps(call.difference_step, edge))
    differencer = Differencer(
        call.differences, space, journalled or objective, settings.norm, limit
    )

    def evaluate() -> tuple[Any, ...]:
        engine = solve.now.engine
        request = REQUEST_OF(iter(engine.call(Routine.request, ())))
        if journalled is not None:
            solve.commit(journal=(journal := solve.journal or Journal(solve.serial, [])))
            journalled.open(journal)
            is_start = journal.serial == 1  # a result needs one gradient
            request.budget = journalled.calls_left + len(journal.values) if is_start else NO_LIMIT
        *answer, effort = differencer.evaluate(engine.sweeps.trial_point, ranges, request)
        return *answer, tuple(named_leaves(effort).values())

    return evaluate
