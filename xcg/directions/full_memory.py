"""BFGS with every pair so far, for few unknowns.

The inverse Hessian is kept in two parts, H = K + V (theta D) V'. K is what the pairs have shown,
and V projects onto what they have not. So the guess theta D can be renewed at every step, as in
limited-memory BFGS. Plain BFGS is stuck with its first guess, and is slow to mend one too small.
"""

from dataclasses import dataclass

from xcg.directions.base import Directions, Evidence, Proposal
from xcg.directions.conjugacy import correction
from xcg_backends.scalars import INF, NONE_YET, TRUE, ZERO, Count, Scalar, not_
from xcg_backends.scalars.records import record
from xcg_backends.sweeps import Fold, Storage, Weights


@record
class LastPair:
    sy: Scalar  # 0 before the first
    count: Count  # of all pairs in the matrices


@dataclass(frozen=True)
class FullMemory(Directions):
    """The matrices are vector work, so `xcg_backends/sweeps/matrices.py` has their formulas."""

    storage: Storage
    is_quasi_newton = True

    def new_memory(self) -> LastPair:
        return LastPair(ZERO, NONE_YET)

    def pairs_in(self, memory: LastPair) -> Count:
        return memory.count

    def propose(self, memory: LastPair, evidence: Evidence) -> Proposal:
        p, last, trial = evidence.products, evidence.measures.last_pair, evidence.trial
        assert last is not None
        u, v, sy = correction(p.step * p.dy, p.step * last.yd, last.sy, memory.sy)
        new = evidence.fold(Fold(trial, u, v, sy, is_first=not_(memory.sy > 0)))
        descends = (p.dy > 0) & (new.slope < 0) & (new.dd > 0) & (new.dd < INF)
        weights = Weights(ZERO, ZERO, ZERO, trial.use_diagonal, use_matrices=TRUE)
        memory = LastPair(sy, memory.count + 1)
        return Proposal(weights, new.slope, new.dd, new.theta, descends, memory)
