"""Functions of two variables, a and b. None has a standard start: each takes one from a suite."""

from xcg_problems.arrays import Array, Namespace, cube, fourth
from xcg_problems.functions.define import ADORIO, COMMON, in_the_plane
from xcg_problems.functions.pairs import ext_white_holst
from xcg_problems.problem import Evaluated


@in_the_plane(4, source=ADORIO)
def booth(xp: Namespace, a: Array, b: Array) -> Evaluated:
    """(a + 2b - 7)^2 + (2a + b - 5)^2"""
    r, s = a + 2 * b - 7, 2 * a + b - 5
    return r**2 + s**2, lambda: (2 * r + 4 * s, 4 * r + 2 * s)


@in_the_plane(2, source=ADORIO, uncertain="SciPy's version has a^2 in place of a^3")
def leon(xp: Namespace, a: Array, b: Array) -> Evaluated:
    """100 (b - a^3)^2 + (1 - a)^2"""
    return ext_white_holst(xp, a, b)


@in_the_plane(1, source=ADORIO)
def matyas(xp: Namespace, a: Array, b: Array) -> Evaluated:
    """0.26 (a^2 + b^2) - 0.48 ab"""
    value = 0.26 * (a**2 + b**2) - 0.48 * a * b
    return value, lambda: (0.52 * a - 0.48 * b, 0.52 * b - 0.48 * a)


@in_the_plane(1, -1.0316285, source=ADORIO)
def six_hump_camel(xp: Namespace, a: Array, b: Array) -> Evaluated:
    """4a^2 - 2.1a^4 + a^6 / 3 + ab - 4b^2 + 4b^4"""
    value = 4 * a**2 - 2.1 * fourth(a) + cube(a) ** 2 / 3 + a * b - 4 * b**2 + 4 * fourth(b)
    return value, lambda: (8 * a - 8.4 * cube(a) + 2 * a * fourth(a) + b, a - 8 * b + 16 * cube(b))


@in_the_plane(1, source=COMMON)
def three_hump_camel(xp: Namespace, a: Array, b: Array) -> Evaluated:
    """2a^2 - 1.05a^4 + a^6 / 6 + ab + b^2"""
    value = 2 * a**2 - 1.05 * fourth(a) + cube(a) ** 2 / 6 + a * b + b**2
    return value, lambda: (4 * a - 4.2 * cube(a) + a * fourth(a) + b, a + 2 * b)


@in_the_plane(2, source=COMMON)
def treccani(xp: Namespace, a: Array, b: Array) -> Evaluated:
    """a^4 + 4a^3 + 4a^2 + b^2"""
    root = a * (a + 2)
    return root**2 + b**2, lambda: (4 * root * (a + 1), 2 * b)


@in_the_plane(-3, -0.0037912, source=ADORIO)
def zettl(xp: Namespace, a: Array, b: Array) -> Evaluated:
    """(a^2 + b^2 - 2a)^2 + a / 4"""
    r = a**2 + b**2 - 2 * a
    return r**2 + a / 4, lambda: (4 * r * (a - 1) + 0.25, 4 * r * b)
