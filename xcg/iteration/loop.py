"""The one loop. A pass is: evaluate, measure, decide, update.

Each pass makes one evaluation, so members of a batch never wait for each other's searches. Rare
events are left to an outer loop, which usually runs twice: after the first pass and at the end.
"""

import math
from collections.abc import Callable
from typing import Any

from xcg.directions.base import Directions
from xcg.iteration import restart
from xcg.iteration.decide import decide, judge
from xcg.iteration.outcome import Outcome
from xcg.iteration.plan import Plan
from xcg.iteration.points import Point
from xcg.iteration.reporter import Listener, Reporter
from xcg.iteration.state import RUNNING, Carry, State, first_state
from xcg.objective.differences import Differencer, GivenSteps, Request
from xcg.objective.gate import Evaluation, Evaluator, own_copy
from xcg.settings import Limits, Settings
from xcg.status import Status
from xcg_backends.scalars import (
    INF,
    NONE_YET,
    Flag,
    Scalar,
    maximum,
    minimum,
    not_,
    possibly,
    sqrt,
    where,
)
from xcg_backends.scalars.records import replace
from xcg_backends.sweeps import Measures, Update, Vector, Vectors
from xcg_backends.sweeps.base import Backend


class Loop:
    def __init__(
        self,
        backend: Backend,
        objective: Evaluator,
        settings: Settings,
        limits: Limits,
        listener: Listener | None,
        x0: Vector,
        steps: GivenSteps,
    ) -> None:
        self.backend, self.objective = backend, objective
        self.reporter = Reporter(backend, settings, limits, listener)
        self.settings, self.limits = settings, limits
        self.plan = self._plan_for(settings.schedule.first)
        self.x0, self.differencer = x0, None
        if settings.differences is not None:
            self.differencer = Differencer(
                settings.differences, backend, objective, x0, steps, settings.norm, limits.max_step
            )
        # For an interruption: the last consistent carry, and one whose update is under way.
        self._settled: Carry | None = None
        self._pending: tuple[Carry, Update] | None = None

    def run(self, blank_aux: Any = None) -> Outcome:
        carry = self.run_first(blank_aux)
        if self.settings.schedule.later is None:
            return self.reporter.outcome(carry)
        running = carry.state.status == RUNNING
        return self.backend.branch(
            running, lambda: self.run_later(carry), self.reporter.outcome(carry)
        )

    def run_first(self, blank_aux: Any) -> Carry:
        """Until the solve ends, or until the schedule's later directions are due."""
        storage, preconditioned = self.plan.directions.storage, self.objective.preconditioned
        return self._iterate(
            lambda: Carry(
                first_state(self.plan), self.backend.start(self.x0, storage, preconditioned),
                blank_aux, blank_aux, self.reporter.new_log(),
            )
        )  # fmt: skip

    def run_later(self, carry: Carry) -> Outcome:
        """The outer loop has just restarted, so only the memory has to change."""
        later, backend = self.settings.schedule.later, self.backend
        assert later is not None
        self.plan = self._plan_for(later)
        direction = replace(carry.state.direction, memory=later.new_memory(backend.small))
        state = replace(carry.state, direction=direction)
        start = replace(carry, state=state, vectors=backend.without_pairs(carry.vectors))
        return self.reporter.outcome(self._iterate(lambda: start))

    def best_so_far(self) -> Outcome | None:
        """For a host loop that was interrupted. None if no evaluation had finished."""
        carry = self._settled
        if self._pending is not None and self.backend.finish_interrupted(self._pending[1]):
            carry = self._pending[0]
        return None if carry is None else self.reporter.interrupted(carry)

    # The hot pass

    def _pass(self, carry: Carry) -> Carry:
        backend, state, vectors = self.backend, carry.state, carry.vectors
        found = self._evaluate(state, vectors)
        found.gradient = backend.in_memory(found.gradient, state.trial)

        measures = backend.measure(vectors, found.value, found.gradient, None, state.trial)
        point = Point(
            measures.f, self._norm(state, vectors, found.gradient, measures), measures.residual,
            measures.largest, found.doubt,
        )  # fmt: skip
        z = None
        if self.objective.preconditioned:
            z, measures = self._precondition(state, vectors, found, point, measures)

        decision = backend.decided(decide, self.plan, state, point, measures, found.calls)
        update, best = decision.update, decision.best

        vectors = backend.keep_best(vectors, found.gradient, state.trial.step, best)
        new = Carry(decision.state, vectors, carry.aux, carry.best_aux, carry.log)
        if found.aux is not None or carry.aux is not None:
            aux = own_copy(found.aux) if possibly(update.accepted | best.is_trial) else None
            new.best_aux = where(
                best.is_trial, aux, where(best.is_iterate, carry.aux, carry.best_aux)
            )
            new.aux = where(update.accepted, aux, carry.aux)
        self._pending = new, update
        new.vectors = backend.update(vectors, found.gradient, z, update)
        self._settled, self._pending = new, None

        if self.limits.max_step is not None and possibly(update.accepted):
            new = self._within_max_step(new)
        if self.reporter.is_active:
            new = self.reporter.after_pass(state, new)
        return new

    def _evaluate(self, state: State, vectors: Vectors) -> Evaluation:
        def new_point() -> Vector:
            return self.backend.trial_point(vectors, state.trial.step)

        if self.differencer is None:
            return Evaluation(*self.objective.evaluate(new_point))
        # A relative tolerance must not rest on a quick estimate.
        careful = state.is_careful | ((state.counts.njev == 0) & (self.limits.rtol > 0))
        request = Request(careful, state.tolerance, self.limits.maxfev - state.counts.nfev)
        return self.differencer.evaluate(new_point, request)

    def _norm(self, state: State, vectors: Vectors, gradient: Vector, m: Measures) -> Scalar:
        """The norm at the trial, or infinity if it is too large to be worth another sweep."""
        backend, order, plan = self.backend, self.settings.norm, self.plan
        if order == math.inf and not backend.has_complex:
            return m.residual
        is_shown = self.settings.history_rows > 0 or self.settings.has_progress
        if order == 2 and backend.box is None and not is_shown:
            scale = state.trial.scale
            return where(m.largest * scale >= plan.least_g, sqrt(m.gg) / scale, INF)
        if not (is_shown or order < 0 or possibly(m.residual <= state.tolerance)):
            return INF
        x = gradient if backend.box is None else backend.trial_point(vectors, state.trial.step)
        return backend.norm(x, gradient, order)

    def _precondition(
        self, state: State, vectors: Vectors, found: Evaluation, point: Point, plain: Measures
    ) -> tuple[Vector, Measures]:
        """The user's preconditioner may be costly, so it sees only accepted gradients."""
        backend = self.backend
        wanted = judge(self.plan, state, point, plain)[2].accepted & not_(
            point.meets(state.tolerance)
        )
        z = backend.branch(wanted, lambda: self._times_m(state, found.gradient), vectors.z)
        if not possibly(wanted):
            return z, plain
        return z, backend.measure(vectors, plain.f, found.gradient, z, state.trial)

    def _times_m(self, state: State, gradient: Vector) -> Vector:
        image = self.objective.precondition(self.backend.scaled(state.trial.scale, gradient))
        return self.backend.copied(image)

    def _within_max_step(self, carry: Carry) -> Carry:
        state, limit = carry.state, self.limits.max_step
        assert limit is not None
        largest_x, largest_d = self.backend.largest_entries(carry.vectors)
        rounding = 4 * self.plan.eps * (limit + largest_x)
        longest = maximum(limit - rounding, 0.49 * limit) / largest_d
        trial = replace(state.trial, step=minimum(state.trial.step, longest))
        state = replace(state, trial=trial, longest_step=longest)
        return replace(carry, state=state, vectors=self.backend.aim(carry.vectors, trial.step))

    # The outer loop

    def _iterate(self, start: Callable[[], Carry]) -> Carry:
        switch_at = self.plan.switch_at

        def is_running(carry: Carry) -> Flag:
            running = carry.state.status == RUNNING
            return running if switch_at is None else running & (carry.state.counts.nit < switch_at)

        return self.backend.nested_loops(
            start, is_running, lambda carry: carry.state.is_searching, self._pass, self._restart
        )

    def _restart(self, carry: Carry) -> Carry:
        backend, plan = self.backend, self.plan
        state, go_back = backend.decided(restart.choose_point, plan, carry.state)
        vectors = backend.go_to_best(carry.vectors, go_back)
        aux = where(go_back, carry.best_aux, carry.aux)
        norm = state.iterate.residual
        if self.settings.norm != math.inf or backend.has_complex:
            norm = backend.norm(vectors.x, vectors.gradient, self.settings.norm)
        state = restart.with_norm(plan, state, norm)
        carry = self._settled = Carry(state, vectors, aux, carry.best_aux, carry.log)

        unsolved = not_(state.iterate.meets(state.tolerance))
        if not possibly(unsolved | (state.counts.njev == 1)):
            return replace(carry, state=replace(state, status=NONE_YET + Status.CONVERGED))
        z = None
        if self.objective.preconditioned and possibly(unsolved & (state.iterate.largest < INF)):
            z = self._times_m(state, vectors.gradient)
        vectors, survey = backend.restart(vectors, z, state.trial.scale, state.iterate.largest)
        state = backend.decided(restart.restart, plan, state, survey)
        carry = replace(carry, state=state, vectors=backend.aim(vectors, state.trial.step))
        return carry if self.limits.max_step is None else self._within_max_step(carry)

    def _plan_for(self, directions: Directions) -> Plan:
        backend, preconditioned = self.backend, self.objective.preconditioned
        return Plan(
            directions, self.settings, self.limits, backend.precision, backend.size, preconditioned,
            backend.small,
        )  # fmt: skip
