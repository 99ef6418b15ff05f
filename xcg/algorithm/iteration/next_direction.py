"""The second decision of a pass, after a step: the next direction, and the step to try along it."""

import numpy as np

from xcg.algorithm.directions import scales as diagonal
from xcg.algorithm.directions.base import Evidence, Proposal
from xcg.algorithm.directions.products import Products
from xcg.algorithm.iteration.acceptance import Verdict
from xcg.algorithm.iteration.plan import Plan
from xcg.algorithm.iteration.state import Direction, Moves, State
from xcg_backends.scalars import (
    FALSE,
    INF,
    NONE_YET,
    ONE,
    TRUE,
    ZERO,
    Flag,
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

BOLDEST = 100.0  # a first trial promises at most this many times the drop of any step before it


@record
class Turn:
    direction: Direction
    weights: Weights
    step: Scalar
    moves: Moves


def no_turn(plan: Plan, state: State, verdict: Verdict) -> Turn:
    """The search goes on along d, so the weights will not be used."""
    weights = _steepest_weights(plan.directions.storage)
    if state.direction.scales is not None:
        weights.diagonal = diagonal.UNCHANGED
    return Turn(state.direction, weights, verdict.search.step, state.moves)


def products(plan: Plan, state: State, verdict: Verdict, m: Measures) -> Products:
    old, taken = state.direction, verdict.sample
    by_slopes = taken.step * (m.pd + m.dy / 2)
    rise = where(abs(taken.rise - by_slopes) <= verdict.line.noise, by_slopes, taken.rise)
    return Products(
        gg=m.gg,
        pp=old.gg,
        gp=m.gg - m.gy,
        gd=m.gd,
        pd=m.pd,
        dd=old.dd if plan.shape.preconditioned else m.dd,
        gy=m.gy,
        dy=m.dy,
        yy=m.yy,
        step=taken.step,
        drop=-rise,
        theta_prev=old.theta,
    )


def turn(plan: Plan, state: State, verdict: Verdict, evidence: Evidence) -> Turn:
    p, scales, moves = evidence.products, state.direction.scales, _moved(plan, state, verdict)
    new = plan.directions.propose(state.direction.memory, evidence)
    is_kept = new.descends
    if plan.shape.powell:
        is_kept &= abs(p.gp) <= plan.shape.powell * p.gg
    if plan.shape.periodic:
        nit, period = state.counts.nit + 1, plan.numbers.period
        is_kept &= nit // period * period < nit
    if plan.shape.keeps_curvature:  # at the answer no way is down, and yet the pair is good
        is_kept |= verdict.point.meets(state.tolerance) & (p.dy > 0) & (new.theta > 0)
    first_step, new = new.first_step, replace(new, first_step=None)
    new = where(is_kept, new, _steepest_descent(plan, p))

    weights = new.weights
    if scales is not None and (measured := evidence.measures.diagonal) is not None:
        scales, learning = diagonal.learn(
            scales, p, measured, plan.numbers.size, plan.directions.wariness
        )
        weights = replace(weights, diagonal=learning)
    direction = Direction(
        gg=p.gg,
        dd=new.dd,
        theta=new.theta,
        is_restart=not_(is_kept),
        is_opening=FALSE,
        is_usable=(p.gg > 0) & (p.gg < INF),
        memory=new.memory,
        scales=scales,
    )
    step = _first_step(plan, p, new, is_kept, moves, verdict.line.scale)
    if first_step is not None:
        step = where(is_kept & (first_step > 0), first_step, step)
    return Turn(direction, weights, step, moves)


def _first_step(
    plan: Plan, p: Products, new: Proposal, is_kept: Flag, moves: Moves, scale: Scalar
) -> Scalar:
    guess = plan.search.first_step.following(p, new.slope, new.dd, moves.longest)
    guess = minimum(where(guess > 0, guess, 1 / sqrt(new.dd)), plan.furthest / sqrt(1 + new.dd))
    if not plan.directions.is_quasi_newton:
        return guess
    return where(is_kept, minimum(ONE, BOLDEST * moves.largest_drop * scale / -new.slope), guess)


def _moved(plan: Plan, state: State, verdict: Verdict) -> Moves:
    old, line, step = state.moves, verdict.line, verdict.sample.step
    length = step * (sqrt(state.direction.dd) if plan.shape.preconditioned else line.length)
    drop = -step * line.slope / line.scale
    return Moves(length, maximum(old.longest, length), maximum(old.largest_drop, drop))


def _steepest_descent(plan: Plan, p: Products) -> Proposal:
    weights, memory = _steepest_weights(plan.directions.storage), plan.directions.new_memory()
    return Proposal(weights, slope=-p.gg, dd=p.gg, theta=ONE, descends=TRUE, memory=memory)


def _steepest_weights(storage: Storage) -> Weights:
    weights = Weights(g=-ONE, y=ZERO, d=ZERO, use_diagonal=FALSE)
    if storage.pairs:
        zeros = np.zeros(storage.pairs)
        weights.pairs = PairWeights(s=zeros, y=zeros, u=ZERO, v=ZERO, in_use=NONE_YET)
    if storage.matrices:
        weights.use_matrices = FALSE
    return weights
