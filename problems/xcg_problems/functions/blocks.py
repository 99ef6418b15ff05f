"""Sums over the fours (a, b, c, d) = (x1, ..., x4), (x5, ..., x8), ..."""

from xcg_problems.arrays import Array, Namespace, cube, fourth
from xcg_problems.functions.define import ADORIO, over_fours
from xcg_problems.problem import Evaluated
from xcg_problems.sizes import exactly


@over_fours((3, -1, 0, 1))
def ext_powell(xp: Namespace, a: Array, b: Array, c: Array, d: Array) -> Evaluated:
    """(a + 10b)^2 + 5 (c - d)^2 + (b - 2c)^4 + 10 (a - d)^4"""
    p, q, r, s = a + 10 * b, c - d, b - 2 * c, a - d

    def derivatives() -> tuple[Array, ...]:
        by_q, by_r, by_s = 10 * q, 4 * cube(r), 40 * cube(s)
        return 2 * p + by_s, 20 * p + by_r, by_q - 2 * by_r, -by_q - by_s

    return p**2 + 5 * q**2 + fourth(r) + 10 * fourth(s), derivatives


def _wood_without_first_term(a: Array, b: Array, c: Array, d: Array) -> Evaluated:
    r, p, q = c**2 - d, b - 1, d - 1
    value = (a - 1) ** 2 + 90 * r**2 + (c - 1) ** 2 + 10.1 * (p**2 + q**2) + 19.8 * p * q
    return value, lambda: (
        2 * (a - 1),
        20.2 * p + 19.8 * q,
        360 * c * r + 2 * (c - 1),
        -180 * r + 20.2 * q + 19.8 * p,
    )


@over_fours((-3, -1))
def ext_wood(xp: Namespace, a: Array, b: Array, c: Array, d: Array) -> Evaluated:
    """100 (a^2 - b)^2 + (a - 1)^2 + 90 (c^2 - d)^2 + (c - 1)^2
    + 10.1 ((b - 1)^2 + (d - 1)^2) + 19.8 (b - 1)(d - 1)"""
    r = a**2 - b
    rest, rest_derivatives = _wood_without_first_term(a, b, c, d)

    def derivatives() -> tuple[Array, ...]:
        by_a, by_b, by_c, by_d = rest_derivatives()
        return by_a + 400 * a * r, by_b - 200 * r, by_c, by_d

    return 100 * r**2 + rest, derivatives


@over_fours(-2, sizes=exactly(4), source=ADORIO, uncertain="other sources make it ext_wood")
def colville(xp: Namespace, a: Array, b: Array, c: Array, d: Array) -> Evaluated:
    """ext_wood with 100 (a - b^2)^2 as its first term"""
    r = a - b**2
    rest, rest_derivatives = _wood_without_first_term(a, b, c, d)

    def derivatives() -> tuple[Array, ...]:
        by_a, by_b, by_c, by_d = rest_derivatives()
        return by_a + 200 * r, by_b - 400 * b * r, by_c, by_d

    return 100 * r**2 + rest, derivatives
