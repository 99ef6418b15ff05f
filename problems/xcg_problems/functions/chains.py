"""Functions that tie each variable to its neighbours: (u, v) = (x[i], x[i+1]), i = 1..n-1."""

import math

from xcg_problems.arrays import Array, Namespace, add_to_first, add_to_last, cube, indices, pad
from xcg_problems.functions.define import (
    COMMON,
    UNCHECKED,
    join_neighbours,
    left_of,
    over_neighbours,
    right_of,
    whole,
)
from xcg_problems.functions.pairs import ext_tridiagonal1
from xcg_problems.problem import Evaluated
from xcg_problems.sizes import at_least

SMMAR = "the SMMAR paper"


@over_neighbours(2, {2: -14.5595263}.get, source=SMMAR, uncertain=UNCHECKED)
def engval8(xp: Namespace, u: Array, v: Array) -> Evaluated:
    """(u^2 + v^2)^2 + 8u - 7"""
    r = u**2 + v**2
    return r**2 + 8 * u - 7, lambda: (4 * u * r + 8, 4 * v * r)


@over_neighbours(1, -math.inf)
def ext_tridiagonal2(xp: Namespace, u: Array, v: Array) -> Evaluated:
    """(uv - 1)^2 + 0.1 (u + 1)(v + 1)"""
    r = u * v - 1
    value = r**2 + 0.1 * (u + 1) * (v + 1)
    return value, lambda: (2 * r * v + 0.1 * (v + 1), 2 * r * u + 0.1 * (u + 1))


@over_neighbours(0)
def fletchcr(xp: Namespace, u: Array, v: Array) -> Evaluated:
    """100 (v - u + 1 - u^2)^2"""
    r = v - u + 1 - u**2
    return 100 * r**2, lambda: (-200 * r * (1 + 2 * u), 200 * r)


@over_neighbours(1)
def gen_quartic(xp: Namespace, u: Array, v: Array) -> Evaluated:
    """u^2 + (v + u^2)^2"""
    square = u**2
    r = v + square
    return square + r**2, lambda: (u * (2 + 4 * r), 2 * r)


@over_neighbours(2, {2: 0, 4: 1.3705382, 10: 7.2112167, 100: 97.2103075, 1000: 997.2103075}.get)
def gen_tridiagonal1(xp: Namespace, u: Array, v: Array) -> Evaluated:
    """(u + v - 3)^2 + (u - v + 1)^4"""
    return ext_tridiagonal1(xp, u, v)


@whole(-1)
def broyden_tridiagonal(xp: Namespace, x: Array) -> Evaluated:
    """(3x[1] - 2x[1]^2)^2 + sum over i > 1 of (3x[i] - 2x[i]^2 - x[i-1] - 2x[i+1] + 1)^2"""
    coupling = 1 - x[:-1] - 2 * right_of(xp, x)[1:]
    r = (3 - 2 * x) * x + pad(xp, coupling, before=1)

    def gradient() -> Array:
        from_left = pad(xp, r[1:-1], before=2)  # the first residual does not hold x[2]
        return 2 * (r * (3 - 4 * x) - right_of(xp, r) - 2 * from_left)

    return xp.sum(r**2), gradient


@whole(-1)
def gen_tridiagonal2(xp: Namespace, x: Array) -> Evaluated:
    """sum of ((5 - 3x[i] - x[i]^2) x[i] - x[i-1] - 3x[i+1] + 1)^2"""
    r = (5 - 3 * x - x**2) * x - left_of(xp, x) - 3 * right_of(xp, x) + 1
    return xp.sum(
        r**2
    ), lambda: 2 * (r * (5 - 6 * x - 3 * x**2) - right_of(xp, r) - 3 * left_of(xp, r))


@whole(-1, uncertain="CUTEst's version has no (x[1] - x[2])^2")
def dixon3dq(xp: Namespace, x: Array) -> Evaluated:
    """(x[1] - 1)^2 + (x[n] - 1)^2 + sum of (u - v)^2"""
    r, first, last = x[:-1] - x[1:], x[0] - 1, x[-1] - 1
    return first**2 + last**2 + xp.sum(
        r**2
    ), lambda: 2 * add_to_last(xp, add_to_first(xp, join_neighbours(xp, r, -r), first), last)


@whole(49, source=COMMON)
def dixon_price(xp: Namespace, x: Array) -> Evaluated:
    """(x[1] - 1)^2 + sum of (i + 1)(2v^2 - u)^2"""
    r, first = 2 * x[1:] ** 2 - x[:-1], x[0] - 1
    weighted = indices(xp, x)[1:] * r
    return first**2 + xp.sum(weighted * r), lambda: add_to_first(
        xp, join_neighbours(xp, -2 * weighted, 8 * weighted * x[1:]), 2 * first
    )


@whole(3, sizes=at_least(3))
def dqdrtic(xp: Namespace, x: Array) -> Evaluated:
    """sum over i <= n - 2 of x[i]^2 + 100 x[i+1]^2 + 100 x[i+2]^2"""
    a, b, c = x[:-2], x[1:-1], x[2:]
    return xp.sum(
        a**2 + 100 * (b**2 + c**2)
    ), lambda: 2 * pad(xp, a, 0, 2) + 200 * (pad(xp, b, 1, 1) + pad(xp, c, 2, 0))


@whole(1, source=SMMAR, uncertain=UNCHECKED)
def gen_quartic2(xp: Namespace, x: Array) -> Evaluated:
    """(x[1]^2 - 1)^2 + sum of (v^2 - u - 2)^2"""
    r = x[1:] ** 2 - x[:-1] - 2
    return (x[0] ** 2 - 1) ** 2 + xp.sum(r**2), lambda: add_to_first(
        xp, join_neighbours(xp, -2 * r, 4 * r * x[1:]), 4 * (cube(x[0]) - x[0])
    )


@whole(-1, source=SMMAR, uncertain=UNCHECKED)
def tridiagonal_double_bordered(xp: Namespace, x: Array) -> Evaluated:
    """(x[1] - 1)^2 + sum of (x[1] - u / 2 - v / 2)^2"""
    r, first = x[0] - (x[:-1] + x[1:]) / 2, x[0] - 1
    return first**2 + xp.sum(r**2), lambda: add_to_first(
        xp, -join_neighbours(xp, r, r), 2 * (first + xp.sum(r))
    )
