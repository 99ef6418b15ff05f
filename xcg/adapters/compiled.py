"""The entry for JAX arrays: traces the user's functions, and runs the program that they imply."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp

from xcg.adapters.program import Inputs, Program, runner
from xcg.directions import classical
from xcg.directions.auto import Schedule
from xcg.directions.by_rule import ByRule
from xcg.directions.products import Products
from xcg.iteration.outcome import Outcome
from xcg.objective.differences import checked_steps
from xcg.objective.gate import GRADIENT_CHOICES, Functions, Objective
from xcg.observer import Observer
from xcg.result import Result, result_of, with_plain_numbers
from xcg.settings import Call
from xcg.status import Status
from xcg_backends.edge.layout import Layout, is_traced
from xcg_backends.jax.edge import JaxEdge, is_sharded
from xcg_backends.jax.host_calls import Subscription, keep_running
from xcg_backends.jax.implicit import Minimum
from xcg_backends.jax.staging import (
    TRACING_ERRORS,
    Arguments,
    Staged,
    is_batched,
    stage,
    ways_to_split,
    without_hidden_data,
)
from xcg_backends.sweeps import Array

FLAT_UP_TO = 1_000_000  # unknowns; joining a tree's arrays costs a copy, but saves compiling each


def solve(call: Call, layout: Layout) -> Result | None:
    """The result, or None if the functions cannot be traced and the host must run the loop."""
    sharded = any(map(is_sharded, layout.start))
    settings, limits = call.options_for(layout, sharded)
    is_vector = layout.part_shapes == [(layout.size,)]
    is_small_tree = len(layout.start) > 1 and layout.size <= FLAT_UP_TO and not sharded
    edge = JaxEdge(layout, flat=is_small_tree or (settings.schedule.needs_matrix and not is_vector))
    x0, functions = edge.from_parts(layout.start), call.functions
    observer = Observer(call.callback, call.progress, edge.unpack)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        box = edge.pack_bounds(call.checked_box(layout))
        steps = checked_steps(call.difference_step, edge)
    try:
        evaluate, captured, numbers = _staged_objective(edge, functions, call.args, x0)
        precondition, by_preconditioner = None, list[Any]()
        if functions.precondition is not None:
            precondition, by_preconditioner = stage(Objective(edge, functions, ()).precondition, x0)
    except TRACING_ERRORS as error:
        if functions.jac is not None and not is_traced((x0, call.args, box)):
            return None
        error.add_note(
            "xcg: JAX cannot trace the objective. Write it in jax.numpy; or, outside jit and "
            f"vmap, {GRADIENT_CHOICES}."
        )
        raise

    # What is kept for the next call holds none of the user's code or data.
    kept_evaluate, for_evaluate = without_hidden_data(evaluate, captured)
    kept_precondition, for_precondition = (
        (None, []) if precondition is None else without_hidden_data(precondition, by_preconditioner)
    )
    rule, for_rule = None, list[Any]()
    if isinstance(directions := settings.schedule.first, ByRule):
        rule, for_rule = _staged_rule(directions)
        settings = dataclasses.replace(
            settings, schedule=Schedule(ByRule(classical.fr))
        )  # any rule
    program = Program(
        kept_evaluate,
        kept_precondition,
        rule,
        settings,
        layout.precision,
        tuple(layout.complex),
        tuple(part.size for part in layout.start),
        sharded,
        is_batched((x0, numbers, captured, box)),
    )
    inputs = Inputs(x0, numbers, for_evaluate, for_precondition, for_rule, box, steps, limits, None)
    outcome = _run(program, inputs, observer)

    parameters = captured, numbers, by_preconditioner
    if is_traced((parameters, box)):
        outcome = _differentiable(outcome, evaluate, precondition, parameters, box, edge)
    result = result_of(outcome, edge)
    return result if is_traced(result.status) else with_plain_numbers(result)


def _staged_objective(
    edge: JaxEdge, functions: Functions, args: tuple[Any, ...], x0: Array
) -> tuple[Staged, list[Any], list[Any]]:
    """From (x, the numbers in args) to f, the gradient (None with differences) and aux."""

    def evaluate(arguments: Arguments, point: Array, numbers: list[Any]) -> Any:
        objective = Objective(edge, functions, arguments.with_numbers(numbers))

        def value(point: Array) -> tuple[Array, Any]:
            f, aux = objective.value(point)
            return _floating(f), aux

        if functions.jac is None:
            (f, aux), gradient = jax.value_and_grad(value, has_aux=True)(point)
        elif isinstance(functions.jac, str):
            (f, aux), gradient = value(point), None
        else:
            f, gradient, aux = objective.evaluate(lambda: point)
        return _floating(f), gradient, _numbers_only(aux)

    *hopeful, last = ways_to_split(args)
    for way in hopeful:
        try:
            return *stage(functools.partial(evaluate, way), x0, way.numbers), way.numbers
        except Exception:  # JAX refuses a traced value in many ways
            continue
    return *stage(functools.partial(evaluate, last), x0, last.numbers), last.numbers


def _floating(value: Array) -> Array:
    array = jnp.reshape(value, ())
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def _numbers_only(aux: Any) -> Any:
    for leaf in jax.tree.leaves(aux):
        if not (hasattr(leaf, "dtype") or isinstance(leaf, int | float | complex)):
            raise TypeError(
                f"under JAX, aux must be a pytree of arrays and numbers, but it holds {leaf!r:.60}"
            )
    return aux


def _staged_rule(directions: ByRule) -> tuple[Staged, list[Any]]:
    """A rule may read data too, so it is traced on every call like the objective."""
    scalar: Any = jax.ShapeDtypeStruct((), jnp.result_type(float))
    with jax.numpy_dtype_promotion("standard"):
        return without_hidden_data(*stage(directions.coefficients, Products(*[scalar] * 12)))


def _run(program: Program, inputs: Inputs, observer: Observer) -> Outcome:
    if is_traced(inputs):
        inputs = jax.lax.stop_gradient(inputs)
    if not observer.is_active:
        return runner(program)(inputs)[0]
    subscription = Subscription(observer)
    inputs.ticket = subscription.ticket()
    try:
        outcome, receipt = runner(program)(inputs)
        if subscription.is_awaited and not is_traced(receipt):
            receipt.block_until_ready()
        else:
            keep_running(outcome.counts.nit)
    finally:
        observer.close()
    if subscription.error is not None:
        raise subscription.error
    return outcome


def _differentiable(
    outcome: Outcome,
    staged: Staged,
    precondition: Staged | None,
    parameters: Any,
    box: Any,
    edge: JaxEdge,
) -> Outcome:
    def evaluate(x: Array, parameters: Any) -> tuple[Array, Array, Any]:
        def at(x: Array) -> Any:
            return staged(parameters[0], x, parameters[1])

        f, gradient, aux = at(x)
        return f, jax.grad(lambda x: at(x)[0])(x) if gradient is None else gradient, aux

    times_m = None if precondition is None else lambda v, given: precondition(given[2], v)
    found = outcome.x, outcome.f, outcome.gradient, outcome.aux
    converged = outcome.status == Status.CONVERGED.value
    minimum = Minimum(evaluate, times_m, edge.precision.eps)
    x, f, gradient, aux = minimum.differentiable(found, converged, parameters, box)
    return dataclasses.replace(outcome, x=x, f=f, gradient=gradient, aux=aux)
