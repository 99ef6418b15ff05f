"""Functions from the CUTE collection, with (u, v) = (x[i], x[i+1]), i = 1..n-1."""

import functools
import itertools

from xcg_problems.arrays import (
    Array,
    Namespace,
    add_to_first,
    add_to_last,
    cube,
    fourth,
    indices,
    pad,
)
from xcg_problems.functions.define import CUTE, join_neighbours, over_neighbours, whole
from xcg_problems.problem import Evaluated
from xcg_problems.sizes import at_least


@whole(1, source=CUTE)
def arwhead(xp: Namespace, x: Array) -> Evaluated:
    """sum of (u^2 + x[n]^2)^2 - 4u + 3"""
    u, last = x[:-1], x[-1:]
    r = u**2 + last**2
    return xp.sum(r**2 - 4 * u + 3), lambda: xp.concat([4 * (r * u - 1), 4 * xp.sum(r) * last])


@whole(1, {100: 378.7691918, 1000: 3983.8179506}.get, sizes=at_least(5), source=CUTE)
def bdqrtic(xp: Namespace, x: Array) -> Evaluated:
    """sum over i <= n - 4 of (3 - 4x[i])^2
    + (x[i]^2 + 2x[i+1]^2 + 3x[i+2]^2 + 4x[i+3]^2 + 5x[n]^2)^2
    """
    square, line = x**2, 3 - 4 * x[:-4]
    r = sum((k + 1) * square[k : k - 4] for k in range(4)) + 5 * square[-1]

    def gradient() -> Array:
        weight = sum((k + 1) * pad(xp, r, k, 4 - k) for k in range(4))
        return 4 * x * add_to_last(xp, weight, 5 * xp.sum(r)) - 8 * pad(xp, line, 0, 4)

    return xp.sum(line**2 + r**2), gradient


@over_neighbours(1, lambda n: 1.0 - n, source=CUTE)
def cosine(xp: Namespace, u: Array, v: Array) -> Evaluated:
    """cos(u^2 - v / 2)"""
    phase = u**2 - v / 2
    return xp.cos(phase), lambda: (-2 * u * (sine := xp.sin(phase)), sine / 2)


@whole(8, {2000: 12003.284592}.get, source=CUTE)
def edensch(xp: Namespace, x: Array) -> Evaluated:
    """16 + sum of (u - 2)^4 + (uv - 2v)^2 + (v + 1)^2"""
    r, v = x[:-1] - 2, x[1:]
    value = 16 + xp.sum(fourth(r) + (r * v) ** 2 + (v + 1) ** 2)
    return value, lambda: join_neighbours(xp, 4 * cube(r) + 2 * r * v**2, 2 * (r**2 * v + v + 1))


@over_neighbours(2, {2: 0.0}.get, source=CUTE)
def engval1(xp: Namespace, u: Array, v: Array) -> Evaluated:
    """(u^2 + v^2)^2 - 4u + 3"""
    r = u**2 + v**2
    return r**2 - 4 * u + 3, lambda: (4 * (u * r - 1), 4 * v * r)


@whole(lambda i: i / (len(i) + 1), 1.0, source=CUTE)
def genrose(xp: Namespace, x: Array) -> Evaluated:
    """1 + sum of 100 (v - u^2)^2 + (v - 1)^2"""
    u, v = x[:-1], x[1:]
    r = v - u**2
    value = 1 + xp.sum(100 * r**2 + (v - 1) ** 2)
    return value, lambda: join_neighbours(xp, -400 * r * u, 200 * r + 2 * (v - 1))


@whole(lambda i: 2 * (i % 2) - 1, sizes=at_least(3), source=CUTE)
def nondquar(xp: Namespace, x: Array) -> Evaluated:
    """(x[1] - x[2])^2 + (x[n-1] - x[n])^2 + sum over i <= n - 2 of (u + v + x[n])^4"""
    r, first, last = x[:-2] + x[1:-1] + x[-1], x[:1] - x[1:2], x[-2:-1] - x[-1:]

    def gradient() -> Array:
        slope, rest = 4 * cube(r), x.shape[0] - 2
        ends = pad(xp, xp.concat([first, -first]), 0, rest) + pad(
            xp, xp.concat([last, -last]), rest
        )
        return (
            add_to_last(xp, pad(xp, slope, 0, 2) + pad(xp, slope, 1, 1), xp.sum(slope)) + 2 * ends
        )

    return xp.sum(first**2 + last**2) + xp.sum(fourth(r)), gradient


@whole(1, source=CUTE)
def tridia(xp: Namespace, x: Array) -> Evaluated:
    """(x[1] - 1)^2 + sum of (i + 1)(2v - u)^2"""
    r, first = 2 * x[1:] - x[:-1], x[0] - 1
    weighted = indices(xp, x)[1:] * r
    value = first**2 + xp.sum(weighted * r)
    return value, lambda: add_to_first(
        xp, join_neighbours(xp, -2 * weighted, 4 * weighted), 2 * first
    )


def _dixmaan(
    xp: Namespace, x: Array, beta: float, gamma: float, outer: int, inner: int
) -> Evaluated:
    """Dixon and Maany's family, with delta = gamma and k = (outer, inner, inner, outer)."""
    n = x.shape[0]
    m, share = n // 3, indices(xp, x) / n if outer else None

    def weighed(terms: Array, power: int) -> Array:
        for _ in range(power):
            terms = share[: terms.shape[0]] * terms  # type: ignore[index]
        return terms

    u, v, near, far, last = x[:-1], x[1:], x[: 2 * m], x[m : 3 * m], x[2 * m : 3 * m]
    scaled, lifted = weighed(x, outer), v + v**2
    chain, skip = u * lifted, near * far**2
    by_chain, by_skip = weighed(chain, inner), weighed(skip, inner)
    value = 1 + xp.sum(scaled * x) + beta * xp.sum(by_chain * chain)
    value = value + gamma * (xp.sum(by_skip * skip) + xp.sum(scaled[:m] * last))

    def gradient() -> Array:
        distant = (
            pad(xp, 2 * by_skip * far**2, 0, n - 2 * m)
            + pad(xp, 4 * by_skip * near * far, m, n - 3 * m)
            + pad(xp, weighed(last, outer), 0, n - m)
            + pad(xp, scaled[:m], 2 * m, n - 3 * m)
        )
        neighbours = join_neighbours(xp, by_chain * lifted, by_chain * u * (1 + 2 * v))
        return 2 * scaled + 2 * beta * neighbours + gamma * distant

    return value, gradient


def _define_dixmaans() -> None:
    powers = (0, 0), (1, 0), (2, 0), (2, 1)
    weights = (0, 0.125), (0.0625, 0.0625), (0.125, 0.125), (0.26, 0.26)
    members = zip("abcdefghijklmnop", itertools.product(powers, weights), strict=True)
    for letter, ((outer, inner), (beta, gamma)) in members:
        term = functools.partial(_dixmaan, beta=beta, gamma=gamma, outer=outer, inner=inner)
        vars(term)["__name__"] = f"dixmaan{letter}"
        term.__doc__ = (
            f"Dixon-Maany with beta = {beta}, gamma = delta = {gamma}, "
            f"k = ({outer}, {inner}, {inner}, {outer})"
        )
        whole(2, 1.0, sizes=at_least(3), source=CUTE)(term)


_define_dixmaans()
