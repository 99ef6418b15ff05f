"""BFGS with every pair so far, for few unknowns.

The inverse Hessian is kept in two parts, H = K + V (theta D) V'. K is what the pairs have shown,
and V projects onto what they have not. So the guess theta D can be renewed at every step, as in
limited-memory BFGS. Plain BFGS is stuck with its first guess, and is slow to mend one too small.
"""

from dataclasses import dataclass

from xcg.algorithm.directions.base import AcceptedStep, Directions, Proposal, dense_proposal
from xcg.algorithm.directions.conjugacy import correction
from xcg.algorithm.directions.products import Products
from xcg_backends.arrays import Array
from xcg_backends.scalars import ZERO, ZERO_COUNT, Count, Scalar, not_, sqrt
from xcg_backends.scalars.records import record
from xcg_backends.sweeps import Storage
from xcg_backends.sweeps.matrices import DenseStep, Matrices, Workspace


@record
class LastPair:
    sy: Scalar  # 0 before the first
    count: Count  # the number of pairs so far


@dataclass(frozen=True)
class FullMemory(Directions):
    storage: Storage
    is_quasi_newton = True

    def new_memory(self) -> LastPair:
        return LastPair(ZERO, ZERO_COUNT)

    def pairs_in(self, memory: LastPair) -> Count:
        return memory.count

    def propose(self, memory: LastPair, last_step: AcceptedStep) -> Proposal:
        new = last_step.run_dense(_update, last_step.trial, (last_step.products, memory.sy))
        return dense_proposal(new, last_step, LastPair(new.sy, memory.count + 1))


def _update(work: Workspace, given: tuple[Products, Scalar]) -> DenseStep:
    (p, last_sy), g, diagonal = given, work.g, work.diagonal
    old = work.matrices(restarts=not_(last_sy > 0), diagonal=g * 0.0)
    last_s_y, last_y_d = work.dots((old.s, work.y), (old.y, work.d))
    u, v, sy = correction(p.step * p.dy, p.step * last_y_d, last_s_y, last_sy)
    s, y = work.d * p.step - old.s * u, work.y - old.y * v

    (vy, vg), ky = old.projector.transposed_times(y, g), old.symmetric.times(y)
    yky, sg, ss, yy = work.dots((y, ky), (s, g), (s, s / diagonal), (y, y * diagonal))
    # The geometric mean of Barzilai and Borwein's two steps. With the shorter one, a network
    # takes half as many evaluations again.
    theta = sqrt(ss) / sqrt(yy)

    # BFGS adds a b' + b a' to K, and takes a (V'y)' from V.
    a, b = s * (1 / sy), s * ((1 + yky / sy) / 2) - ky
    symmetric = old.symmetric.plus((a, b), (b, a))
    projector = old.projector.plus((a, -vy))
    direction = -symmetric.times(g)
    direction = direction - projector.times((vg - vy * (sg / sy)) * diagonal) * theta
    direction = work.keep(Matrices(symmetric, projector, s, y), direction)
    slope, dd = work.dots((g, direction), (direction, direction))
    return DenseStep(slope, dd, theta, sy)


def inverse_hessian_times(m: Matrices, v: Array, diagonal: Array) -> tuple[Array, Scalar]:
    """H v and theta, from NumPy's arrays."""
    theta = sqrt(m.s @ (m.s / diagonal)) / sqrt(m.y @ (diagonal * m.y))
    return m.symmetric @ v + m.projector @ (theta * diagonal * (v @ m.projector)), theta
