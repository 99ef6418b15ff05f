"""One run of a solve on the host: the loop that hands it evaluations."""

import functools
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from xcg.algorithm.iteration.state import NO_LIMIT
from xcg.algorithm.objective.coordinates import HostCoordinates
from xcg.algorithm.objective.differences import Differencer, Request, checked_steps, ranges_of
from xcg.algorithm.objective.user_functions import Evaluator, Objective, own_copy
from xcg.algorithm.objective.value_cache import Journal, Journalled, OutOfBudget
from xcg.algorithm.status import Status
from xcg.call.callback import Observer
from xcg.call.result import Result, attach_result
from xcg.call.settings import Call
from xcg.running.host.engine import PASS, RESTART, STOP, Routine, quiet_context
from xcg.running.host.solve import Solve
from xcg.running.host.tape_engine import Replayed
from xcg_backends.scalars import FALSE, NONE_YET, ZERO
from xcg_backends.scalars.records import builder, named_leaves, replace

RUNNING, ONE_PASS = Status.RUNNING, Routine.one_pass  # an enum is slow to read
REQUEST_OF = builder(Request(FALSE, ZERO, NONE_YET))


def run(solve: Solve, call: Call, objective: Evaluator | None, is_last: bool) -> Result:
    """Go on from `Solve.advance` until the solve ends, or the call's budget does.

    An exception gains a `result`.
    """
    edge = solve.setup.edge
    with edge.on_device():
        try:
            if not is_last or call.history:
                solve.refit(call.kind)
                history = (solve.now.history or {}) if call.history else None
                solve.commit(history=history, reason=RUNNING, asked=None)
            by_journal = call.differences is not None and not is_last
            solve.allow(replace(call.budget, maxfev=NO_LIMIT) if by_journal else call.budget)
            objective = objective or Objective(edge, call.functions, call.args)
            engine = solve.now.engine
            if engine.is_atomic and not call.needs_python:
                _run_in_core(solve, call, objective, is_last)
            else:
                observer = Observer(call.callback, call.progress, edge)
                try:
                    reason = quiet_context().run(_run, solve, call, objective, observer, is_last)
                    solve.commit(reason=reason)
                finally:
                    observer.close()
            return solve.result(is_last)
        except BaseException as error:
            solve.commit(reason=Status.INTERRUPTED)
            attach_result(error, lambda: solve.result(is_last) if solve.serial > 1 else None)
            raise
        finally:
            solve.now.engine.sweeps.release()


def _run_in_core(solve: Solve, call: Call, objective: Evaluator, is_last: bool) -> None:
    """C++ runs the loop. It comes back for a hand-over, a restart to be seen, or the deadline."""
    edge = solve.setup.edge
    last_stage = PASS if solve.setup.settings.keeps_curvature else RESTART
    deadline = math.inf if call.deadline is None else call.deadline
    while True:
        engine = solve.now.engine
        assert isinstance(engine, Replayed) and engine.core is not None
        if call.deadline is not None and time.monotonic() >= deadline and solve.serial > 1:
            if solve.advance() == PASS:
                solve.commit(reason=Status.MAX_TIME)
            return
        given = engine.core, engine.callees, last_stage, time.monotonic, deadline
        if edge.direct_shape is not None and type(objective) is Objective:
            fun, jac, _ = objective.functions
            fun, jac = edge.guarded(fun), edge.guarded(jac) if callable(jac) else None
            args, check = objective.args, objective.checked
            engine.machine.run_directly(*given, fun, jac, args, check, edge.direct_shape)
        else:
            evaluate = evaluator(solve, call, objective, is_last)
            quiet_context().run(functools.partial(engine.machine.run, *given, evaluate))
        if engine.machine.stage == STOP or solve.advance() == STOP:
            return


def _run(
    solve: Solve, call: Call, objective: Evaluator, observer: Observer, is_last: bool
) -> Status:
    evaluate = evaluator(solve, call, objective, is_last)
    while solve.advance() == PASS:
        if call.deadline is not None and time.monotonic() >= call.deadline and solve.serial > 1:
            return Status.MAX_TIME
        try:
            effort = evaluate()
        except OutOfBudget:
            return Status.MAXFEV
        solve.run_stage(ONE_PASS, effort)
        if (call.callback is not None or call.progress) and _report(solve, call, observer):
            return Status.CALLBACK
    return RUNNING


def _report(solve: Solve, call: Call, observer: Observer) -> bool:
    """Tell the observer of a step, if there was one. Returns whether to stop."""
    engine, kept = solve.now.engine, solve.now.aux
    if not (news := engine.news).stepped:
        return False
    if call.callback is None:
        return observer(news, None, None, None)
    x, gradient = engine.sweeps.point(at_best=False)
    solve.advance()  # so that the callback can ask the solver whether it is done
    return observer(
        news, x, gradient, own_copy(kept[max(kept)]) if kept and call.functions.has_aux else None
    )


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
