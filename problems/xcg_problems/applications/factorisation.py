"""A low-rank factorisation of images of digits, with half of the pixels hidden."""

from collections.abc import Callable

import numpy as np

from xcg_problems.applications.datasets import data_module
from xcg_problems.arrays import Array, Constant, Namespace
from xcg_problems.catalogue import CATALOGUE, Definition
from xcg_problems.problem import Evaluated, Formula
from xcg_problems.sizes import exactly

IMAGES, PIXELS, RANK = 600, 64, 6
RIDGE = 1.0


def _build(n: int) -> tuple[Formula, Callable[[], Array]]:
    images = Constant(data_module("sklearn.datasets", "scikit-learn").load_digits().data[:IMAGES])
    shown = Constant(1.0 * (np.random.default_rng(0).random((IMAGES, PIXELS)) < 0.5))

    def formula(xp: Namespace, x: Array) -> Evaluated:
        factors = xp.reshape(x, (IMAGES + PIXELS, RANK))
        left, right = factors[:IMAGES, :], factors[IMAGES:, :]
        misfit = shown.like(xp, x) * (left @ right.T - images.like(xp, x))

        def gradient() -> Array:
            by_factors = xp.concat([misfit @ right, misfit.T @ left])
            return (xp.reshape(by_factors, (n,)) + RIDGE * x) / IMAGES

        return (xp.sum(misfit**2) + RIDGE * xp.sum(x**2)) / (2 * IMAGES), gradient

    return formula, lambda: 0.3 * np.random.default_rng(1).standard_normal(n)


CATALOGUE["factorisation"] = Definition(
    f"a rank-{RANK} fit to half of the pixels of {IMAGES} images of digits",
    "scikit-learn's copy of the digits of Alpaydin and Kaynak (1998)",
    exactly((IMAGES + PIXELS) * RANK),
    _build,
)
