"""BFGS with the last few pairs, in the compact form of Byrd, Nocedal and Schnabel (1994).

With the pairs as rows of S and Y, R the upper triangle of S Y' and E its diagonal,

    t = inverse(R) S g,    r = g - Y't,    H g = theta W r + S' inverse(R)' (E t - theta Y W r).

The newest pair is not among the stored rows yet: it is made from d and y in the same sweep as the
direction. So it is wrapped round that formula, as one step of Nocedal's (1980) two loops.

Long pairs are stored in float32. Each row is then divided by a power of two, to keep it in range.
"""

import math
from dataclasses import dataclass

import numpy as np

from xcg.algorithm.directions.base import Directions, Evidence, Proposal
from xcg.algorithm.directions.conjugacy import correction
from xcg.algorithm.directions.products import Products
from xcg_backends.scalars import (
    INF,
    NONE_YET,
    TRUE,
    ZERO,
    Count,
    Flag,
    Scalar,
    clip,
    log,
    minimum,
    not_,
    power_of_two_near,
    sqrt,
    where,
)
from xcg_backends.scalars.records import record, replace
from xcg_backends.scalars.small import (
    Small,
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
STORED_LENGTH = 2.0**90  # of a row in float32, whose entries may then be 1e60 apart
SLOW_PACE = math.log(0.5)  # while g.g falls faster than this, more pairs would save nothing
PACE_WEIGHT = 0.1  # of the latest iteration in the mean


@record
class RowScales:
    """A true row is the stored one times its scale."""

    s: Small
    y: Small


@record
class Pairs:
    """The stored pairs, oldest first. One that is missing or dropped has zeros."""

    inverse_r: Small
    sy: Small
    misfits: Count  # new pairs that were far from conjugate to the one before
    pace: Scalar | None = None  # a running mean of log(g.g / p.p)
    scales: RowScales | None = None


@dataclass(frozen=True)
class LimitedMemory(Directions):
    storage: Storage  # its rows are one fewer than the pairs, but at least one
    remembers: bool = True  # false for the newest pair alone
    drops_contradicted: bool = True
    patience: int = 0  # the misfits after which later directions should take over
    theta_growth: float | None = None  # the most that theta may grow by in one step
    wariness: float = Directions.wariness
    is_bold: bool = False  # theta is the geometric mean of Barzilai and Borwein's two steps
    is_quasi_newton = True

    def should_switch(self, memory: Pairs) -> Flag:
        if memory.pace is None:
            return TRUE
        return (memory.misfits >= self.patience) & (memory.pace > SLOW_PACE)

    def new_memory(self) -> Pairs:
        k = self.storage.pairs
        scales = RowScales(np.ones(k), np.ones(k)) if self.storage.narrow_pairs else None
        return Pairs(
            np.zeros((k, k)), np.zeros(k), NONE_YET, ZERO if self.patience else None, scales
        )

    def pairs_in(self, memory: Pairs) -> Count:
        return count_positive(memory.sy)

    def propose(self, memory: Pairs, evidence: Evidence) -> Proposal:
        p, stored = evidence.products, evidence.measures.pairs
        last = np.eye(self.storage.pairs)[-1]  # picks the last stored pair
        assert stored is not None
        if memory.scales is not None:
            stored = _of_true_rows(stored, memory.scales)
        gram, sy, ys = stored.gram, p.step * p.dy, p.step * stored.yd
        old = memory
        if self.drops_contradicted:
            old = _without_contradicted(memory, sy, ys - stored.sy)

        # The newest pair becomes (s - u S[-1], y - v Y[-1]).
        u, v, sy = correction(sy, ys[-1], stored.sy[-1], old.sy[-1])
        sg = p.step * p.gd - u * stored.sg[-1]
        theta = sy / (gram[-2, -2] - v * (2 * gram[-3, -2] - v * gram[-3, -3]))
        has_pair, use_diagonal = memory.sy[-1] > 0, evidence.trial.use_diagonal
        if self.is_bold:
            diagonal = evidence.measures.diagonal
            dd = p.dd if diagonal is None else where(use_diagonal, diagonal.dd, p.dd)
            theta = p.step * sqrt(dd) / sqrt(gram[-2, -2])
        if self.theta_growth is not None:
            held_back = minimum(theta, self.theta_growth * p.theta_prev)
            theta = where(has_pair & not_(use_diagonal), held_back, theta)
        column = matvec(old.inverse_r, stored.sy) - v * last  # inverse(R) S y

        # The first loop leaves r = g - alpha y - Y't, which is a sum of the rows of Y, y and g.
        alpha = sg / sy
        t = matvec(old.inverse_r, stored.sg) - alpha * column
        of_y = theta * t - (theta * alpha * v) * last
        with_r = matvec(gram, joined(of_y, theta * alpha, -theta))  # -(Y, y, g) theta W r

        # The second loop gives the weights of the steps.
        inner = old.sy * t + with_r[:-2]
        of_s = -matvec(old.inverse_r.T, inner)
        of_newest = (dot(column, inner) - with_r[-2] + v * with_r[-3]) / sy - alpha
        slope = with_r[-1] + dot(of_s, stored.sg) + of_newest * sg

        pairs = PairWeights(
            of_s - (u * of_newest) * last, of_y, u, v, count_positive(old.sy), p.step
        )
        scales = memory.scales
        if scales is not None:
            pairs, scales = _for_stored_rows(pairs, scales, p)
        weights = Weights(-theta, theta * alpha, of_newest * p.step, use_diagonal, pairs)
        if self.remembers:
            inverse_r = with_last_column(old.inverse_r[1:, 1:], joined(column[1:], -1.0) / -sy)
            is_misfit = (u == 0) & (ys[-1] != stored.sy[-1]) & not_(evidence.measures.bent)
            misfits = memory.misfits + (has_pair & is_misfit)
            pace = memory.pace
            if pace is not None:
                pace = (1 - PACE_WEIGHT) * pace + PACE_WEIGHT * log(p.gg / p.pp)
            memory = Pairs(inverse_r, joined(old.sy[1:], sy), misfits, pace)
        memory = replace(memory, scales=scales)
        descends = (p.dy > 0) & (theta > 0) & (slope < 0) & (slope > -INF)
        return Proposal(weights, slope, -slope * theta, theta, descends, memory)


def _of_true_rows(m: PairMeasures, scales: RowScales) -> PairMeasures:
    basis = joined(scales.y, 1.0, 1.0)
    return PairMeasures(
        m.sg * scales.s, m.sy * scales.s, m.yd * scales.y, m.gram * basis * basis[:, None]
    )


def _for_stored_rows(w: PairWeights, old: RowScales, p: Products) -> tuple[PairWeights, RowScales]:
    lengths = p.step * sqrt(p.dd), sqrt(p.yy)
    s, y = (power_of_two_near(clip(length, 1e-250, 1e250)) / STORED_LENGTH for length in lengths)
    u, v = w.u * (old.s[-1] / s), w.v * (old.y[-1] / y)
    weights = PairWeights(w.s * old.s, w.y * old.y, u, v, w.in_use, w.of_d / s, 1 / y)
    return weights, RowScales(joined(old.s[1:], s), joined(old.y[1:], y))


def _without_contradicted(memory: Pairs, sy: Scalar, asymmetry: Small) -> Pairs:
    """Drop each pair that the newest contradicts, with all older ones.

    On a quadratic s.Y = S.y. The lower corner of a triangular inverse is the inverse of the corner.
    """
    contradicted = exceeds(asymmetry * (asymmetry / (CONTRADICTION * sy)), memory.sy)
    kept = ~any_from_here(contradicted)
    return replace(memory, inverse_r=memory.inverse_r * kept[:, None], sy=memory.sy * kept)
