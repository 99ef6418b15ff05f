"""Deblurring a photograph under a smoothed total-variation penalty."""

import math
from collections.abc import Callable

import numpy as np

from xcg_problems.applications.datasets import data_module
from xcg_problems.arrays import Array, Constant, Namespace, pad
from xcg_problems.catalogue import CATALOGUE, Definition
from xcg_problems.problem import Evaluated, Formula
from xcg_problems.sizes import square_grid, squares

NOISE = 0.005
PENALTY = 5e-4
SMOOTHING = 0.02
RADIUS = 4
BLACK = 0.3  # the non-negative problem's picture is exactly zero below this grey
_BELL = np.exp(-0.5 * (np.arange(-RADIUS, RADIUS + 1) / 2.0) ** 2)
TAPS = (_BELL / _BELL.sum()).tolist()[RADIUS:]  # from the centre outwards


def _smooth(window: Callable[[slice], Array], side: int) -> Array:
    def shifted(offset: int) -> Array:
        return window(slice(RADIUS + offset, RADIUS + offset + side))

    total = TAPS[0] * shifted(0)
    for offset in range(1, RADIUS + 1):
        total = total + TAPS[offset] * (shifted(offset) + shifted(-offset))
    return total


def _blur(xp: Namespace, image: Array) -> Array:
    """A Gaussian blur. Mirroring the edges makes it its own adjoint."""
    side = image.shape[0]
    top, bottom = xp.flip(image[:RADIUS, :], axis=0), xp.flip(image[-RADIUS:, :], axis=0)
    tall = xp.concat([top, image, bottom])
    left, right = xp.flip(tall[:, :RADIUS], axis=1), xp.flip(tall[:, -RADIUS:], axis=1)
    framed = xp.concat([left, tall, right], axis=1)  # framing between the passes slows XLA fivefold
    wide = _smooth(lambda rows: framed[rows, :], side)
    return _smooth(lambda columns: wide[:, columns], side)


def _build(n: int, black: float = 0.0) -> tuple[Formula, Callable[[], Array]]:
    side = math.isqrt(n)
    photograph = data_module("skimage.data", "scikit-image").camera() / 255
    sharp = data_module("skimage.transform", "scikit-image").resize(photograph, (side, side))
    sharp = np.maximum(sharp - black, 0) / (1 - black)
    noise = NOISE * np.random.default_rng(0).standard_normal((side, side))
    observed = Constant(_blur(np, sharp) + noise)

    def formula(xp: Namespace, x: Array) -> Evaluated:
        image = xp.reshape(x, (side, side))
        misfit = _blur(xp, image) - observed.like(xp, x)
        down = pad(xp, image[1:, :] - image[:-1, :], after=1, axis=0)
        across = pad(xp, image[:, 1:] - image[:, :-1], after=1, axis=1)
        variation = xp.sqrt(down**2 + across**2 + SMOOTHING**2)

        def gradient() -> Array:
            weight = PENALTY / variation
            by_down, by_across = weight * down, weight * across
            total = _blur(xp, misfit) - by_down - by_across
            total = total + pad(xp, by_down[:-1, :], before=1, axis=0)
            total = total + pad(xp, by_across[:, :-1], before=1, axis=1)
            return xp.reshape(total, (n,))

        return xp.sum(misfit**2) / 2 + PENALTY * xp.sum(variation), gradient

    return formula, observed.values.flatten


CATALOGUE["deblur"] = Definition(
    "deblurring a photograph of n pixels, with a smoothed total-variation penalty",
    "scikit-image's camera photograph",
    squares(smallest_side=RADIUS, default_side=512),
    _build,
    grid=square_grid,
)
CATALOGUE["nonnegative_deblur"] = Definition(
    "deblurring a darker picture, with no pixel below zero",
    "scikit-image's camera photograph",
    squares(smallest_side=RADIUS, default_side=256),
    lambda n: _build(n, BLACK),
    bounds=lambda n: (0.0, None),
    grid=square_grid,
)
