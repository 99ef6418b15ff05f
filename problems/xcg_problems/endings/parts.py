"""What the kinds are made from."""

import zlib
from dataclasses import replace
from typing import Any

import numpy as np

from xcg_problems.arrays import Array
from xcg_problems.endings.case import Case, Draw, Function, double, single


def bowl(draw: Draw, n: int) -> Case:
    """Strictly convex, not quadratic, and 0 at the origin with no cancellation."""
    mixing = draw.mixing(n)

    def function(x: Array) -> tuple[Array, Array]:
        u = mixing @ x
        root = np.sqrt(1 + u * u)
        return u @ (u / (1 + root) + u / 8), (u / root + u / 4) @ mixing

    return Case(function, draw.signed(n), np.zeros(n))


def shifted_bowl(draw: Draw) -> Case:
    n = draw.size(2, 8)
    return moved(bowl(draw, n), draw.normal(n))


def valley(draw: Draw, pairs: int, steepness: float = 100, power: int = 2) -> Case:
    """Rosenbrock's function, in pairs, so that it has one minimum."""

    def function(x: Array) -> tuple[Array, Array]:
        a, b = x[:pairs], x[pairs:]
        across, along = b - a**power, a - 1
        by_b = 2 * steepness * across
        by_a = 2 * along - power * a ** (power - 1) * by_b
        return steepness * (across @ across) + along @ along, np.concatenate([by_a, by_b])

    start = np.repeat([-1.2, 1], pairs) + 0.1 * draw.normal(2 * pairs)
    return Case(function, start, np.ones(2 * pairs), scale=5.0 * pairs)


def moved(case: Case, origin: Any = 0, units: Any = 1) -> Case:
    """The same problem in the unknowns origin + units x."""
    origin, units = single(origin), single(units)

    def function(x: Array) -> tuple[Array, Array]:
        f, g = case.function((x - origin) / units)
        return f, g / units

    start, answer = (origin + units * double(x) for x in (case.start, case.answer))
    return replace(case, function=function, start=start, answer=answer)


def from_zero(case: Case, units: Any) -> Case:
    moved_case = moved(case, -units * case.start, units)
    return replace(moved_case, start=np.zeros(case.start.size))


def rescaled(case: Case, factor: Any = 1, offset: Any = 0) -> Case:
    """The same problem with factor f + offset."""
    factor, offset = float(factor), float(offset)

    def function(x: Array) -> tuple[Array, Array]:
        f, g = case.function(x)
        return factor * f + offset, factor * g

    scale = case.scale and factor * case.scale
    return replace(case, function=function, scale=scale, terms=factor * case.terms)


def with_noise(case: Case, in_f: float, in_g: float) -> Case:
    """The noise is a hash of x, so that a solve can be repeated."""
    table = single(np.random.default_rng(0).uniform(-1, 1, 4096 + case.start.size))

    def observed(x: Array) -> tuple[Array, Array]:
        f, g = case.function(x)
        k = zlib.crc32(x.tobytes()) % 4096
        return f + in_f * table[k], g + in_g * table[k + 1 : k + 1 + x.size]

    return replace(case, observed=observed, noise=in_f)


def box(n: int, lower: Any = -np.inf, upper: Any = np.inf) -> tuple[Array, Array]:
    return np.zeros(n) + single(lower), np.zeros(n) + single(upper)


def solved(function: Function, guess: Array, sizes: Any = 1, bounds: Any = None) -> Array:
    """The minimizer near a good guess, by SciPy in float64 and in the unknowns x / sizes."""
    from scipy.optimize import Bounds, minimize

    sizes = double(sizes)

    def scaled(z: Array) -> tuple[Array, Array]:
        f, g = function(z * sizes)
        return f, g * sizes

    limits = bounds and Bounds(bounds[0] / sizes, bounds[1] / sizes)
    options = {"ftol": 0, "gtol": 0, "maxcor": 30}
    found = minimize(
        scaled, guess / sizes, method="L-BFGS-B", jac=True, bounds=limits, options=options
    )
    return np.clip(found.x * sizes, *(bounds or (-np.inf, np.inf)))
