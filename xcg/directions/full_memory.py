"""BFGS with every pair so far, for few unknowns.

The inverse Hessian is kept in two parts, H = K + V (theta D) V'. K is what the pairs have shown,
and V projects onto what they have not. So the guess theta D can be renewed at every step, as in
limited-memory BFGS. Plain BFGS is stuck with its first guess, and is slow to mend one too small.
"""

from dataclasses import dataclass
from typing import Any

from xcg.directions.base import Directions, Proposal
from xcg.directions.conjugacy import correction
from xcg.directions.products import Products
from xcg_backends.scalars import INF, ZERO, Flag, Scalar, sqrt, where
from xcg_backends.scalars.records import record
from xcg_backends.scalars.small import Small, dot, matvec, plus_outer
from xcg_backends.sweeps import Measures, Storage, Weights


@record
class Matrices:
    known: Small  # K
    unknown: Small  # V
    s: Small  # the last pair
    y: Small
    sy: Scalar  # 0 before the first


@dataclass(frozen=True)
class FullMemory(Directions):
    size: int
    diagonal: bool
    is_quasi_newton = True

    @property
    def storage(self) -> Storage:
        return Storage(diagonal=self.diagonal, whole=True)

    def new_memory(self, xp: Any) -> Matrices:
        n = self.size
        return Matrices(xp.zeros((n, n)), xp.eye(n), xp.zeros(n), xp.zeros(n), ZERO)

    def propose(
        self, memory: Matrices, p: Products, measures: Measures, use_diagonal: Flag, eps: float
    ) -> Proposal:
        assert measures.whole is not None
        g, s, y = measures.whole.g, p.step * measures.whole.d, measures.whole.y
        u, v, sy = correction(p.step * p.dy, dot(s, memory.y), dot(memory.s, y), memory.sy)
        s, y = s - u * memory.s, y - v * memory.y

        image, along = matvec(memory.known, y), s / sy
        half = (1 + dot(y, image) / sy) / 2 * s - image
        known = plus_outer(memory.known, (along, half), (half, along))
        unknown = plus_outer(memory.unknown, (-along, matvec(memory.unknown.T, y)))

        # theta is the geometric mean of Barzilai and Borwein's two steps.
        diagonal: Any = where(use_diagonal, measures.whole.diagonal, 1.0)
        theta = sqrt(dot(s, s / diagonal)) / sqrt(dot(y, diagonal * y))
        d = -matvec(known, g) - matvec(unknown, theta * diagonal * matvec(unknown.T, g))
        slope, dd = dot(g, d), dot(d, d)
        descends = (p.dy > 0) & (slope < 0) & (dd > 0) & (dd < INF)
        weights = Weights(ZERO, None, ZERO, use_diagonal, whole=d)
        return Proposal(weights, slope, dd, theta, descends, Matrices(known, unknown, s, y, sy))
