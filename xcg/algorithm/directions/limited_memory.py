"""BFGS with the last few pairs, in the compact form of Byrd, Nocedal and Schnabel (1994).

With the pairs as rows of S and Y, R the upper triangle of S Y', E its diagonal, and theta W the
initial guess,

    t = inverse(R) S g,    r = g - Y't,    H g = theta W r + S' inverse(R)' (E t - theta Y W r).

The newest pair is not among the stored rows yet: it is made from d and y in the same sweep as the
direction. So it is wrapped round that formula, as one step of Nocedal's (1980) two loops.

`_bfgs` is the formula. The functions after it choose its pairs and its theta.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xcg.algorithm.directions.base import AcceptedStep, Directions, Proposal
from xcg.algorithm.directions.conjugacy import correction
from xcg.algorithm.directions.products import Products
from xcg.algorithm.directions.row_scales import RowScales, for_stored_rows, of_true_rows
from xcg_backends.scalars import INF, ONE, ZERO_COUNT, Count, Flag, Scalar, sqrt, where
from xcg_backends.scalars.records import record, replace
from xcg_backends.scalars.small import (
    SmallArray,
    any_from_here,
    count_positive,
    dot,
    exceeds,
    joined,
    matvec,
    with_last_column,
)
from xcg_backends.sweeps import PairWeights, Storage, Weights
from xcg_backends.sweeps.measures import PairMeasures

CONTRADICTION = 0.1  # a stored pair goes if (s.Y - S.y)^2 exceeds this times (s.y)(S.Y)
LAST_Y, NEW_Y, G = -3, -2, -1  # the places of Y[-1], y and g in `PairMeasures.gram`


@record
class Pairs:
    """The small matrices of the stored pairs, oldest first. A missing or dropped pair has zeros."""

    inverse_r: SmallArray
    sy: SmallArray  # E
    nonconjugate_pairs: Count  # how many were too far from conjugate to be corrected
    scales: RowScales | None = None


class NewestPair(NamedTuple):
    """The pair (s - u S[-1], y - v Y[-1]), and its products."""

    u: Scalar
    v: Scalar
    sy: Scalar
    sg: Scalar
    column: SmallArray  # inverse(R) S y


@dataclass(frozen=True)
class LimitedMemory(Directions):
    storage: Storage  # the newest pair needs no row, so it has one row fewer than pairs
    keeps_older_pairs: bool = True  # false for the newest pair alone
    drops_contradicted: bool = True
    switch_after_nonconjugate: int = 0  # such pairs, before the memory may grow
    is_bold: bool = False
    is_quasi_newton = True

    def should_switch(self, memory: Pairs) -> Flag:
        return memory.nonconjugate_pairs >= self.switch_after_nonconjugate

    def new_memory(self) -> Pairs:
        k = self.storage.pairs
        of_z = np.ones(k) if self.storage.operator else None
        scales = RowScales(np.ones(k), np.ones(k), of_z) if self.storage.float32_pairs else None
        return Pairs(np.zeros((k, k)), np.zeros(k), ZERO_COUNT, scales)

    def pairs_in(self, memory: Pairs) -> Count:
        return count_positive(memory.sy)

    def propose(self, memory: Pairs, last_step: AcceptedStep) -> Proposal:
        p, stored, scales = last_step.products, last_step.measures.pairs, memory.scales
        assert stored is not None
        if scales is not None:
            stored = of_true_rows(stored, scales)
        old = _without_contradicted(memory, p, stored) if self.drops_contradicted else memory
        new = _made_conjugate(old, p, stored)
        theta = _bold_theta(last_step, stored) if self.is_bold else _usual_theta(new, stored)
        of_y, of_d, pairs, slope = _bfgs(old, new, theta, p.step, stored)

        if self.storage.operator:
            pairs.of_z, pairs.v_z = ONE, new.v
        if scales is not None:
            pairs, scales = for_stored_rows(pairs, scales, last_step.measures)
        if self.keeps_older_pairs:  # the newest takes the place of the oldest
            is_nonconjugate = (memory.sy[-1] > 0) & (new.u == 0)
            memory = Pairs(
                with_last_column(old.inverse_r[1:, 1:], joined(new.column[1:], -1.0) / -new.sy),
                joined(old.sy[1:], new.sy),
                memory.nonconjugate_pairs + is_nonconjugate,
            )
        memory = replace(memory, scales=scales)
        weights = Weights(-theta, of_y, of_d, last_step.trial.use_diagonal, pairs)
        descends = (p.dy > 0) & (theta > 0) & (slope < 0) & (slope > -INF)
        return Proposal(weights, slope, -slope * theta, theta, descends, memory)


def _bfgs(
    old: Pairs, new: NewestPair, theta: Scalar, step: Scalar, stored: PairMeasures
) -> tuple[Scalar, Scalar, PairWeights, Scalar]:
    """The weights of y, d and the stored rows in -H g, and its slope. That of g is -theta."""
    last = np.eye(len(old.sy))[-1]  # picks the last stored pair

    # The first loop leaves r = g - alpha y - Y't, which is a sum of the rows of Y, y and g.
    alpha = new.sg / new.sy
    t = matvec(old.inverse_r, stored.sg) - alpha * new.column
    of_y_rows = theta * t - (theta * alpha * new.v) * last
    with_r = matvec(stored.gram, joined(of_y_rows, theta * alpha, -theta))  # -(Y, y, g) theta W r

    # The second loop gives the weights of the steps.
    inner = old.sy * t + with_r[:NEW_Y]
    of_s_rows = -matvec(old.inverse_r.T, inner)
    of_new_s = (dot(new.column, inner) - with_r[NEW_Y] + new.v * with_r[LAST_Y]) / new.sy - alpha
    slope = with_r[G] + dot(of_s_rows, stored.sg) + of_new_s * new.sg

    of_s_rows = of_s_rows - (new.u * of_new_s) * last
    pairs = PairWeights(of_s_rows, of_y_rows, new.u, new.v, count_positive(old.sy), step)
    return theta * alpha, of_new_s * step, pairs, slope


def _without_contradicted(memory: Pairs, p: Products, stored: PairMeasures) -> Pairs:
    """Drops each pair that the newest contradicts, with all older ones. On a quadratic s.Y = S.y.

    A sum of many separate curved terms takes up to twice the evaluations without this.
    """
    sy, asymmetry = p.step * p.dy, p.step * stored.yd - stored.sy
    contradicted = exceeds(asymmetry * (asymmetry / (CONTRADICTION * sy)), memory.sy)
    kept = ~any_from_here(contradicted)
    # The lower corner of a triangular inverse is the inverse of the corner.
    return replace(memory, inverse_r=memory.inverse_r * kept[:, None], sy=memory.sy * kept)


def _made_conjugate(old: Pairs, p: Products, stored: PairMeasures) -> NewestPair:
    u, v, sy = correction(p.step * p.dy, p.step * stored.yd[-1], stored.sy[-1], old.sy[-1])
    column = matvec(old.inverse_r, stored.sy) - v * np.eye(len(old.sy))[-1]
    return NewestPair(u, v, sy, p.step * p.gd - u * stored.sg[-1], column)


def _usual_theta(new: NewestPair, stored: PairMeasures) -> Scalar:
    """s.y / y.Wy, the shorter of Barzilai and Borwein's two steps."""
    gram, v = stored.gram, new.v
    yy: Scalar = gram[NEW_Y, NEW_Y] - v * (2 * gram[LAST_Y, NEW_Y] - v * gram[LAST_Y, LAST_Y])
    return new.sy / yy


def _bold_theta(last_step: AcceptedStep, stored: PairMeasures) -> Scalar:
    """The geometric mean of their two steps, for the pair as it was before its correction."""
    p, diagonal = last_step.products, last_step.measures.diagonal
    dd = p.dd if diagonal is None else where(last_step.trial.use_diagonal, diagonal.dd, p.dd)
    return p.step * sqrt(dd) / sqrt(stored.gram[NEW_Y, NEW_Y])
