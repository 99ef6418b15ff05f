"""How a problem on a grid enters the catalogue, and the differences that such problems share."""

import math
from collections.abc import Callable

import numpy as np

from xcg_problems.arrays import Array, Namespace, pad
from xcg_problems.catalogue import CATALOGUE, Definition
from xcg_problems.problem import Evaluated, Formula, Shape
from xcg_problems.sizes import Sizes

Built = tuple[Formula, Array]  # the formula and the start, both in the grid's shape
Builder = Callable[[Shape], Built]
SMALLEST_SIDE = 3


def on_grid(
    name: str,
    description: str,
    source: str,
    form: tuple[str, Callable[[int], Shape]],
    usual_side: int,
    lower: float | None = None,
) -> Callable[[Builder], Builder]:
    """`form` is the rule on n in words, and the shape for a side k."""
    text, shape_for = form
    power = math.log2(math.prod(shape_for(2**21)) / math.prod(shape_for(2**20)))

    def nearest_shape(n: int) -> Shape:
        side = round((max(n, 1) / math.prod(shape_for(2**20))) ** (1 / power) * 2**20)
        near = (shape_for(max(k, SMALLEST_SIDE)) for k in (side, side - 1, side + 1))
        return min(near, key=lambda shape: abs(math.prod(shape) - n))

    def register(builder: Builder) -> Builder:
        def build(n: int) -> tuple[Formula, Callable[[], Array]]:
            formula, start = builder(shape := nearest_shape(n))

            def flat(xp: Namespace, x: Array) -> Evaluated:
                value, gradient = formula(xp, xp.reshape(x, shape))
                return value, lambda: xp.reshape(gradient(), (n,))

            return flat, start.flatten

        usual = math.prod(shape_for(usual_side))
        CATALOGUE[name] = Definition(
            description,
            source,
            Sizes(text, lambda n: math.prod(nearest_shape(n)), usual),
            build,
            bounds=None if lower is None else lambda n: (lower, None),
            grid=nearest_shape,
        )
        return builder

    return register


SQUARE = "a square, at least 9", lambda k: (k, k)


def places(shape: Shape) -> list[Array]:
    """The coordinates of the cells' centres, from 0 to 1 along each axis."""
    return list(np.meshgrid(*[(np.arange(n) + 0.5) / n for n in shape], indexing="ij"))


def waves(shape: Shape, most: int, seed: int = 0) -> Array:
    """A smooth, periodic, random field of about unit variance, the same on every grid."""
    random, coordinates, count = np.random.default_rng(seed), places(shape), 24
    total = np.zeros(shape)
    for numbers in random.integers(-most, most + 1, (count, len(shape))):
        angle = sum(k * t for k, t in zip(numbers, coordinates, strict=True))
        total += np.cos(2 * np.pi * (angle + random.random()))
    return total * math.sqrt(2 / count)


def ahead(u: Array, axis: int) -> Array:
    """The differences between neighbours."""
    head = (slice(None),) * axis
    return u[*head, 1:, ...] - u[*head, :-1, ...]


def back(xp: Namespace, p: Array, axis: int) -> Array:
    """The adjoint of `ahead`."""
    return -ahead(pad(xp, p, 1, 1, axis), axis)


def free_laplacian(xp: Namespace, u: Array, axes: tuple[int, ...]) -> Array:
    """Minus the Laplacian, with nothing flowing through the edges."""
    return sum(back(xp, ahead(u, axis), axis) for axis in axes)


def fixed_laplacian(xp: Namespace, u: Array) -> Array:
    """Minus the Laplacian, with zeros beyond the edges."""
    return sum(ahead(back(xp, u, axis), axis) for axis in range(u.ndim))


def variation(xp: Namespace, u: Array, smoothing: float) -> Evaluated:
    """The smoothed total variation of a picture."""
    slopes = [pad(xp, ahead(u, axis), after=1, axis=axis) for axis in (0, 1)]
    lengths = xp.sqrt(slopes[0] ** 2 + slopes[1] ** 2 + smoothing**2)

    def gradient() -> Array:
        down, across = (slope / lengths for slope in slopes)
        return back(xp, down[:-1, :], 0) + back(xp, across[:, :-1], 1)

    return xp.sum(lengths), gradient
