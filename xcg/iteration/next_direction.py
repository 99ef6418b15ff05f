"""After an accepted step: the next direction, and the step to try along it."""

from xcg.directions import scales as diagonal
from xcg.directions.base import Proposal
from xcg.directions.products import Products
from xcg.iteration.plan import Plan
from xcg.iteration.state import Direction, Moves, State
from xcg.line_searches.line import Line, Sample
from xcg_backends.scalars import (
    FALSE,
    INF,
    ONE,
    TRUE,
    ZERO,
    Scalar,
    minimum,
    not_,
    possibly,
    sqrt,
    when,
    where,
)
from xcg_backends.scalars.records import replace
from xcg_backends.sweeps import Measures, Weights

POWELL = 0.2
BOLDEST = 100.0  # a first trial promises at most this many times the drop of any step before it


def next_direction(
    plan: Plan, state: State, line: Line, taken: Sample, m: Measures, moves: Moves
) -> tuple[Direction, Weights, Scalar]:
    old, directions = state.direction, plan.directions
    p = _products(plan, old, line, taken, m)
    new = directions.propose(old.memory, p, m, state.trial.use_diagonal, plan.precision.eps)
    restart = not_(new.descends & (abs(p.gp) <= POWELL * p.gg) if plan.powell else new.descends)
    new = when(restart, _steepest_descent, new, plan, p, m)

    scales, weights = old.scales, new.weights
    if scales is not None and m.diagonal is not None:
        scales, learning = diagonal.learn(scales, p, m.diagonal, plan.size)
        weights = Weights(
            weights.g,
            weights.y,
            weights.d,
            weights.use_diagonal,
            weights.pairs,
            learning,
            weights.whole,
        )

    step = ONE
    if directions.is_quasi_newton:
        step = minimum(step, BOLDEST * moves.largest_drop * line.scale / -new.slope)
    if possibly(restart) or not directions.is_quasi_newton:
        guess = plan.search.first_step.following(p, new.slope, new.dd, moves.longest)
        guess = minimum(where(guess > 0, guess, 1 / sqrt(new.dd)), plan.furthest / sqrt(1 + new.dd))
        step = where(restart, guess, step) if directions.is_quasi_newton else guess
    usable = (p.gg > 0) & (p.gg < INF)
    return (
        Direction(p.gg, new.dd, new.theta, restart, FALSE, usable, new.memory, scales),
        weights,
        step,
    )


def _products(plan: Plan, old: Direction, line: Line, taken: Sample, m: Measures) -> Products:
    by_slopes = taken.step * (m.pd + m.dy / 2)
    rise = where(abs(taken.rise - by_slopes) <= line.noise, by_slopes, taken.rise)
    dd = old.dd if plan.preconditioned else m.dd
    return Products(
        m.gg, old.gg, m.gg - m.gy, m.gd, m.pd, dd, m.gy, m.dy, m.yy, taken.step, -rise, old.theta
    )


def _steepest_descent(failed: Proposal, plan: Plan, p: Products, m: Measures) -> Proposal:
    """-g, in the form of the proposal that it replaces."""
    weights = Weights(-ONE, None if failed.weights.y is None else ZERO, ZERO, FALSE)
    if (pairs := failed.weights.pairs) is not None:
        zeros = plan.small.zeros(len(pairs.s))
        weights.pairs = replace(pairs, s=zeros, y=zeros, u=ZERO, v=ZERO)
    if m.whole is not None:
        weights.whole = -m.whole.g
    return Proposal(weights, -p.gg, p.gg, ONE, TRUE, plan.directions.new_memory(plan.small))
