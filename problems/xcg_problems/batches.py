"""Batches of small problems, for `xcg.minimize_batch`. Each member has a row of data."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xcg_problems.arrays import Array, Constant, Namespace, namespace_of, pad
from xcg_problems.problem import Evaluated

TIMES = Constant(np.linspace(0, 4, 50))
PIXELS = [Constant(1.0 * axis.ravel()) for axis in np.mgrid[-3:4, -3:4]]
# From the parameters, each a column, to the curves and their derivatives by each parameter.
Model = Callable[[Namespace, list[Array]], tuple[Array, Callable[[], list[Array]]]]


class Batch(NamedTuple):
    size: int  # the unknowns of one member
    formula: Callable[[Namespace, Array, Array], Evaluated]
    draw: Callable[[int], tuple[Array, Array]]  # x0 and the data, for so many members

    def value(self, x: Array, data: Array) -> Array:
        return self.formula(namespace_of(x), x, data)[0]

    def value_and_grad(self, x: Array, data: Array) -> tuple[Array, Array]:
        value, gradient = self.formula(namespace_of(x), x, data)
        return value, gradient()


def _decay(xp: Namespace, b: list[Array]) -> tuple[Array, Callable[[], list[Array]]]:
    t = TIMES.like(xp, b[0])
    decay = xp.exp(-b[1] * t)
    return b[0] * decay + b[2], lambda: [decay, -b[0] * t * decay, 1.0]


def _spot(xp: Namespace, b: list[Array]) -> tuple[Array, Callable[[], list[Array]]]:
    u, v = ((PIXELS[k].like(xp, b[0]) - b[1 + k]) / b[3] for k in (0, 1))
    square = u * u + v * v
    bell = xp.exp(-0.5 * square)

    def slopes() -> list[Array]:
        flank = b[0] / b[3] * bell
        return [bell, flank * u, flank * v, flank * square, 1.0]

    return b[0] * bell + b[4], slopes


def _fits(model: Model, start: list[float], low: list[float], high: list[float]) -> Batch:
    """Least squares, on noisy samples of curves whose parameters lie between `low` and `high`."""

    def columns(x: Array) -> list[Array]:
        return [x[..., k : k + 1] for k in range(len(start))]

    def formula(xp: Namespace, x: Array, samples: Array) -> Evaluated:
        curves, slopes = model(xp, columns(x))
        misfit = curves - samples
        return xp.sum(misfit * misfit, axis=-1) / 2, lambda: xp.stack(
            [xp.sum(misfit * slope, axis=-1) for slope in slopes()], axis=-1
        )

    def draw(members: int) -> tuple[Array, Array]:
        random = np.random.default_rng(0)
        curves = model(np, columns(random.uniform(low, high, (members, len(start)))))[0]
        return np.tile(start, (members, 1)), curves + 0.05 * random.standard_normal(curves.shape)

    return Batch(len(start), formula, draw)


def _starts(size: int) -> Batch:
    """A chain of double wells, which has many minima. The data is the stiffness of its springs."""

    def formula(xp: Namespace, x: Array, stiffness: Array) -> Evaluated:
        well, stretch, axis = x * x - 1, x[..., 1:] - x[..., :-1], x.ndim - 1
        pull = stiffness * stretch
        value = xp.sum(well * well + 0.3 * x, axis=-1) + xp.sum(pull * stretch, axis=-1) / 2
        return (
            value,
            lambda: 4 * x * well + 0.3 + pad(xp, pull, 1, 0, axis) - pad(xp, pull, 0, 1, axis),
        )

    def draw(members: int) -> tuple[Array, Array]:
        return np.random.default_rng(0).uniform(-2, 2, (members, size)), np.ones((members, 1))

    return Batch(size, formula, draw)


BATCHES = {
    "batch_decays": _fits(_decay, [1.0, 1, 0], [1, 0.5, -1], [3, 2, 1]),
    "batch_spots": _fits(_spot, [2.0, 0, 0, 1.2, 0], [1, -1, -1, 0.9, 0], [4, 1, 1, 1.6, 0.5]),
    **{f"batch_starts{size}": _starts(size) for size in (2, 8, 100)},
}
