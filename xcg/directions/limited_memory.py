"""BFGS with the last few pairs, in the compact form of Byrd, Nocedal and Schnabel (1994).

With the pairs as rows of S and Y, R the upper triangle of S Y' and E its diagonal,

    t = inverse(R) S g,    r = g - Y't,    H g = theta W r + S' inverse(R)' (E t - theta Y W r).

The newest pair is not among the stored rows yet: it is made from d and y in the same sweep as the
direction. So it is wrapped round that formula, as one step of Nocedal's (1980) two loops.
"""

from dataclasses import dataclass

import numpy as np

from xcg.directions.base import Directions, Evidence, Proposal
from xcg.directions.conjugacy import correction
from xcg_backends.scalars import INF, NONE_YET, Count, Flag, Scalar, minimum, not_, sqrt, where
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

CONTRADICTION = 0.1  # a stored pair goes if (s.Y - S.y)^2 exceeds this times (s.y)(S.Y)


@record
class Pairs:
    """The stored pairs, oldest first. One that is missing or dropped has zeros."""

    inverse_r: Small
    sy: Small
    misfits: Count  # new pairs that were far from conjugate to the one before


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
        return memory.misfits >= self.patience

    def new_memory(self) -> Pairs:
        k = self.storage.pairs
        return Pairs(np.zeros((k, k)), np.zeros(k), misfits=NONE_YET)

    def pairs_in(self, memory: Pairs) -> Count:
        return count_positive(memory.sy)

    def propose(self, memory: Pairs, evidence: Evidence) -> Proposal:
        p, stored = evidence.products, evidence.measures.pairs
        last = np.eye(self.storage.pairs)[-1]  # picks the last stored pair
        assert stored is not None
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

        pairs = PairWeights(of_s - (u * of_newest) * last, of_y, u, v, count_positive(old.sy))
        weights = Weights(-theta, theta * alpha, of_newest * p.step, use_diagonal, pairs)
        if self.remembers:
            inverse_r = with_last_column(old.inverse_r[1:, 1:], joined(column[1:], -1.0) / -sy)
            is_misfit = (u == 0) & (ys[-1] != stored.sy[-1]) & not_(evidence.measures.bent)
            misfits = memory.misfits + (has_pair & is_misfit)
            memory = Pairs(inverse_r, joined(old.sy[1:], sy), misfits)
        descends = (p.dy > 0) & (theta > 0) & (slope < 0) & (slope > -INF)
        return Proposal(weights, slope, -slope * theta, theta, descends, memory)


def _without_contradicted(memory: Pairs, sy: Scalar, asymmetry: Small) -> Pairs:
    """Drop each pair that the newest contradicts, with all older ones.

    On a quadratic s.Y = S.y. The lower corner of a triangular inverse is the inverse of the corner.
    """
    contradicted = exceeds(asymmetry * (asymmetry / (CONTRADICTION * sy)), memory.sy)
    kept = ~any_from_here(contradicted)
    return replace(memory, inverse_r=memory.inverse_r * kept[:, None], sy=memory.sy * kept)
