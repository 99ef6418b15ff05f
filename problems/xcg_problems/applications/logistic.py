"""Multinomial logistic regression on handwritten digits."""

from collections.abc import Callable

import numpy as np

from xcg_problems.applications.datasets import data_module
from xcg_problems.arrays import Array, Constant, Namespace
from xcg_problems.catalogue import CATALOGUE, Definition
from xcg_problems.problem import Evaluated, Formula
from xcg_problems.sizes import exactly

CLASSES = 10
FEATURES = 8 * 8 + 1  # the pixels and an intercept
RIDGE = 1e-4


def _build(n: int) -> tuple[Formula, Callable[[], Array]]:
    pixels, digits = data_module("sklearn.datasets", "scikit-learn").load_digits(return_X_y=True)
    count = len(digits)
    features = Constant(np.vstack([pixels.T / 16, np.ones(count)]))
    one_hot = Constant(np.eye(CLASSES)[:, digits].copy())

    def formula(xp: Namespace, x: Array) -> Evaluated:
        inputs, labels = features.like(xp, x), one_hot.like(xp, x)
        scores = xp.reshape(x, (CLASSES, FEATURES)) @ inputs
        scores = scores - xp.max(scores, axis=0)  # exp cannot overflow
        odds = xp.exp(scores)
        total = xp.sum(odds, axis=0)
        loss = (xp.sum(xp.log(total)) - xp.sum(labels * scores)) / count
        return loss + RIDGE / 2 * xp.sum(
            x**2
        ), lambda: xp.reshape((odds / total - labels) @ inputs.T, (n,)) / count + RIDGE * x

    return formula, lambda: np.zeros(n)


CATALOGUE["logistic"] = Definition(
    "ten-class logistic regression with a ridge penalty, on 1797 images of digits",
    "scikit-learn's copy of the digits of Alpaydin and Kaynak (1998)",
    exactly(CLASSES * FEATURES),
    _build,
)
