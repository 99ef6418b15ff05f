"""Sums of one term for each variable x = x[i], i = 1..n."""

import math
from collections.abc import Callable

import numpy as np

from xcg_problems.arrays import Array, Namespace, cube, fourth, indices
from xcg_problems.functions.define import ADORIO, COMMON, over_entries
from xcg_problems.problem import Evaluated


def _exp_minus_line(xp: Namespace, x: Array, slope: Array) -> Evaluated:
    growth = xp.exp(x)
    return growth - slope * x, lambda: growth - slope


def _least_exp_minus_line(slope_at: Callable[[Array], Array]) -> Callable[[int], float]:
    def minimum(n: int) -> float:
        slope = slope_at(np.arange(1.0, n + 1))
        return float(np.sum(slope * (1 - np.log(slope))))

    return minimum


@over_entries(lambda i: np.full_like(i, 1 / i.size), _least_exp_minus_line(lambda i: i))
def diagonal1(xp: Namespace, x: Array) -> Evaluated:
    """exp(x) - i x"""
    return _exp_minus_line(xp, x, indices(xp, x))


@over_entries(lambda i: 1 / i, _least_exp_minus_line(lambda i: 1 / i))
def diagonal2(xp: Namespace, x: Array) -> Evaluated:
    """exp(x) - x / i"""
    return _exp_minus_line(xp, x, 1 / indices(xp, x))


@over_entries(1.1, lambda n: n * math.log(2))
def diagonal5(xp: Namespace, x: Array) -> Evaluated:
    """ln(exp(x) + exp(-x))"""
    return xp.logaddexp(x, -x), lambda: xp.tanh(x)


@over_entries(1, _least_exp_minus_line(np.sqrt))
def hager(xp: Namespace, x: Array) -> Evaluated:
    """exp(x) - sqrt(i) x"""
    return _exp_minus_line(xp, x, xp.sqrt(indices(xp, x)))


@over_entries(1)
def power(xp: Namespace, x: Array) -> Evaluated:
    """(i x)^2"""
    i = indices(xp, x)
    r = i * x
    return r**2, lambda: 2 * i * r


@over_entries(2)
def quartc(xp: Namespace, x: Array) -> Evaluated:
    """(x - 1)^4"""
    r = x - 1
    return fourth(r), lambda: 4 * cube(r)


@over_entries(10, source=COMMON, uncertain="read as the weighted quartic; it could be quartc")
def quartic(xp: Namespace, x: Array) -> Evaluated:
    """i x^4"""
    i = indices(xp, x)
    return i * fourth(x), lambda: 4 * i * cube(x)


@over_entries(1, lambda n: n * (n + 1) / 20)
def raydan1(xp: Namespace, x: Array) -> Evaluated:
    """(i / 10)(exp(x) - x)"""
    weight, growth = indices(xp, x) / 10, xp.exp(x)
    return weight * (growth - x), lambda: weight * (growth - 1)


@over_entries(1, float)
def raydan2(xp: Namespace, x: Array) -> Evaluated:
    """exp(x) - x"""
    growth = xp.exp(x)
    return growth - x, lambda: growth - 1


@over_entries(1, source=ADORIO)
def sphere(xp: Namespace, x: Array) -> Evaluated:
    """x^2"""
    return x**2, lambda: 2 * x


@over_entries(1, source=COMMON)
def sum_squares(xp: Namespace, x: Array) -> Evaluated:
    """i x^2"""
    weighted = indices(xp, x) * x
    return weighted * x, lambda: 2 * weighted
