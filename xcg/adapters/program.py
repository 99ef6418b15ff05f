"""One solve as a compiled JAX program. It is keyed on jaxprs, and all data is among its inputs."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from xcg.directions.auto import Schedule
from xcg.directions.by_rule import ByRule
from xcg.iteration.loop import Loop
from xcg.iteration.outcome import News, Outcome
from xcg.iteration.state import RUNNING, Carry
from xcg.objective.differences import GivenSteps
from xcg.objective.gate import Evaluator
from xcg.settings import Limits, Settings
from xcg_backends.edge.layout import is_traced
from xcg_backends.jax.backend import JaxBackend
from xcg_backends.jax.host_calls import call_host
from xcg_backends.jax.staging import Staged
from xcg_backends.scalars import Flag
from xcg_backends.scalars.precision import Precision
from xcg_backends.scalars.records import record
from xcg_backends.sweeps import Array, Box, Vector

KEPT_PROGRAMS = 16
MOST_BATCHED_ENTRIES = 2**24  # of the matrices that a batch may set aside for later

Answer = tuple[Outcome, Any]  # with something to wait on that vmap does not batch


@record
class Inputs:
    x0: Array
    numbers: list[Any]  # from args
    for_evaluate: list[Any]  # what each staged function captured
    for_precondition: list[Any]
    for_rule: list[Any]
    box: Box | None
    steps: GivenSteps
    limits: Limits
    ticket: Any  # of the callback's subscription


@dataclass(frozen=True)
class Program:
    evaluate: Staged
    precondition: Staged | None
    rule: Staged | None  # stands for the rule in `settings`
    settings: Settings
    precision: Precision
    complex_leaves: tuple[bool, ...]
    part_sizes: tuple[int, ...]
    sharded: bool
    batched: bool

    def run(self, inputs: Inputs) -> Answer:
        with self._loop(inputs) as loop:
            return self._answer(loop.run(self._blanks()[1]), inputs)

    def run_first(self, inputs: Inputs) -> tuple[Answer, Carry]:
        with self._loop(inputs) as loop:
            carry = loop.run_first(self._blanks()[1])
            return self._answer(loop.reporter.outcome(carry), inputs), carry

    def run_later(self, inputs: Inputs, carry: Carry) -> Answer:
        with self._loop(inputs) as loop:
            return self._answer(loop.run_later(carry), inputs)

    @contextlib.contextmanager
    def _loop(self, inputs: Inputs) -> Iterator[Loop]:
        settings, objective = self.settings, StagedObjective(self, inputs)
        if self.rule is not None:
            rule = ByRule(functools.partial(self.rule, inputs.for_rule))
            settings = dataclasses.replace(settings, schedule=Schedule(rule))
        listener = None if inputs.ticket is None else functools.partial(_tell, inputs.ticket)

        # The user's promotion settings have had their say on the user's code.
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            backend = JaxBackend(
                inputs.x0,
                inputs.box,
                self.precision,
                self.complex_leaves,
                self.part_sizes,
                self.sharded,
                self.batched,
            )
            limits = _typed(inputs.limits)
            yield Loop(backend, objective, settings, limits, listener, inputs.x0, inputs.steps)

    def _blanks(self) -> tuple[Array, Any]:
        """Zeros like f and aux."""
        f, _, aux = self.evaluate.output.unflatten([v.aval for v in self.evaluate.jaxpr.outvars])
        return jnp.zeros_like(f), jax.tree.map(jnp.zeros_like, aux)

    def _answer(self, outcome: Outcome, inputs: Inputs) -> Answer:
        outcome.f = jnp.asarray(outcome.f, self._blanks()[0].dtype)  # type: ignore[assignment]
        return outcome, None if inputs.ticket is None else inputs.ticket + 1


class StagedObjective(Evaluator):
    def __init__(self, program: Program, inputs: Inputs) -> None:
        self._program, self._inputs = program, inputs
        self.preconditioned = program.precondition is not None

    def value(self, point: Vector) -> tuple[Array, Any]:
        f, _, aux = self.evaluate(lambda: point)
        return f, aux

    def evaluate(self, new_point: Callable[[], Vector]) -> tuple[Array, Vector, Any]:
        inputs = self._inputs
        f, gradient, aux = self._program.evaluate(inputs.for_evaluate, new_point(), inputs.numbers)
        return f, gradient, aux

    def precondition(self, gradient: Vector) -> Array:
        assert self._program.precondition is not None
        return self._program.precondition(self._inputs.for_precondition, gradient)


@functools.lru_cache(maxsize=KEPT_PROGRAMS)
def runner(program: Program) -> Callable[[Inputs], Answer]:
    schedule = program.settings.schedule
    if schedule.later is None:
        return jax.jit(program.run)
    run = jax.custom_batching.custom_vmap(program.run)

    @run.def_vmap
    def run_batch(members: int, are_batched: Any, inputs: Inputs) -> Any:
        """A large batch keeps to pairs: each member would hold a matrix, needed or not."""
        chosen = program
        if members * inputs.x0[0].shape[-1] ** 2 > MOST_BATCHED_ENTRIES:
            settings = dataclasses.replace(program.settings, schedule=Schedule(schedule.first))
            chosen = dataclasses.replace(program, settings=settings)
        axes = jax.tree.map(lambda flag: 0 if flag else None, are_batched[0])
        outcome, receipt = jax.vmap(chosen.run, (axes,), (0, None), axis_size=members)(inputs)
        flags = jax.tree.map(lambda _: True, outcome), None if receipt is None else False
        return (outcome, receipt), flags

    whole, first, later = jax.jit(run), jax.jit(program.run_first), jax.jit(program.run_later)

    def run_in_parts(inputs: Inputs) -> Answer:
        """Where the status can be read, a short solve never compiles or allocates the matrices."""
        if is_traced((inputs, jax.lax.neg(1.0))):  # under jit, even a constant's result is traced
            answer: Answer = whole(inputs)
            return answer
        answer, carry = first(inputs)
        if int(answer[0].status) == RUNNING:
            answer = later(inputs, carry)
        return answer

    return run_in_parts


def _tell(ticket: Any, is_news: Flag, news: Callable[[], News]) -> Flag:
    stop: Flag = jax.lax.cond(is_news, lambda: call_host(ticket, is_news, news()), lambda: False)
    return stop


def _typed(limits: Limits) -> Limits:
    kinds = Limits(float, float, int, int, None if limits.max_step is None else float)  # type: ignore[arg-type]
    typed: Limits = jax.tree.map(jnp.asarray, limits, kinds)
    return typed
