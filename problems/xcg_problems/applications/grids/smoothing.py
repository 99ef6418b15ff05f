"""Smooth curves and surfaces through data."""

import numpy as np

from xcg_problems.applications.grids.define import (
    SQUARE,
    Built,
    ahead,
    back,
    free_laplacian,
    on_grid,
    waves,
)
from xcg_problems.arrays import Array, Constant, Namespace
from xcg_problems.problem import Evaluated, Shape

SOURCE = "simulated data"
SURVEYED = 0.02  # the share of the heights that is known
STIFFNESS = 1e4


@on_grid("terrain", "a thin plate through scattered heights", SOURCE, SQUARE, 257)
def _terrain(shape: Shape) -> Built:
    is_known = np.random.default_rng(0).random(shape) < SURVEYED
    is_known[0, 0] = is_known[-1, -1] = True
    ground = 300 + 80 * waves(shape, 3) + 10 * waves(shape, 12, seed=1)
    known, heights = Constant(1.0 * is_known), Constant(ground)

    def formula(xp: Namespace, u: Array) -> Evaluated:
        miss, bend = known.like(xp, u) * (u - heights.like(xp, u)), free_laplacian(xp, u, (0, 1))
        return xp.sum(miss**2 + bend**2) / 2, lambda: miss + free_laplacian(xp, bend, (0, 1))

    return formula, np.full(shape, ground[is_known].mean())


@on_grid(
    "trend",
    "a smooth trend through a series of n points with outliers",
    SOURCE,
    ("at least 3", lambda k: (k,)),
    100_000,
)
def _trend(shape: Shape) -> Built:
    random = np.random.default_rng(0)
    series = Constant(30 * waves(shape, 1 + shape[0] // 500) + random.standard_t(3, shape))

    def formula(xp: Namespace, u: Array) -> Evaluated:
        miss, bend = u - series.like(xp, u), ahead(ahead(u, 0), 0)
        loss = xp.sqrt(1 + miss**2)
        value = xp.sum(loss) + STIFFNESS / 2 * xp.sum(bend**2)
        return value, lambda: miss / loss + STIFFNESS * back(xp, back(xp, bend, 0), 0)

    return formula, series.values
