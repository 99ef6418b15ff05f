"""Minima that are degenerate or not unique, curved valleys, and a least f of 0 by cancellation."""

import numpy as np

from xcg_problems.arrays import Array
from xcg_problems.endings.case import Case, Draw, double, kind, single
from xcg_problems.endings.parts import (
    bowl,
    moved,
    rescaled,
    shifted_bowl,
    valley,
)


def _even_power(draw: Draw, powers: Array) -> Case:
    n, powers = len(powers), single(powers)
    mixing = draw.mixing(n)

    def function(x: Array) -> tuple[Array, Array]:
        u = mixing @ x
        odd = u ** (powers - 1)
        return odd @ u, (powers * odd) @ mixing

    start = np.linalg.solve(mixing, draw.signed(n))
    return moved(Case(function, start, np.zeros(n), scale=n), draw.normal(n))


@kind
def quartic(draw: Draw) -> Case:
    return _even_power(draw, [4] * draw.size(1, 6))


@kind
def mixed_powers(draw: Draw) -> Case:
    return _even_power(draw, [2, 4, 6, 2, 4][: draw.size(2, 5)])


@kind
def powell_singular(draw: Draw) -> Case:
    rows = single([[1, 10, 0, 0], [0, 0, 1, -1], [0, 1, -2, 0], [1, 0, 0, -1]])
    weights, powers = single([1, 5, 1, 10]), single([2, 2, 4, 4])

    def function(x: Array) -> tuple[Array, Array]:
        u = rows @ x
        odd = weights * u ** (powers - 1)
        return odd @ u, (powers * odd) @ rows

    return Case(function, [3, -1, 0, 1] + 0.2 * draw.normal(4), np.zeros(4), scale=20)


@kind
def quartic_above_one(draw: Draw) -> Case:
    return rescaled(quartic(draw), offset=draw.uniform(1, 10))


@kind
def rank_deficient(draw: Draw) -> Case:
    rank, n = draw.size(2, 4), draw.size(5, 9)
    inner, rows = moved(bowl(draw, rank), draw.signed(rank)), draw.mixing(n)[:rank]

    def function(x: Array) -> tuple[Array, Array]:
        f, g = inner.function(rows @ x)
        return f + 1, g @ rows

    inverse = np.linalg.pinv(double(rows))
    return Case(
        function, inverse @ inner.start + 0.1 * draw.normal(n), inverse @ double(inner.answer)
    )


@kind
def idle_unknowns(draw: Draw) -> Case:
    inner, idle = shifted_bowl(draw), [0, 1, draw.decades(-6, 6)]

    def function(x: Array) -> tuple[Array, Array]:
        f, g = inner.function(x[3:])
        return f, np.concatenate([np.zeros(3, x.dtype), g])

    return Case(function, np.r_[idle, inner.start], np.r_[idle, double(inner.answer)])


@kind
def rayleigh_quotient(draw: Draw) -> Case:
    """It does not depend on the length of x, and its other stationary points are not minima."""
    n = draw.size(3, 8)
    root = draw.mixing(n)

    def function(x: Array) -> tuple[Array, Array]:
        u, square = root @ x, x @ x
        f = u @ u / square
        return f, 2 * (u @ root - f * x) / square

    vectors, length = np.linalg.svd(double(root))[2], draw.decades(-3, 3)
    return Case(function, length * draw.signed(n) @ vectors, length * vectors[-1])


@kind
def factorisation(draw: Draw) -> Case:
    """Every local minimum is a truncated singular value decomposition."""
    seen = draw.normal(5, 2) @ draw.normal(2, 4) + 0.05 * draw.normal(5, 4)

    def function(x: Array) -> tuple[Array, Array]:
        left, right = x[:10].reshape(5, 2), x[10:].reshape(2, 4)
        misfit = left @ right - seen
        return np.sum(misfit**2), 2 * np.append(misfit @ right.T, left.T @ misfit)

    u, s, v = np.linalg.svd(double(seen))
    return Case(function, 0.3 * draw.normal(18), np.append(u[:, :2] * s[:2], v[:2]))


@kind
def sphere_of_minima(draw: Draw) -> Case:
    n = draw.size(2, 6)

    def function(x: Array) -> tuple[Array, Array]:
        gap = x @ x - 1
        return gap * gap, 4 * gap * x

    case = Case(function, 2.5 * draw.signed(n), np.eye(n)[0], scale=1)
    return moved(case, units=draw.decades(-3, 3))


@kind
def rosenbrock(draw: Draw) -> Case:
    return valley(draw, draw.size(1, 3))


@kind
def steep_valley(draw: Draw) -> Case:
    return valley(draw, 1, float(draw.decades(3, draw.by_precision(4, 6))))


@kind
def cubic_valley(draw: Draw) -> Case:
    return moved(valley(draw, 1, power=3), units=draw.decades(-4, 4, 2))


@kind
def tilted_ring(draw: Draw) -> Case:
    """A circular trough, started near its highest point."""
    steepness, angle = float(draw.decades(1, 3)), draw.uniform(0.3, 1)

    def function(x: Array) -> tuple[Array, Array]:
        gap = x @ x - 1
        return x[0] + steepness * gap * gap, single([1, 0]) + 4 * steepness * gap * x

    radius = np.roots([4 * steepness, 0, -4 * steepness, 1]).real.min()
    return Case(function, np.r_[np.cos(angle), np.sin(angle)], np.r_[radius, 0])


@kind
def divergence(draw: Draw) -> Case:
    """Kullback and Leibler's, between a distribution and the softmax of x."""
    n = draw.size(3, 10)
    weights = draw.uniform(0.2, 1, n)

    def function(x: Array) -> tuple[Array, Array]:
        p = weights.astype(x.dtype)
        p /= p.sum()
        log_q = x - np.logaddexp.reduce(x)
        return p @ np.log(p) - p @ log_q, np.exp(log_q) - p

    answer = np.log(double(weights))
    return Case(function, answer + np.linspace(-1, 1, n) * draw.signed(n), answer, terms=3)


@kind
def one_minus_cosine(draw: Draw) -> Case:
    n = draw.size(2, 8)
    phases, weights = draw.normal(n), draw.uniform(0.3, 3, n)

    def function(x: Array) -> tuple[Array, Array]:
        return weights @ (1 - np.cos(x - phases)), weights * np.sin(x - phases)

    return Case(function, phases + draw.signed(n), double(phases), terms=float(weights.sum()))


@kind
def expanded_square(draw: Draw) -> Case:
    n = draw.size(2, 8)
    root, centre = draw.mixing(n), 3 * draw.signed(n)

    def function(x: Array) -> tuple[Array, Array]:
        u, v = root @ x, root @ centre.astype(x.dtype)
        return u @ u - 2 * (u @ v) + v @ v, 2 * (u - v) @ root

    return Case(
        function, np.zeros(n), double(centre), terms=2 * float(np.sum((root @ centre) ** 2))
    )


@kind
def exponential_less_tangent(draw: Draw) -> Case:
    n = draw.size(1, 6)
    mixing = draw.mixing(n)

    def function(x: Array) -> tuple[Array, Array]:
        u = mixing @ x
        return np.sum(np.exp(u) - 1 - u), (np.exp(u) - 1) @ mixing

    return Case(function, draw.signed(n), np.zeros(n), terms=n)
