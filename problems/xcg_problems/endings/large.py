"""Problems of 40 to 400 unknowns."""

import numpy as np

from xcg_problems.arrays import Array
from xcg_problems.endings.bounded import pressed
from xcg_problems.endings.case import Case, Draw, kind
from xcg_problems.endings.likelihoods import logistic
from xcg_problems.endings.parts import (
    bowl,
    from_zero,
    moved,
    rescaled,
    valley,
)


def _chain(draw: Draw, n: int, coupling: float) -> Case:
    """Stiffening springs to the ground, and linear ones between neighbours."""

    def function(x: Array) -> tuple[Array, Array]:
        stretch, cubes = x[1:] - x[:-1], x * x * x
        g = x + cubes
        g[1:] += coupling * stretch
        g[:-1] -= coupling * stretch
        return 1 + (x @ x + coupling * (stretch @ stretch)) / 2 + x @ cubes / 4, g

    start = np.sin(np.linspace(0.5, 5, n)) + 0.1 * draw.normal(n)
    return Case(function, start, np.zeros(n), scale=n / 4)


@kind
def long_chain(draw: Draw) -> Case:
    n = draw.size(300, 400)
    return moved(_chain(draw, n, 2), draw.normal(n))


@kind
def groups_in_unlike_units(draw: Draw) -> Case:
    n = 3 * draw.size(15, 25)
    units = np.repeat([draw.decades(-6, -3), 1, draw.decades(3, 6)], n // 3)
    return moved(_chain(draw, n, 10), units * (3 + draw.uniform(0, 1, n)), units)


@kind
def groups_from_zero(draw: Draw) -> Case:
    n = 2 * draw.size(20, 40)
    units = np.tile([draw.decades(-4, -2), draw.decades(2, 4)], n // 2)
    return from_zero(rescaled(bowl(draw, n), offset=1), units)


@kind
def many_valleys(draw: Draw) -> Case:
    return valley(draw, 20, steepness=10)


@kind
def many_quartics(draw: Draw) -> Case:
    n = draw.size(50, 100)
    weights = draw.decades(-1, 1, n)

    def function(x: Array) -> tuple[Array, Array]:
        cubes = weights * x * x * x
        return cubes @ x, 4 * cubes

    return moved(Case(function, draw.signed(n), np.zeros(n)), draw.normal(n))


@kind
def many_bounds(draw: Draw) -> Case:
    n = draw.size(100, 150)
    return pressed(_chain(draw, n, 5), draw.uniform(0.1, 1, n) * (draw.normal(n) > 0))


@kind
def many_features(draw: Draw) -> Case:
    return logistic(draw, 200, 40)
