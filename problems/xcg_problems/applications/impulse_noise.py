"""Restoring a photograph from salt-and-pepper noise, in two phases (Chan, Ho and Nikolova, 2005).

An adaptive median filter finds the noisy pixels. The functional of Cai, Chan and Di Fiore (2007)
then chooses their values. x holds every pixel, but f does not depend on those that are not noisy.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xcg_problems.applications.datasets import data_module
from xcg_problems.arrays import Array, Constant, Namespace, pad
from xcg_problems.catalogue import CATALOGUE, Definition
from xcg_problems.problem import Evaluated, Formula
from xcg_problems.sizes import square_grid, squares

WHITE = 255.0
ALPHA = 100.0  # the potential is sqrt(t^2 + ALPHA)
WIDEST_RADIUS = 19  # of the filter's window
WINDOW_ENTRIES = 10**7  # that the filter copies at once
LEVELS = {"impulse_noise": 0.5} | {f"impulse_noise_{k}": k / 100 for k in (10, 30, 50, 70, 90)}


class Pictures(NamedTuple):
    original: Array
    noisy: Array
    filtered: Array


@functools.lru_cache(maxsize=1)
def pictures(name: str, n: int) -> Pictures:
    shape = (math.isqrt(n),) * 2
    photograph = data_module("skimage.data", "scikit-image").camera().astype(float)
    original = data_module("skimage.transform", "scikit-image").resize(photograph, shape).round()
    chance = np.random.default_rng(0).uniform(size=shape)
    noisy = np.where(chance < LEVELS[name], WHITE * (chance < LEVELS[name] / 2), original)
    return Pictures(original, noisy, adaptive_median(noisy))


def adaptive_median(noisy: Array) -> Array:
    """A black or white pixel gets a window that grows until its median is no extreme of it."""
    filtered, pending = noisy.copy(), np.argwhere((noisy == 0) | (noisy == WHITE))
    for radius in range(1, WIDEST_RADIUS + 1):
        width, framed = 2 * radius + 1, np.pad(noisy, radius, "symmetric")
        windows, left = np.lib.stride_tricks.sliding_window_view(framed, (width, width)), []
        for places in np.array_split(pending, 1 + len(pending) * width**2 // WINDOW_ENTRIES):
            values = np.sort(windows[*places.T].reshape(len(places), width**2))
            filtered[*places.T] = median = values[:, width**2 // 2]
            left.append(places[(median == values[:, 0]) | (median == values[:, -1])])
        pending = np.concatenate(left)
    return filtered


def psnr(picture: Array, original: Array) -> float:
    """The peak signal-to-noise ratio, in decibels."""
    error = float(np.mean((np.reshape(picture, original.shape) - original) ** 2))
    return 10 * math.log10(WHITE**2 / error) if error else math.inf


def _build(name: str, n: int) -> tuple[Formula, Callable[[], Array]]:
    _, noisy, filtered = pictures(name, n)
    is_noisy = filtered != noisy
    masks = is_noisy, is_noisy[1:] | is_noisy[:-1], is_noisy[:, 1:] | is_noisy[:, :-1]
    constants = [Constant(1.0 * array) for array in (np.where(is_noisy, 0, noisy), *masks)]

    def formula(xp: Namespace, x: Array) -> Evaluated:
        clean, is_free, *are_counted = (constant.like(xp, x) for constant in constants)
        image = clean + is_free * xp.reshape(x, noisy.shape)
        steps = image[1:, :] - image[:-1, :], image[:, 1:] - image[:, :-1]
        potentials = [xp.sqrt(step**2 + ALPHA) for step in steps]

        def gradient() -> Array:
            slopes = enumerate(step / root for step, root in zip(steps, potentials, strict=True))
            total = sum(
                pad(xp, slope, 1, 0, axis) - pad(xp, slope, 0, 1, axis) for axis, slope in slopes
            )
            return xp.reshape(is_free * total, (n,))

        return xp.sum(are_counted[0] * potentials[0]) + xp.sum(
            are_counted[1] * potentials[1]
        ), gradient

    return formula, filtered.flatten


for _name, _level in LEVELS.items():
    CATALOGUE[_name] = Definition(
        f"restoring a photograph of n pixels from {_level:.0%} salt-and-pepper noise",
        "scikit-image's camera photograph",
        squares(smallest_side=4, default_side=512),
        lambda n, name=_name: _build(name, n),  # type: ignore[misc]
        grid=square_grid,
    )
