"""A soap film over the unit square."""

import math
from collections.abc import Callable

import numpy as np

from xcg_problems.arrays import Array, Constant, Namespace, pad
from xcg_problems.catalogue import CATALOGUE, Definition
from xcg_problems.problem import Evaluated, Formula
from xcg_problems.sizes import square_grid, squares


def scherk(side: int) -> Array:
    """Scherk's minimal surface on the grid with its rim, so the limit of the answer is known."""
    position = np.linspace(-1, 1, side + 2)
    return np.log(np.cos(position)[None, :] / np.cos(position)[:, None]) / 2


def _build(n: int) -> tuple[Formula, Callable[[], Array]]:
    side = math.isqrt(n)
    spacing = 1 / (side + 1)
    heights = scherk(side)
    heights[1:-1, 1:-1] = 0
    rim = Constant(heights)

    def formula(xp: Namespace, x: Array) -> Evaluated:
        inside = xp.reshape(x, (side, side))
        z = rim.like(xp, x) + pad(xp, pad(xp, inside, 1, 1, axis=0), 1, 1, axis=1)
        down, across = z[1:, :] - z[:-1, :], z[:, 1:] - z[:, :-1]
        # Each cell is two triangles, whose areas are these times spacing / 2.
        upper = xp.sqrt(spacing**2 + down[:, :-1] ** 2 + across[:-1, :] ** 2)
        lower = xp.sqrt(spacing**2 + down[:, 1:] ** 2 + across[1:, :] ** 2)

        def gradient() -> Array:
            by_down = down[:, 1:-1] * (1 / upper[:, 1:] + 1 / lower[:, :-1])
            by_across = across[1:-1, :] * (1 / upper[1:, :] + 1 / lower[:-1, :])
            total = by_down[:-1, :] - by_down[1:, :] + by_across[:, :-1] - by_across[:, 1:]
            return xp.reshape(spacing / 2 * total, (n,))

        return spacing / 2 * xp.sum(upper + lower), gradient

    return formula, lambda: np.zeros(n)


CATALOGUE["minimal_surface"] = Definition(
    "the area of a triangulated surface with n free heights and the rim of Scherk's surface",
    "Plateau's problem",
    squares(smallest_side=1, default_side=100),
    _build,
    grid=square_grid,
)
