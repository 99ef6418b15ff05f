"""One solve as a compiled JAX program. It is keyed on jaxprs, and all data is among its inputs."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from xcg.directions.auto import Schedule
from xcg.directions.by_rule import ByRule
from xcg.iteration.loop import Loop
from xcg.iteration.outcome import News, Outcome
from xcg.objective.differences import GivenSteps
from xcg.objective.gate import Evaluator
from xcg.settings import Limits, Settings
from xcg_backends.jax.backend import JaxBackend
from xcg_backends.jax.host_calls import call_host
from xcg_backends.jax.staging import Staged
from xcg_backends.precision import Precision
from xcg_backends.records import record
from xcg_backends.scalars import Flag
from xcg_backends.sweeps import Array, Box, Vector

KEPT_PROGRAMS = 16
MOST_BATCHED_ENTRIES = 2**24  # of the matrices that a batch may set aside for later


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

    def run(self, inputs: Inputs) -> tuple[Outcome, Any]:
        """The outcome, and something to wait on that vmap does not batch."""
        settings = self.settings
        if self.rule is not None:
            rule = ByRule(functools.partial(self.rule, inputs.for_rule))
            settings = dataclasses.replace(settings, schedule=Schedule(rule))
        listener = None if inputs.ticket is None else functools.partial(_tell, inputs.ticket)
        objective = StagedObjective(self, inputs)
        f, _, aux = self.evaluate.output.unflatten([v.aval for v in self.evaluate.jaxpr.outvars])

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
            loop = Loop(backend, objective, settings, _typed(inputs.limits), listener)
            outcome = loop.run(inputs.x0, inputs.steps, jax.tree.map(jnp.zeros_like, aux))
            outcome.f = jnp.asarray(outcome.f, f.dtype)  # type: ignore[assignment]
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
def runner(program: Program) -> Callable[[Inputs], tuple[Outcome, Any]]:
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

    return jax.jit(run)


def _tell(ticket: Any, is_news: Flag, news: Callable[[], News]) -> Flag:
    stop: Flag = jax.lax.cond(is_news, lambda: call_host(ticket, is_news, news()), lambda: False)
    return stop


def _typed(limits: Limits) -> Limits:
    kinds = Limits(float, float, int, int, None if limits.max_step is None else float)  # type: ignore[arg-type]
    typed: Limits = jax.tree.map(jnp.asarray, limits, kinds)
    return typed
