"""A heavy elastic membrane, fixed at the rim of the unit square and resting on two hills."""

import math
from collections.abc import Callable

import numpy as np

from xcg_problems.arrays import Array, Namespace, pad
from xcg_problems.catalogue import CATALOGUE, Definition
from xcg_problems.problem import Evaluated, Formula
from xcg_problems.sizes import square_grid, squares

WEIGHT = 8.0
HILLS = ((0.3, 0.35, 0.6), (0.7, 0.65, 0.4))  # the two coordinates of each top, and its height
FLOOR = -0.05


def _ground(n: int) -> Array:
    across = np.linspace(0, 1, math.isqrt(n) + 2)[1:-1]
    hills = [top - 14 * ((across[:, None] - a) ** 2 + (across - b) ** 2) for a, b, top in HILLS]
    return np.maximum(np.maximum(*hills), FLOOR).ravel()


def _build(n: int) -> tuple[Formula, Callable[[], Array]]:
    side = math.isqrt(n)
    load = WEIGHT / (side + 1) ** 2

    def formula(xp: Namespace, x: Array) -> Evaluated:
        z = xp.reshape(x, (side, side))
        tall, wide = pad(xp, z, 1, 1, axis=0), pad(xp, z, 1, 1, axis=1)
        down, across = tall[1:, :] - tall[:-1, :], wide[:, 1:] - wide[:, :-1]

        def gradient() -> Array:
            pull = down[:-1, :] - down[1:, :] + across[:, :-1] - across[:, 1:]
            return xp.reshape(pull + load, (n,))

        return (xp.sum(down**2) + xp.sum(across**2)) / 2 + load * xp.sum(x), gradient

    return formula, lambda: np.maximum(_ground(n), 0)


CATALOGUE["obstacle"] = Definition(
    "the energy of a heavy membrane with n free heights, which may not pass through the ground",
    "the obstacle problem",
    squares(smallest_side=1, default_side=256),
    _build,
    bounds=lambda n: (_ground(n), None),
    grid=square_grid,
)
