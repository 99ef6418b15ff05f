"""Sums over the pairs (a, b) = (x1, x2), (x3, x4), ..."""

import math

from xcg_problems.arrays import Array, Namespace, cube, fourth
from xcg_problems.functions.define import CUTE, UNCHECKED, over_pairs
from xcg_problems.problem import Evaluated


@over_pairs(1)
def diagonal4(xp: Namespace, a: Array, b: Array) -> Evaluated:
    """(a^2 + 100 b^2) / 2"""
    return (a**2 + 100 * b**2) / 2, lambda: (a, 100 * b)


@over_pairs((1, 0.8))
def ext_beale(xp: Namespace, a: Array, b: Array) -> Evaluated:
    """(1.5 - a (1 - b))^2 + (2.25 - a (1 - b^2))^2 + (2.625 - a (1 - b^3))^2"""
    p, q, r = b - 1, b**2 - 1, cube(b) - 1
    s, t, w = 1.5 + a * p, 2.25 + a * q, 2.625 + a * r
    value = s**2 + t**2 + w**2
    return value, lambda: (2 * (s * p + t * q + w * r), 2 * a * (s + b * (2 * t + 3 * b * w)))


@over_pairs(0.1)
def ext_bd1(xp: Namespace, a: Array, b: Array) -> Evaluated:
    """(a^2 + b^2 - 2)^2 + (exp(a - 1) - b)^2"""
    growth = xp.exp(a - 1)
    r, s = a**2 + b**2 - 2, growth - b
    return r**2 + s**2, lambda: (4 * a * r + 2 * s * growth, 4 * b * r - 2 * s)


@over_pairs(1, source=CUTE, uncertain="'DENSCHANA' is read as DENSCHNA, extended by pairs")
def ext_denschna(xp: Namespace, a: Array, b: Array) -> Evaluated:
    """a^4 + (a + b)^2 + (exp(b) - 1)^2"""
    r, s = a + b, xp.expm1(b)
    return fourth(a) + r**2 + s**2, lambda: (4 * cube(a) + 2 * r, 2 * r + 2 * s * (s + 1))


@over_pairs(1)
def ext_denschnb(xp: Namespace, a: Array, b: Array) -> Evaluated:
    """(a - 2)^2 (1 + b^2) + (b + 1)^2"""
    r, weight = a - 2, 1 + b**2
    return r**2 * weight + (b + 1) ** 2, lambda: (2 * r * weight, 2 * b * r**2 + 2 * (b + 1))


@over_pairs((2, 0))
def ext_denschnf(xp: Namespace, a: Array, b: Array) -> Evaluated:
    """(2 (a + b)^2 + (a - b)^2 - 8)^2 + (5a^2 + (b - 3)^2 - 9)^2"""
    r, s = 2 * (a + b) ** 2 + (a - b) ** 2 - 8, 5 * a**2 + (b - 3) ** 2 - 9
    return r**2 + s**2, lambda: (
        4 * r * (3 * a + b) + 20 * s * a,
        4 * r * (a + 3 * b) + 4 * s * (b - 3),
    )


@over_pairs(1.5, lambda n: 15.8635258 * n / 2)
def ext_ep1(xp: Namespace, a: Array, b: Array) -> Evaluated:
    """(exp(t) - 5)^2 + t^2 (t - 11)^2, t = a - b"""
    t = a - b
    growth, s = xp.exp(t), t * (t - 11)

    def derivatives() -> tuple[Array, Array]:
        by_t = 2 * (growth - 5) * growth + 2 * s * (2 * t - 11)
        return by_t, -by_t

    return (growth - 5) ** 2 + s**2, derivatives


@over_pairs((0.5, -2))
def ext_freudenstein_roth(xp: Namespace, a: Array, b: Array) -> Evaluated:
    """(a - 13 + 5b^2 - b^3 - 2b)^2 + (a - 29 + b^3 + b^2 - 14b)^2"""
    r, s = a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b
    return r**2 + s**2, lambda: (
        2 * (r + s),
        2 * (r * ((10 - 3 * b) * b - 2) + s * ((3 * b + 2) * b - 14)),
    )


@over_pairs(1.5, -math.inf)
def ext_himmelbh(xp: Namespace, a: Array, b: Array) -> Evaluated:
    """a^3 - 3a + b^2 - 2b + 2"""
    return cube(a) - 3 * a + b**2 - 2 * b + 2, lambda: (3 * a**2 - 3, 2 * b - 2)


@over_pairs(1)
def ext_himmelblau(xp: Namespace, a: Array, b: Array) -> Evaluated:
    """(a^2 + b - 11)^2 + (a + b^2 - 7)^2"""
    r, s = a**2 + b - 11, a + b**2 - 7
    return r**2 + s**2, lambda: (4 * a * r + 2 * s, 2 * r + 4 * b * s)


@over_pairs((1.1, 0.1), lambda n: -1.0006242 * n / 2)
def ext_maratos(xp: Namespace, a: Array, b: Array) -> Evaluated:
    """a + 100 (a^2 + b^2 - 1)^2"""
    r = a**2 + b**2 - 1
    return a + 100 * r**2, lambda: (1 + 400 * a * r, 400 * b * r)


@over_pairs((3, 0.1), lambda n: 0.7731991 * n / 2)
def ext_psc1(xp: Namespace, a: Array, b: Array) -> Evaluated:
    """(a^2 + b^2 + ab)^2 + sin(a)^2 + cos(b)^2"""
    r = a**2 + b**2 + a * b
    return r**2 + xp.sin(a) ** 2 + xp.cos(b) ** 2, lambda: (
        2 * r * (2 * a + b) + xp.sin(2 * a),
        2 * r * (2 * b + a) - xp.sin(2 * b),
    )


@over_pairs((-1.2, 1))
def ext_rosenbrock(xp: Namespace, a: Array, b: Array) -> Evaluated:
    """100 (b - a^2)^2 + (1 - a)^2"""
    r, s = b - a**2, 1 - a
    return 100 * r**2 + s**2, lambda: (-400 * a * r - 2 * s, 200 * r)


@over_pairs(2)
def ext_tridiagonal1(xp: Namespace, a: Array, b: Array) -> Evaluated:
    """(a + b - 3)^2 + (a - b + 1)^4"""
    r, s = a + b - 3, a - b + 1

    def derivatives() -> tuple[Array, Array]:
        by_r, by_s = 2 * r, 4 * cube(s)
        return by_r + by_s, by_r - by_s

    return r**2 + fourth(s), derivatives


@over_pairs((-1.2, 1))
def ext_white_holst(xp: Namespace, a: Array, b: Array) -> Evaluated:
    """100 (b - a^3)^2 + (1 - a)^2"""
    r, s = b - cube(a), 1 - a
    return 100 * r**2 + s**2, lambda: (-600 * a**2 * r - 2 * s, 200 * r)


@over_pairs(-2, source="the SMMAR and MSCG papers", uncertain=UNCHECKED)
def shallow(xp: Namespace, a: Array, b: Array) -> Evaluated:
    """(a^2 - b)^2 + (1 - a)^2"""
    r, s = a**2 - b, 1 - a
    return r**2 + s**2, lambda: (4 * a * r - 2 * s, -2 * r)
