"""The second decision of a pass: after a step, the next direction and the first step to try."""

import numpy as np

from xcg.algorithm.directions import scales as diagonal
from xcg.algorithm.directions.base import AcceptedStep, Proposal
from xcg.algorithm.directions.products import Products
from xcg.algorithm.iteration import verdict
from xcg.algorithm.iteration.acceptance import Acceptance
from xcg.algorithm.iteration.plan import Plan
from xcg.algorithm.iteration.state import Direction, State, StepHistory
from xcg_backends.scalars import (
    FALSE,
    INF,
    ONE,
    TRUE,
    ZERO,
    ZERO_COUNT,
    Scalar,
    maximum,
    minimum,
    not_,
    sqrt,
    where,
)
from xcg_backends.scalars.records import record, replace
from xcg_backends.sweeps import PairWeights, Storage, Weights
from xcg_backends.sweeps.measures import Measures


@record
class NextDirection:
    direction: Direction
    weights: Weights
    step: Scalar
    step_history: StepHistory
    expected: Scalar = INF  # the decrease in f from that step


def same_direction(plan: Plan, state: State, acceptance: Acceptance) -> NextDirection:
    """The search goes on along d, so the weights will not be used."""
    weights = _steepest_weights(plan.directions.storage)
    if state.direction.scales is not None:
        weights.diagonal = diagonal.UNCHANGED
    return NextDirection(state.direction, weights, acceptance.search.step, state.step_history)


def products(plan: Plan, state: State, acceptance: Acceptance, m: Measures) -> Products:
    old, taken = state.direction, acceptance.sample
    # Where rounding hides the change in f, the slopes give it.
    by_slopes = taken.step * (m.pd + m.dy / 2)
    rise = where(abs(taken.rise - by_slopes) <= acceptance.line.noise, by_slopes, taken.rise)
    metric = m.operator or m
    return Products(
        gg=metric.gg,
        pp=old.gg,
        gp=metric.gg - metric.gy,
        gd=m.gd,
        pd=m.pd,
        dd=old.dd if plan.config.preconditioned else m.dd,
        gy=metric.gy,
        dy=m.dy,
        yy=metric.yy,
        step=taken.step,
        drop=-rise,
        theta_prev=old.theta,
    )


def new_direction(
    plan: Plan, state: State, acceptance: Acceptance, last_step: AcceptedStep
) -> NextDirection:
    p = last_step.products
    scales = state.direction.scales
    step_history = _with_step(plan, state, acceptance)
    new = plan.directions.propose(state.direction.memory, last_step)
    is_kept = new.descends
    if plan.config.powell:
        is_kept &= abs(p.gp) <= plan.config.powell * p.gg
    if plan.config.periodic:
        nit, period = state.counts.nit + 1, plan.parameters.period
        is_kept &= nit // period * period < nit
    if plan.config.keeps_curvature:  # no direction descends at the answer, but keep the pair
        is_kept |= verdict.passes(state, acceptance.point) & (p.dy > 0) & (new.theta > 0)
    first_step, new = new.first_step, replace(new, first_step=None)
    new = where(is_kept, new, _steepest_descent(plan, p))

    weights = new.weights
    if scales is not None and (measured := last_step.measures.diagonal) is not None:
        scales, learning = diagonal.learn(scales, p, measured, plan.parameters.size)
        weights = replace(weights, diagonal=learning)
    direction = Direction(
        gg=p.gg,
        dd=new.dd,
        theta=new.theta,
        is_restart=not_(is_kept),
        is_first_search=FALSE,
        is_usable=(p.gg > 0) & (p.gg < INF),
        memory=new.memory,
        scales=scales,
    )
    step = _guessed_step(plan, p, new, step_history)
    if plan.directions.is_quasi_newton:
        step = where(is_kept, ONE, step)
    if first_step is not None:
        step = where(is_kept & (first_step > 0), first_step, step)
    expected = -new.slope * step / 2
    if not plan.config.axes:  # the check sees less there, so the last step must agree
        expected = maximum(expected, p.drop)
    return NextDirection(direction, weights, step, step_history, expected / acceptance.line.scale)


def _guessed_step(plan: Plan, p: Products, new: Proposal, step_history: StepHistory) -> Scalar:
    guess = plan.search.first_step.following(p, new.slope, new.dd, step_history.longest)
    return minimum(where(guess > 0, guess, 1 / sqrt(new.dd)), plan.max_move / sqrt(1 + new.dd))


def _with_step(plan: Plan, state: State, acceptance: Acceptance) -> StepHistory:
    old, line, step = state.step_history, acceptance.line, acceptance.sample.step
    length = step * (sqrt(state.direction.dd) if plan.config.preconditioned else line.length)
    return StepHistory(length, maximum(old.longest, length))


def _steepest_descent(plan: Plan, p: Products) -> Proposal:
    weights, memory = _steepest_weights(plan.directions.storage), plan.directions.new_memory()
    return Proposal(weights, slope=-p.gg, dd=p.gg, theta=ONE, descends=TRUE, memory=memory)


def _steepest_weights(storage: Storage) -> Weights:
    weights = Weights(g=-ONE, y=ZERO, d=ZERO, use_diagonal=FALSE)
    if storage.pairs:
        zeros = np.zeros(storage.pairs)
        weights.pairs = PairWeights(s=zeros, y=zeros, u=ZERO, v=ZERO, in_use=ZERO_COUNT)
        if storage.operator:
            weights.pairs.of_z = weights.pairs.v_z = ZERO
    if storage.matrices:
        weights.use_matrices = FALSE
    return weights
