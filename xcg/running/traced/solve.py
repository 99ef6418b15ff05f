"""A solve whose loop is traced: from the staged objective to the result and its derivatives."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from xcg.algorithm.directions.auto import Schedule
from xcg.algorithm.directions.by_rule import ByRule
from xcg.algorithm.directions.products import Products
from xcg.algorithm.iteration.reports import HISTORY_COLUMNS, Termination
from xcg.algorithm.objective.differences import checked_steps
from xcg.algorithm.objective.preconditioner import operator_of
from xcg.algorithm.objective.staged import StagedCall, stage_call
from xcg.algorithm.status import Status
from xcg.call.callback import Observer
from xcg.call.options import SOLVE_NUMBERS
from xcg.call.result import Result, attach_result, history_of, result_of
from xcg.call.settings import NO_CLOCK, Call, Settings
from xcg.running.traced.program import Inputs, Outcome, Program
from xcg.running.traced.runner import runner
from xcg_backends.arrays import Array, Box
from xcg_backends.arrays.bounds import checked_bounds
from xcg_backends.arrays.layout import Start, is_traced
from xcg_backends.jax.adapter import JaxAdapter, is_sharded
from xcg_backends.jax.host_calls import Pauses, Subscription, keep_running
from xcg_backends.jax.implicit import Minimum, is_reverse_only
from xcg_backends.jax.staging import (
    TRACING_ERRORS,
    Staged,
    is_batched,
    is_ref,
    is_under_jit,
    stage,
    standard_promotion,
    without_hidden_data,
)
from xcg_backends.jax.sweeps import VectorLayout
from xcg_backends.scalars.records import replace

FLAT_UP_TO = 1_000_000  # unknowns; joining a tree's arrays costs a copy, but saves compiling each
MAX_HISTORY = 1_000_000  # iterations that a compiled solve sets room aside for
NOT_STAGED: tuple[Any, list[Any]] = None, []  # no function, and nothing captured


def solve(settings: Settings, call: Call, start: Start, bounds: Any) -> Result:
    layout, parts, size = start.layout, start.parts, start.layout.size
    sharded = any(map(is_sharded, parts))
    # Memory that might grow would have to be compiled for, and set aside, in every solve.
    grows = not (is_under_jit() or start.is_traced or is_traced(call.args))
    schedule = settings.schedule(size, sharded, grows)
    is_small_tree = len(parts) > 1 and size <= FLAT_UP_TO and not sharded
    needs_vector = schedule.needs_matrix and layout.part_shapes != [(size,)]
    adapter = JaxAdapter(layout, flat=is_small_tree or needs_vector)
    x0 = adapter.from_parts(parts)
    with standard_promotion():
        box = adapter.pack_bounds(checked_bounds(bounds, layout))
        steps = checked_steps(call.difference_step, adapter)

    objective = stage_call(adapter, call.functions, call.args, x0)
    # What is kept for the next call holds none of the user's code or data.
    evaluate, for_evaluate = objective.reusable()
    metric = precondition = NOT_STAGED
    if settings.precondition is not None:
        metric = stage(operator_of(adapter, settings.precondition), x0)
        precondition = without_hidden_data(*metric)
    rule, for_rule = _staged_rule(settings.method.directions)

    part_sizes, tolerances = tuple(part.size for part in parts), dict[str, Any]()

    def program_for(schedule: Schedule) -> Program:
        config = settings.config(schedule.first, layout, box is not None, call.kind)
        config = config._replace(axes=0) if sharded else config  # the axes need x in one place
        parameters = settings.parameters(schedule, size, call.differences)
        tolerances.update({k: v for k, v in parameters._asdict().items() if k in SOLVE_NUMBERS})
        return Program(
            evaluate=evaluate,
            precondition=precondition[0],
            rule=rule,
            config=config._replace(tracks_evaluation_ids=call.functions.has_aux),
            parameters=parameters._replace(**dict.fromkeys(tolerances, math.inf)),  # type: ignore[arg-type]
            later=None if schedule.later is None else program_for(Schedule(schedule.later)),
            differences=call.differences,
            form=VectorLayout(
                layout.precision, tuple(layout.complex), part_sizes, sharded, settings.norm
            ),
            history_rows=_history_rows(call.budget.maxiter) if call.history else 0,
            has_callback=call.callback is not None,
            batched=is_batched((x0, objective.captured, box)),
        )

    program = program_for(schedule)
    budget = replace(call.budget, f_target=_rounded_down(call.budget.f_target))
    captured = for_evaluate, precondition[1], for_rule
    inputs = Inputs(x0, *captured, box, steps, tolerances, budget, ticket=None)
    if call.deadline is not None and not _can_pause(inputs):
        raise ValueError(NO_CLOCK)
    outcome = _run(program, inputs, call, adapter)
    if is_traced((objective.captured, metric[1], box)):
        outcome = _differentiable(outcome, objective, metric, box, adapter)
    return _result(outcome, adapter)


def _can_pause(inputs: Inputs) -> bool:
    """Whether Python may stop the solve between two of its pieces."""
    return not (is_traced(inputs) or is_under_jit()) and jax.process_count() == 1


def _rounded_down(f_target: Any) -> Any:
    """To JAX's precision, so that an f which reaches it has reached the user's target."""
    if is_traced(f_target):
        return f_target
    with np.errstate(over="ignore"):
        near = np.asarray(f_target, jnp.result_type(float))
    return np.nextafter(near, np.asarray(-np.inf, near.dtype)) if float(near) > f_target else near


def _history_rows(maxiter: Any) -> int:
    if is_traced(maxiter):
        raise TypeError("history=True sets aside maxiter rows, so maxiter cannot be traced")
    return min(int(maxiter), MAX_HISTORY) + 1


def _staged_rule(directions: object) -> tuple[Staged | None, list[Any]]:
    """A rule may read data too, so it is traced on every call like the objective."""
    if not isinstance(directions, ByRule):
        return NOT_STAGED
    scalar: Any = jax.ShapeDtypeStruct((), jnp.result_type(float))
    try:
        with standard_promotion():
            return without_hidden_data(*stage(directions.function(), Products(*[scalar] * 12)))
    except TRACING_ERRORS as error:
        error.add_note(
            "xcg: here JAX traces the rule. Write xcg.where, xcg.maximum and xcg.minimum for if, "
            "max and min, `** 0.5` for math.sqrt, and jax.numpy's functions for NumPy's."
        )
        raise


def _run(program: Program, inputs: Inputs, call: Call, adapter: JaxAdapter) -> Outcome:
    def keep_result(error: BaseException, outcome: Callable[[], Outcome]) -> None:
        attach_result(error, lambda: found if (found := _result(outcome(), adapter)).njev else None)

    if is_traced(inputs):
        inputs = jax.tree.map(lambda a: a if is_ref(a) else jax.lax.stop_gradient(a), inputs)
    if call.callback is None and not call.progress:
        return runner(program)(inputs, call.deadline, keep_result)
    observer = Observer(call.callback, call.progress, adapter)
    needs_pauses = call.callback is not None and _can_pause(inputs)
    pauses = Pauses(observer, inputs.x0) if needs_pauses else None
    subscription = Subscription(pauses or observer)
    inputs.ticket = subscription.ticket()
    try:
        outcome = runner(program)(inputs, call.deadline, keep_result, pauses)
        if subscription.is_awaited and not is_traced(outcome.receipt):
            outcome.receipt.block_until_ready()
        else:
            keep_running(outcome.termination.nit)
    finally:
        observer.close()
    if subscription.error is not None:
        if not is_traced(outcome):
            keep_result(subscription.error, lambda: outcome)
        raise subscription.error
    return outcome


def _differentiable(
    outcome: Outcome,
    objective: StagedCall,
    metric: tuple[Any, list[Any]],
    box: Box | None,
    adapter: JaxAdapter,
) -> Outcome:
    def evaluate(x: Array, parameters: Any) -> tuple[Array, Array, Any]:
        at = functools.partial(objective.staged, parameters[0])
        f, gradient, aux = at(x)
        return f, jax.grad(lambda x: at(x)[0])(x) if gradient is None else gradient, aux

    precondition = metric[0] and (lambda v, given: metric[0](given[1], v))
    found = outcome.x, outcome.termination.f, outcome.gradient, outcome.aux
    converged = outcome.termination.status == Status.CONVERGED.value
    tolerance = jnp.where(converged, outcome.termination.tolerance, -1)
    parameters = objective.captured, metric[1]
    by_vjp = is_reverse_only(evaluate, objective.staged.jaxpr, outcome.x, parameters)
    minimum = Minimum(evaluate, precondition, adapter.precision.eps, by_vjp)
    x, f, gradient, aux = minimum.differentiable(found, tolerance, parameters, box)
    termination = outcome.termination._replace(f=f)
    return replace(outcome, x=x, gradient=gradient, aux=aux, termination=termination)


def _result(outcome: Outcome, adapter: JaxAdapter) -> Result:
    """Once they are known, the counts are Python's integers and the history is cut to length."""
    termination, rows = outcome.termination, outcome.history
    gradient = adapter.unpack(outcome.gradient, is_gradient=True)
    point = adapter.unpack(outcome.x), termination.f, gradient
    if not is_traced(termination.status):
        termination = Termination._make(map(float, jax.device_get(termination._replace(f=0.0))))
        history = None if rows is None else history_of(np.asarray(rows)[: int(termination.nit) + 1])
        return result_of(*point, termination, history, outcome.aux)
    if rows is not None and not jax.config.jax_debug_nans:  # type: ignore[attr-defined]
        rows = jnp.where(jnp.arange(len(rows))[:, None] <= termination.nit, rows, jnp.nan)
    history = None if rows is None else dict(zip(HISTORY_COLUMNS, rows.T, strict=True))
    as_float = functools.partial(jnp.asarray, dtype=float)
    return result_of(
        *point, termination, history, outcome.aux, as_count=lambda n: n, as_float=as_float
    )
