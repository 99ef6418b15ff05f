"""Runs the loop as one compiled JAX program, and keeps that program for the next call."""

import copy
import functools
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import jax

from xcg.differences import Differences
from xcg.loop import Loop
from xcg.objective import GRADIENT_CHOICES, Evaluator, Functions, Objective
from xcg.observer import Observer
from xcg.result import Result, with_plain_numbers
from xcg.settings import Limits, Settings
from xcg_backends.base import Vector
from xcg_backends.jax.backend import JaxBackend, jax_layout
from xcg_backends.jax.fingerprint import fingerprint
from xcg_backends.jax.host_calls import Subscription, call_host
from xcg_backends.jax.implicit import differentiable
from xcg_backends.jax.staging import TRACING_ERRORS, Arguments, is_traced, stage, ways_to_split
from xcg_backends.scalars import Scalar

KEPT_PROGRAMS = 16
_programs: OrderedDict[Hashable, "Program"] = OrderedDict()


def backend_for(x0: Any) -> JaxBackend:
    return JaxBackend(jax_layout(x0))


class StagedObjective(Evaluator):
    """An `Objective` whose user code has been traced, with the parameters it runs on."""

    def __init__(self, program: "Program", parameters: Any) -> None:
        self.cost = program.cost
        self._evaluate, (self._numbers, self._captured, captured) = program.evaluate, parameters
        self.precondition = program.precondition and functools.partial(
            program.precondition, captured
        )

    def evaluate(self, new_point: Callable[[], Vector]) -> tuple[Scalar, Vector]:
        f, g = self._evaluate(self._captured, new_point(), self._numbers)
        return f, g


class Program:
    """One solve, for every start and every `args` of the same types."""

    def __init__(
        self, backend: JaxBackend, functions: Functions, arguments: Arguments, settings: Settings
    ) -> None:
        def evaluate(point: Vector, numbers: list[Any]) -> tuple[Scalar, Vector]:
            objective = Objective(backend, functions, arguments.with_numbers(numbers))
            if functions.jac is None:
                value, gradient = jax.value_and_grad(objective.value)(point)
            else:
                value, gradient = objective.evaluate(lambda: point)
                value = backend.as_value(value)
            return backend.user_value(value), gradient

        objective = Objective(backend, functions, ())
        self.cost, self.precondition = objective.cost, None
        self.evaluate, captured = stage(evaluate, backend.start, arguments.numbers)
        self.captured: tuple[list[Any], list[Any]] = captured, []
        if objective.precondition is not None:
            self.precondition, by_preconditioner = stage(objective.precondition, backend.start)
            self.captured = captured, by_preconditioner
        self._backend, self._settings = backend.without_start(), settings
        self.run: Callable[..., Result] = jax.jit(self._run)

    def _run(self, start: Vector, parameters: Any, limits: Limits, ticket: Any) -> Result:
        backend = copy.copy(self._backend)
        backend.start, fixed, limits = jax.lax.stop_gradient((start, parameters, limits))
        observer = None if ticket is None else functools.partial(call_host, ticket)
        objective = StagedObjective(self, fixed)
        result = Loop(backend, objective, self._settings, limits, observer).run()

        solution = differentiable(
            lambda point, varied: StagedObjective(self, varied).evaluate(lambda: point),
            backend.precision.eps,
        )
        x, result.fun = solution(backend.pack(result.x, "x"), result.fun, parameters)
        result.x = backend.unpack(x)
        return result


def solve(
    backend: JaxBackend,
    functions: Functions,
    args: tuple[Any, ...],
    settings: Settings,
    limits: Limits,
    observer: Observer | None,
) -> Result | None:
    """The result, or None if the functions cannot be traced and the host must run the loop."""
    try:
        program, arguments = _program_for(backend, functions, args, settings)
    except TRACING_ERRORS as error:
        if functions.jac is not None and not is_traced((backend.start, args)):
            return None
        error.add_note(
            "xcg: JAX cannot trace the objective. Write it in jax.numpy; or, outside jit and "
            f"vmap, {GRADIENT_CHOICES}."
        )
        raise
    parameters = arguments.numbers, *program.captured
    if observer is None:
        result = program.run(backend.start, parameters, limits, None)
    else:
        result = _observed(observer, program.run, backend.start, parameters, limits)
    return result if is_traced(result.status) else with_plain_numbers(result)


def _observed(observer: Observer, run: Callable[..., Result], *inputs: Any) -> Result:
    subscription = Subscription(observer)
    try:
        result = run(*inputs, subscription.ticket)
        # A traced solve runs later, perhaps many times, so its subscription must stay.
        subscription.awaited = not is_traced(result.status)
        if subscription.awaited:
            result.status.block_until_ready()
        return result
    finally:
        if subscription.awaited:
            subscription.close()


def _program_for(
    backend: JaxBackend, functions: Functions, args: tuple[Any, ...], settings: Settings
) -> tuple[Program, Arguments]:
    ways = ways_to_split(args)

    def key(arguments: Arguments) -> Hashable:
        jac = functions.jac
        code = functions.fun, None if isinstance(jac, Differences) else jac, functions.precondition
        scheme = jac if isinstance(jac, Differences) else None
        read = map(fingerprint, (*code, *arguments.fixed))
        return *read, scheme, settings, backend.signature(), arguments.signature()

    for arguments in ways:
        if (known := key(arguments)) in _programs:
            _programs.move_to_end(known)
            return _programs[known], arguments
    for arguments in ways:
        try:
            program = Program(backend, functions, arguments, settings)
            break
        except Exception:  # JAX refuses a traced value in many ways
            if arguments is ways[-1]:
                raise
    if not is_traced(program.captured):
        _programs[key(arguments)] = program  # taken again, as tracing may have touched a counter
        if len(_programs) > KEPT_PROGRAMS:
            _programs.popitem(last=False)
    return program, arguments
