"""Al-Baali's self-scaled Broyden update, as Urban, Stefanou and Pons (2025) use it for networks.

It keeps one matrix H, from the identity. With v = s / s.y - H y / y.Hy,

    H <- (H - Hy Hy' / y.Hy + phi (y.Hy) v v') / tau + s s' / s.y.

phi = 1 and tau = 1 would be BFGS. One departure: if the first step shows that the identity is of no
use in the units of x and f, H begins as the diagonal that `auto` would take.
"""

from dataclasses import dataclass

from xcg.algorithm.directions.base import AcceptedStep, Directions, Proposal, dense_proposal
from xcg.algorithm.directions.products import Products
from xcg_backends.scalars import (
    ONE,
    ZERO_COUNT,
    Count,
    Flag,
    Scalar,
    clip,
    maximum,
    minimum,
    sqrt,
    where,
)
from xcg_backends.scalars.records import record
from xcg_backends.sweeps import Storage
from xcg_backends.sweeps.matrices import DenseStep, Matrices, Workspace

FARTHEST_FROM_ONE = 1e8  # s.y / y.y further from 1 than this rules out the identity


@record
class Updates:
    count: Count


@dataclass(frozen=True)
class SelfScaledBroyden(Directions):
    storage = Storage(diagonal=True, matrices=1)
    is_quasi_newton = True

    def new_memory(self) -> Updates:
        return Updates(ZERO_COUNT)

    def pairs_in(self, memory: Updates) -> Count:
        return memory.count

    def propose(self, memory: Updates, last_step: AcceptedStep) -> Proposal:
        p, trial = last_step.products, last_step.trial
        given = p, memory.count == 0, trial.use_diagonal, last_step.size
        new = last_step.run_dense(_update, trial, given)
        proposal = dense_proposal(new, last_step, Updates(memory.count + 1))
        # This step promises the same decrease as an exact search along the last direction.
        proposal.first_step = minimum(ONE, 1.01 * p.step * p.pd * (p.pd / p.dy) / -new.slope)
        return proposal


def _update(work: Workspace, given: tuple[Products, Flag, Flag, Scalar]) -> DenseStep:
    (p, is_first, use_diagonal, size), y = given, work.y
    s, sy = work.d * p.step, p.step * p.dy
    ss, yy = work.dots((s, s / work.diagonal), (y, y * work.diagonal))
    is_far = (use_diagonal > 0) | (sy > FARTHEST_FROM_ONE * yy) | (yy > FARTHEST_FROM_ONE * sy)
    first_theta = where(is_far, sy / yy, ONE)
    inverse = work.matrices(restarts=is_first, diagonal=work.diagonal * first_theta).symmetric

    (yhy,) = work.dots((y, hy := inverse.times(y)))
    b = where(is_first > 0, ss / first_theta / sy, -p.step * p.pd / p.dy)  # s.inverse(H)s / s.y
    phi, tau = _phi_and_tau(b, yhy / sy, size)
    v = s * (1 / sy) - hy * (1 / yhy)
    pairs = (hy, hy * (-1 / (yhy * tau))), (v, v * (phi * yhy / tau)), (s, s * (1 / sy))
    inverse = inverse.plus(*pairs, multiple=1 / tau)
    direction = work.keep(Matrices(inverse, None, s, y), -inverse.times(work.g))
    slope, dd = work.dots((work.g, direction), (direction, direction))
    return DenseStep(slope, dd, ONE, sy)


def _phi_and_tau(b: Scalar, h: Scalar, size: Scalar) -> tuple[Scalar, Scalar]:
    """In the paper's letters, where h is y.Hy / s.y."""
    a = maximum(b * h - 1, 1e-12)
    rho = minimum(ONE, h / (1 + a) / (1 + sqrt(a / (1 + a))))  # avoids cancellation
    theta = maximum((rho - 1) / a, minimum(1 / rho, (1 - b) / b))
    sigma = maximum(1 + a * theta, rho)
    q, cap = sigma ** (1 / (1 - maximum(size, 2.0))), minimum(ONE, 1 / b)
    tau = where(theta <= 0, minimum(q * cap, sigma), cap * minimum(q, 1 / theta))
    return (1 - theta) / sigma, clip(tau, 0.01, 100.0)
