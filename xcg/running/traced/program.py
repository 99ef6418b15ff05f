"""One solve as a JAX program. It is keyed on jaxprs, and all data is among its inputs."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from xcg.algorithm.iteration.budget import NO_LIMIT, Budget
from xcg.algorithm.iteration.loop import Loop
from xcg.algorithm.iteration.plan import LoopConfig, LoopParameters, Plan
from xcg.algorithm.iteration.reports import HISTORY_COLUMNS, StepReport, Termination
from xcg.algorithm.iteration.state import PASS, RESTART, RUNNING, SWITCH_MEMORY, State, first_state
from xcg.algorithm.objective.differences import (
    DifferenceEstimator,
    Differences,
    GivenSteps,
    ranges_of,
)
from xcg.algorithm.status import Status
from xcg_backends.arrays import Array, Box, Vector
from xcg_backends.jax import loops
from xcg_backends.jax.coordinates import JaxCoordinates
from xcg_backends.jax.host_calls import call_host
from xcg_backends.jax.loops import select
from xcg_backends.jax.staging import Staged, standard_promotion
from xcg_backends.jax.sweeps import JaxSweeps, VectorLayout
from xcg_backends.scalars import FALSE, TRUE, ZERO_COUNT, Count, Flag, Scalar, not_, where
from xcg_backends.scalars.records import record, replace
from xcg_backends.sweeps.vectors import Vectors


@record
class Inputs:
    x0: Array
    for_evaluate: list[Any]  # what each staged function captured
    for_precondition: list[Any]
    for_rule: list[Any]
    box: Box | None
    steps: GivenSteps
    tolerances: dict[str, Scalar]  # the `LoopParameters` that may be traced
    budget: Budget
    ticket: Any  # of the callback's subscription


@record
class Carry:
    """The carry of the compiled loop: the scalar state, the vectors, aux and the history."""

    state: State
    vectors: Vectors
    aux: Any  # at the iterate and at the best point
    history: Any  # a row for each iteration
    is_stopped: Flag | None  # by the callback, if there is one


@record
class Outcome:
    x: Vector
    gradient: Vector
    aux: Any
    termination: Termination
    history: Any
    receipt: Any  # something to wait on that vmap does not batch


@dataclass(frozen=True)
class Program:
    evaluate: Staged
    precondition: Staged | None
    rule: Staged | None
    config: LoopConfig
    parameters: LoopParameters  # but for those that are inputs
    later: "Program | None"  # for the directions that may take over
    differences: Differences | None
    form: VectorLayout
    history_rows: int
    has_callback: bool
    batched: bool

    @property
    def holds_data(self) -> bool:
        parts = self.evaluate, self.precondition, self.rule
        return any(part and part.holds_data for part in parts)

    def run(self, inputs: Inputs) -> Outcome:
        carry = self.advance(inputs, self.start(inputs))
        if (later := self.later) is None:
            return self.finish(inputs, carry)

        def with_later_memory() -> Carry:
            end = _without_memory(later.advance(inputs, later.take_over(inputs, carry)))
            return loops.typed_like(end, ended)

        ended = _without_memory(carry)
        return self.finish(
            inputs, jax.lax.cond(is_due(carry, SWITCH_MEMORY), with_later_memory, lambda: ended)
        )

    def without_switch(self) -> "Program":
        """The same program, without the switch to a larger memory."""
        parameters = self.parameters._replace(switch_at=NO_LIMIT)
        return dataclasses.replace(self, later=None, parameters=parameters)

    def start(self, inputs: Inputs) -> Carry:
        with self._loop(inputs, Vectors(inputs.x0, None, None)) as (loop, sweeps):
            sweeps.start(self.config.directions.storage)
            budget = loops.typed_like(inputs.budget, Budget())
            state, rows = replace(first_state(loop.plan), budget=budget), self.history_rows
            history = jnp.zeros((rows, len(HISTORY_COLUMNS)), float) if rows else None
            aux = jax.tree.map(jnp.zeros_like, self._output()[2])
            is_stopped = None if inputs.ticket is None else FALSE
            carry = Carry(state, sweeps.vectors, (aux, aux), history, is_stopped)
            return loops.typed_like(carry, carry)

    def take_over(self, inputs: Inputs, carry: Carry) -> Carry:
        """Takes the carry from before a switch of memory, and schedules a restart."""
        with self._loop(inputs, carry.vectors) as (_, sweeps):
            sweeps.store(self.config.directions.storage)
            direction = replace(carry.state.direction, memory=self.config.directions.new_memory())
            state = replace(carry.state, direction=direction, stage=RESTART)
            carry = replace(carry, state=state, vectors=sweeps.vectors)
            return loops.typed_like(carry, carry)

    def advance(self, inputs: Inputs, carry: Carry, until: Count | None = None) -> Carry:
        """Runs the loop until no pass is due, or until `until` gradients have been evaluated."""

        def is_next(carry: Carry, stage: Count = PASS) -> Flag:
            due = is_due(carry, stage)
            return due if until is None else due & (carry.state.counts.njev < until)

        def has_work(carry: Carry) -> Flag:
            return is_next(carry) | is_next(carry, RESTART)

        def restart(carry: Carry) -> Carry:
            new = self._restart(inputs, carry)
            is_needed = carry.state.stage == RESTART
            if until is not None:
                return select(is_needed, new, carry)
            # A needless restart is harmless here: the solve is over, or another restart follows.
            if self.later is not None:
                stage = carry.state.stage
                new.state.stage = select(stage == SWITCH_MEMORY, SWITCH_MEMORY, new.state.stage)
            return new

        with standard_promotion():
            one_pass = functools.partial(self._pass, inputs)
            return loops.nested_loops(carry, has_work, is_next, one_pass, restart, self.batched)

    def finish(self, inputs: Inputs, carry: Carry, reason: Count = RUNNING) -> Outcome:
        with self._loop(inputs, carry.vectors) as (loop, sweeps):
            is_stopped = FALSE if carry.is_stopped is None else carry.is_stopped
            reason = where(is_stopped, ZERO_COUNT + Status.CALLBACK.value, reason)
            _, termination = loop.termination(carry.state, reason, is_last=TRUE)
            f: Any = jnp.asarray(termination.f, self._output()[0].dtype)
            termination = termination._replace(f=f)
            aux = select(termination.at_best, carry.aux[1], carry.aux[0])
            receipt = None if inputs.ticket is None else inputs.ticket + 1
            return Outcome(
                *sweeps.point(termination.at_best), aux, termination, carry.history, receipt
            )

    # The two stages

    def _pass(self, inputs: Inputs, carry: Carry) -> Carry:
        before, point = carry.state, carry.vectors.trial
        with self._loop(inputs, carry.vectors) as (loop, sweeps):
            difference_report = None
            if self.differences is None:
                value, gradient, aux = self.evaluate(inputs.for_evaluate, point)
            else:
                space = JaxCoordinates(inputs.x0, self.form.precision)
                limit, request = loop.plan.parameters.max_step, loop.request(before)[1]
                ranges = ranges_of(space, inputs.x0, inputs.box, inputs.steps)
                objective, order = StagedValue(self.evaluate, inputs.for_evaluate), self.form.order
                estimator = DifferenceEstimator(self.differences, space, objective, order, limit)
                found = estimator.evaluate(lambda: point, ranges, request)
                value, gradient, aux, difference_report = found
            sweeps.receive(jnp.asarray(value, float), gradient, before.trial)
            state, report = loop.one_pass(before, difference_report)
        kept = self._aux_by_id(before, state, carry.aux, aux)
        new = replace(carry, state=state, vectors=sweeps.vectors, aux=kept)
        if inputs.box is not None:
            # The vectors hold this number already, but as a part of the old state, which XLA would
            # then have to copy on a GPU.
            new.vectors = replace(new.vectors, bound_margin=state.bound_margin)
        # Under vmap a member that has paused still runs the pass, to be thrown away.
        report = report._replace(stepped=report.stepped & is_due(carry, PASS))
        return self._reported(inputs, new, report)

    def _restart(self, inputs: Inputs, carry: Carry) -> Carry:
        with self._loop(inputs, carry.vectors) as (loop, sweeps):
            state, _ = loop.restart(carry.state)
        aux = self._aux_by_id(carry.state, state, carry.aux, carry.aux[0])
        return replace(carry, state=state, vectors=sweeps.vectors, aux=aux)

    def _aux_by_id(self, before: State, after: State, kept: Any, newest: Any) -> Any:
        """The aux of the iterate and of the best point, found by their evaluation ids."""
        if not self.config.tracks_evaluation_ids:
            return kept

        def aux_of(evaluation_id: Any) -> Any:
            other = select(evaluation_id == before.best.evaluation_id, kept[1], newest)
            return select(evaluation_id == before.iterate.evaluation_id, kept[0], other)

        return aux_of(after.iterate.evaluation_id), aux_of(after.best.evaluation_id)

    def _reported(self, inputs: Inputs, carry: Carry, report: StepReport) -> Carry:
        if (history := carry.history) is not None:
            row = jnp.stack([jnp.asarray(item, float) for item in report.history_row().values()])
            place = jnp.where(report.stepped | report.is_start, report.nit, len(history))
            carry.history = history.at[place].set(row, mode="drop")
        if inputs.ticket is not None:
            point = carry.vectors.x, carry.vectors.gradient, carry.aux[0]
            sent = report, *(point if self.has_callback else [None] * 3)
            carry.is_stopped = jax.lax.cond(
                report.stepped,
                lambda: call_host(inputs.ticket, report.stepped, sent),
                lambda: False,
            )
        return carry

    @contextlib.contextmanager
    def _loop(self, inputs: Inputs, vectors: Vectors) -> Iterator[tuple[Loop, JaxSweeps]]:
        metric = self.precondition and functools.partial(self.precondition, inputs.for_precondition)
        rule: Any = self.rule and functools.partial(self.rule, inputs.for_rule)
        with standard_promotion():
            tolerances = {name: jnp.asarray(v, float) for name, v in inputs.tolerances.items()}
            plan = Plan(self.config, self.parameters._replace(**tolerances))  # type: ignore[arg-type]
            sweeps = JaxSweeps(self.form, vectors, inputs.box, metric)
            yield Loop(plan, sweeps, rule, loops.computed_once, loops.flags_stored_on_cpu), sweeps

    def _output(self) -> Any:
        """The types of f, the gradient and aux."""
        return self.evaluate.output.unflatten([v.aval for v in self.evaluate.jaxpr.outvars])


def _without_memory(carry: Carry) -> Carry:
    """The carry without the pairs or matrices, so that its type is the same for either memory."""
    state = replace(carry.state, direction=replace(carry.state.direction, memory=None))
    vectors = replace(carry.vectors, s_rows=None, y_rows=None, z_rows=None, matrices=None)
    return replace(carry, state=state, vectors=vectors)


def is_due(carry: Carry, stage: Count) -> Flag:
    due = carry.state.stage == stage
    return due if carry.is_stopped is None else due & not_(carry.is_stopped)


@dataclass(frozen=True)
class StagedValue:
    staged: Staged
    captured: list[Any]

    def value(self, point: Vector) -> tuple[Array, Any]:
        f, _, aux = self.staged(self.captured, point)
        return f, aux
