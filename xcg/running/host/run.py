"""One run of a solve on the host: the loop that evaluates the objective and runs the passes."""

import functools
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from xcg.algorithm.iteration.budget import NO_LIMIT
from xcg.algorithm.objective.coordinates import HostCoordinates
from xcg.algorithm.objective.differences import (
    DifferenceEstimator,
    DifferenceRequest,
    checked_steps,
    ranges_of,
)
from xcg.algorithm.objective.user_functions import Evaluator, Objective, own_copy
from xcg.algorithm.objective.value_cache import CachedObjective, OutOfBudget, ValueCache
from xcg.algorithm.status import Status
from xcg.call.callback import Observer
from xcg.call.result import Result, attach_result
from xcg.call.settings import Call
from xcg.running.host import learning
from xcg.running.host.engine import PASS, RESTART, STOP, Routine, quiet_context
from xcg.running.host.solve import Solve
from xcg.running.host.tape_engine import TapeEngine
from xcg_backends.scalars import FALSE, ZERO, ZERO_COUNT
from xcg_backends.scalars.records import builder, named_leaves, replace

REQUEST_OF = builder(DifferenceRequest(FALSE, ZERO, ZERO_COUNT))


def run(solve: Solve, call: Call, objective: Evaluator | None, is_last: bool) -> Result:
    """Go on from `Solve.advance` until the solve ends, or the call's budget does.

    An exception gains a `result`.
    """
    adapter = solve.setup.adapter
    with adapter.on_device():
        try:
            if not is_last or call.history:
                solve.reconfigure(call.kind)
                history = (solve.current.history or {}) if call.history else None
                solve.commit(history=history, reason=Status.RUNNING, asked=None)
            caches_values = call.differences is not None and not is_last
            budget = replace(call.budget, maxfev=NO_LIMIT) if caches_values else call.budget
            solve.extend_budget(budget)
            objective = objective or Objective(adapter, call.functions, call.args)
            if solve.current.engine.is_atomic and not call.needs_python:
                _run_in_core(solve, call, objective, is_last)
            else:
                observer = Observer(call.callback, call.progress, adapter)
                try:
                    reason = quiet_context().run(
                        _run_in_python, solve, call, objective, observer, is_last
                    )
                    solve.commit(reason=reason)
                finally:
                    observer.close()
            return solve.result(is_last)
        except BaseException as error:
            solve.commit(reason=Status.INTERRUPTED)
            attach_result(error, lambda: solve.result(is_last) if solve.evaluation_id > 1 else None)
            raise
        finally:
            solve.current.engine.sweeps.release()


def _run_in_core(solve: Solve, call: Call, objective: Evaluator, is_last: bool) -> None:
    """The C++ loop returns for a switch, a deadline, or a restart that Python must see first."""
    adapter, keeps_curvature = solve.setup.adapter, solve.setup.settings.keeps_curvature
    deadline = math.inf if call.deadline is None else call.deadline
    while True:
        engine = solve.current.engine
        last_stage = PASS if keeps_curvature or solve.learned else RESTART
        assert isinstance(engine, TapeEngine) and engine.core is not None
        if _is_late(solve, call):
            if solve.advance() == PASS:
                solve.commit(reason=Status.MAX_TIME)
            return
        if learning.may_move_held(solve.current.learner):  # Python must see this trial's gradient
            if solve.advance() == STOP:
                return
            if quiet_context().run(_evaluator(solve, call, objective, is_last)) is not None:
                solve.run_stage(Routine.one_pass)
            continue
        given = engine.core, engine.callees, last_stage, time.monotonic, deadline
        if adapter.direct_shape is not None and type(objective) is Objective:
            fun, jac, _ = objective.functions
            fun, jac = adapter.guarded(fun), adapter.guarded(jac) if callable(jac) else None
            args, check = objective.args, objective.checked
            engine.machine.run_directly(*given, fun, jac, args, check, adapter.direct_shape)
        else:
            evaluate = _evaluator(solve, call, objective, is_last)
            quiet_context().run(functools.partial(engine.machine.run, *given, evaluate))
        if engine.machine.stage == STOP:
            return
        del engine, given  # so that a switch frees their vectors
        if solve.advance() == STOP:
            return


def _is_late(solve: Solve, call: Call) -> bool:
    """The start is always evaluated."""
    deadline = call.deadline
    return deadline is not None and time.monotonic() >= deadline and solve.evaluation_id > 1


def _run_in_python(
    solve: Solve, call: Call, objective: Evaluator, observer: Observer, is_last: bool
) -> Status:
    evaluate = _evaluator(solve, call, objective, is_last)
    while solve.advance() == PASS:
        if _is_late(solve, call):
            return Status.MAX_TIME
        try:
            difference_report = evaluate()
        except OutOfBudget:
            return Status.MAXFEV
        if difference_report is None:
            continue
        solve.run_stage(Routine.one_pass, difference_report)
        if (call.callback is not None or call.progress) and _observe(solve, call, observer):
            return Status.CALLBACK
    return Status.RUNNING


def _observe(solve: Solve, call: Call, observer: Observer) -> bool:
    """Tell the observer of a step, if there was one. Returns whether to stop."""
    engine, by_id = solve.current.engine, solve.current.aux
    if not (report := engine.report).stepped:
        return False
    if call.callback is None:
        return observer(report, None, None, None)
    x, gradient = engine.sweeps.point(at_best=False)
    del engine  # so that a switch frees its vectors
    solve.advance()  # so that the callback can ask the solver whether it is done
    aux = own_copy(by_id[max(by_id)]) if by_id and call.functions.has_aux else None
    return observer(report, x, gradient, aux)


def _evaluator(
    solve: Solve, call: Call, objective: Evaluator, is_last: bool
) -> Callable[[], tuple[float, ...] | None]:
    """Returns a function that evaluates the trial and gives f and g to the sweeps.

    That function returns the arguments of the pass, or None if none is due.
    """
    differenced = call.differences and _by_differences(solve, call, objective, is_last)

    def evaluate() -> tuple[float, ...] | None:
        engine, difference_report, calls = solve.current.engine, (), 1
        if differenced:
            value, gradient, aux, report = differenced()
            difference_report, calls = tuple(named_leaves(report).values()), report.calls
        else:
            value, gradient, aux = objective.evaluate(engine.sweeps.trial_point)
        if call.functions.has_aux:
            wanted = engine.count("iterate.evaluation_id"), engine.count("best.evaluation_id")
            by_id = {k: old for k, old in (solve.current.aux or {}).items() if k in wanted}
            solve.commit(aux=by_id | {solve.evaluation_id: own_copy(aux)})
        return difference_report if solve.receive(value, gradient, calls) else None

    return evaluate


def _by_differences(
    solve: Solve, call: Call, objective: Evaluator, is_last: bool
) -> Callable[[], tuple[Any, ...]]:
    """Evaluates by finite differences.

    When `maxfev` runs out, a solve that can be resumed stops in the middle of a gradient, and
    caches the values so far. The last run settles for a less accurate gradient instead.
    """
    assert call.differences is not None
    settings, adapter, box, *_ = solve.setup
    if solve.current.origin is None:
        solve.commit(origin=solve.current.engine.sweeps.point(at_best=False)[0])
    cached = None if is_last else CachedObjective(objective, adapter.as_scalar, call.budget.maxfev)
    limit = np.float64(math.inf if settings.max_step is None else settings.max_step)
    space, steps = HostCoordinates(adapter), checked_steps(call.difference_step, adapter)
    ranges = ranges_of(space, solve.current.origin, box, steps)
    values = cached or objective
    estimator = DifferenceEstimator(call.differences, space, values, settings.norm, limit)

    def evaluate() -> tuple[Any, ...]:
        engine = solve.current.engine
        request = REQUEST_OF(iter(engine.call(Routine.request, ())))
        if cached is not None:
            cache = solve.value_cache or ValueCache(solve.evaluation_id, [])
            solve.commit(value_cache=cache)
            cached.open(cache)
            is_start = cache.evaluation_id == 1  # a result needs one gradient
            request.budget = cached.calls_left + len(cache.values) if is_start else NO_LIMIT
        return estimator.evaluate(engine.sweeps.trial_point, ranges, request)

    return evaluate
