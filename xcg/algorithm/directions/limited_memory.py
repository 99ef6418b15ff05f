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

from xcg.algorithm.directions.base import AcceptedStep, Directions, Proposal
from xcg.algorithm.directions.conjugacy import correction
from xcg_backends.scalars import (
    INF,
    ONE,
    TRUE,
    ZERO,
    ZERO_COUNT,
    Count,
    Flag,
    Scalar,
    clip,
    log,
    not_,
    power_of_two_near,
    sqrt,
    where,
)
from xcg_backends.scalars.records import record, replace
from xcg_backends.scalars.small import (
    SmallArray,
    any_from_here,
    count_positive,
    dot,
    exceeds,
    joined,
    matvec,
    mirrored,
    with_last_column,
)
from xcg_backends.sweeps import PairWeights, Storage, Weights
from xcg_backends.sweeps.measures import Measures, PairMeasures

CONTRADICTION = 0.1  # a stored pair goes if (s.Y - S.y)^2 exceeds this times (s.y)(S.Y)
STORED_LENGTH = 2.0**90  # the norm of a row in float32, whose entries may then be 1e60 apart
SLOW_LOG_GG_RATIO = math.log(0.5)  # while g.g falls faster than this, more pairs would save nothing
NEWEST_WEIGHT = 0.1  # of the latest iteration in the mean


@record
class RowScales:
    """A true row is the stored one times its scale."""

    s: SmallArray
    y: SmallArray
    z: SmallArray | None = None  # for the rows of M Y


@record
class Pairs:
    """The small matrices of the stored pairs, oldest first. A missing or dropped pair has zeros."""

    inverse_r: SmallArray
    sy: SmallArray
    nonconjugate_pairs: Count  # how many were far from conjugate to the pair before
    log_gg_ratio: Scalar | None = None  # a running mean of log(g.g / p.p)
    scales: RowScales | None = None


@dataclass(frozen=True)
class LimitedMemory(Directions):
    storage: Storage  # the newest pair needs no row, so it has one row fewer than pairs
    keeps_older_pairs: bool = True  # false for the newest pair alone
    drops_contradicted: bool = True
    switch_after_nonconjugate: int = 0  # such pairs, before the memory may grow
    is_bold: bool = False  # theta is the geometric mean of Barzilai and Borwein's two steps
    is_quasi_newton = True

    def should_switch(self, memory: Pairs) -> Flag:
        if memory.log_gg_ratio is None:
            return TRUE
        return (memory.nonconjugate_pairs >= self.switch_after_nonconjugate) & (
            memory.log_gg_ratio > SLOW_LOG_GG_RATIO
        )

    def new_memory(self) -> Pairs:
        k = self.storage.pairs
        of_z = np.ones(k) if self.storage.operator else None
        scales = RowScales(np.ones(k), np.ones(k), of_z) if self.storage.float32_pairs else None
        return Pairs(
            np.zeros((k, k)),
            np.zeros(k),
            ZERO_COUNT,
            ZERO if self.switch_after_nonconjugate else None,
            scales,
        )

    def pairs_in(self, memory: Pairs) -> Count:
        return count_positive(memory.sy)

    def propose(self, memory: Pairs, last_step: AcceptedStep) -> Proposal:
        p, stored = last_step.products, last_step.measures.pairs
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
        has_pair, use_diagonal = memory.sy[-1] > 0, last_step.trial.use_diagonal
        if self.is_bold:
            diagonal = last_step.measures.diagonal
            dd = p.dd if diagonal is None else where(use_diagonal, diagonal.dd, p.dd)
            theta = p.step * sqrt(dd) / sqrt(gram[-2, -2])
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
        if self.storage.operator:
            pairs.of_z, pairs.v_z = ONE, v
        scales = memory.scales
        if scales is not None:
            pairs, scales = _for_stored_rows(pairs, scales, last_step.measures)
        weights = Weights(-theta, theta * alpha, of_newest * p.step, use_diagonal, pairs)
        if self.keeps_older_pairs:
            inverse_r = with_last_column(old.inverse_r[1:, 1:], joined(column[1:], -1.0) / -sy)
            is_nonconjugate = (
                (u == 0) & (ys[-1] != stored.sy[-1]) & not_(last_step.measures.is_clipped)
            )
            nonconjugate_pairs = memory.nonconjugate_pairs + (has_pair & is_nonconjugate)
            log_gg_ratio = memory.log_gg_ratio
            if log_gg_ratio is not None:
                log_gg_ratio = (1 - NEWEST_WEIGHT) * log_gg_ratio + NEWEST_WEIGHT * log(p.gg / p.pp)
            memory = Pairs(inverse_r, joined(old.sy[1:], sy), nonconjugate_pairs, log_gg_ratio)
        memory = replace(memory, scales=scales)
        descends = (p.dy > 0) & (theta > 0) & (slope < 0) & (slope > -INF)
        return Proposal(weights, slope, -slope * theta, theta, descends, memory)


def _of_true_rows(m: PairMeasures, scales: RowScales) -> PairMeasures:
    basis = joined(scales.y, 1.0, 1.0)
    if scales.z is None:
        gram = m.gram * basis * basis[:, None]
    else:
        gram = mirrored(m.gram * joined(scales.z, 1.0, 1.0) * basis[:, None])
    return PairMeasures(m.sg * scales.s, m.sy * scales.s, m.yd * scales.y, gram)


def _for_stored_rows(w: PairWeights, old: RowScales, m: Measures) -> tuple[PairWeights, RowScales]:
    s, y = _row_scale(w.of_d * sqrt(m.dd)), _row_scale(sqrt(m.yy))
    u, v = w.u * (old.s[-1] / s), w.v * (old.y[-1] / y)
    weights = PairWeights(w.s * old.s, w.y * old.y, u, v, w.in_use, w.of_d / s, 1 / y)
    scales = RowScales(joined(old.s[1:], s), joined(old.y[1:], y))
    if old.z is not None and m.operator is not None:
        z = _row_scale(sqrt(m.operator.length))
        weights.y, weights.of_z, weights.v_z = w.y * old.z, 1 / z, w.v * (old.z[-1] / z)
        scales.z = joined(old.z[1:], z)
    return weights, scales


def _row_scale(length: Scalar) -> Scalar:
    return power_of_two_near(clip(length, 1e-250, 1e250)) / STORED_LENGTH


def _without_contradicted(memory: Pairs, sy: Scalar, asymmetry: SmallArray) -> Pairs:
    """Drop each pair that the newest contradicts, with all older ones.

    On a quadratic s.Y = S.y. The lower corner of a triangular inverse is the inverse of the corner.
    """
    contradicted = exceeds(asymmetry * (asymmetry / (CONTRADICTION * sy)), memory.sy)
    kept = ~any_from_here(contradicted)
    return replace(memory, inverse_r=memory.inverse_r * kept[:, None], sy=memory.sy * kept)
