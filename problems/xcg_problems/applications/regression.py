"""Generalised linear models on scikit-learn's data, with the features left in their own units."""

import itertools
import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from xcg_problems.applications.datasets import data_module
from xcg_problems.arrays import Array, Constant, Namespace
from xcg_problems.catalogue import CATALOGUE, Definition
from xcg_problems.problem import Evaluated, Formula
from xcg_problems.sizes import exactly

# From the scores and the targets to the summed loss and its derivative by the scores.
Loss: TypeAlias = Callable[[Namespace, Array, Array], Evaluated]
FEATURES = {"breast_cancer": 30, "diabetes": 10, "digits": 64, "iris": 4, "wine": 13}
SOURCES = {
    "breast_cancer": "Wolberg, Street and Mangasarian (1995)",
    "diabetes": "Efron, Hastie, Johnstone and Tibshirani (2004)",
    "digits": "Alpaydin and Kaynak (1998)",
    "iris": "Fisher (1936)",
    "wine": "Forina et al. (1991)",
}


def ridge(xp: Namespace, scores: Array, targets: Array) -> Evaluated:
    return xp.sum((scores - targets) ** 2) / 2, lambda: scores - targets


def huber(xp: Namespace, scores: Array, targets: Array) -> Evaluated:
    """The smooth form of Huber's loss."""
    root = xp.sqrt(1 + ((scores - targets) / 30) ** 2)
    return 30 * xp.sum(root - 1), lambda: (scores - targets) / (30 * root)


def poisson(xp: Namespace, scores: Array, targets: Array) -> Evaluated:
    rates = xp.exp(scores)
    return xp.sum(rates - targets * scores), lambda: rates - targets


def logistic(xp: Namespace, scores: Array, targets: Array) -> Evaluated:
    softplus = xp.logaddexp(xp.zeros_like(scores), scores)
    return xp.sum(softplus - targets * scores), lambda: xp.exp(scores - softplus) - targets


def softmax(xp: Namespace, scores: Array, targets: Array) -> Evaluated:
    scores = scores - xp.max(scores, axis=0)  # exp cannot overflow
    odds = xp.exp(scores)
    total = xp.sum(odds, axis=0)
    return xp.sum(xp.log(total)) - xp.sum(targets * scores), lambda: odds / total - targets


def _monomials(columns: Array, degree: int) -> Array:
    """A row for each product of up to `degree` columns, the empty product included."""
    choices = (
        itertools.combinations_with_replacement(range(columns.shape[1]), power)
        for power in range(degree + 1)
    )
    return np.array([columns[:, list(c)].prod(axis=1) for c in itertools.chain(*choices)])


def _define(loss: Loss, data: str, degree: int = 1, outputs: int = 1, scaled: bool = False) -> None:
    width = math.comb(FEATURES[data] + degree, degree)

    def build(n: int) -> tuple[Formula, Callable[[], Array]]:
        load = getattr(data_module("sklearn.datasets", "scikit-learn"), f"load_{data}")
        columns, labels = load(return_X_y=True, **({"scaled": False} if data == "diabetes" else {}))
        if scaled:
            columns = (columns - columns.mean(axis=0)) / columns.std(axis=0)
        features = Constant(_monomials(columns, degree))
        targets = Constant(np.eye(outputs)[:, labels].copy() if outputs > 1 else labels[None] * 1.0)

        def formula(xp: Namespace, x: Array) -> Evaluated:
            inputs, count = features.like(xp, x), len(labels)
            total, slopes = loss(xp, xp.reshape(x, (outputs, width)) @ inputs, targets.like(xp, x))
            value = (total + xp.sum(x**2) / 2) / count
            return value, lambda: (xp.reshape(slopes() @ inputs.T, (n,)) + x) / count

        return formula, lambda: np.zeros(n)

    terms = f", degree {degree}" if degree > 1 else ""
    CATALOGUE[f"{loss.__name__}_{data}" + (f"_degree{degree}" if degree > 1 else "")] = Definition(
        f"{loss.__name__} regression, {'standardised' if scaled else 'unscaled'} features{terms}",
        f"scikit-learn's copy of the data of {SOURCES[data]}",
        exactly(outputs * width),
        build,
    )


_define(ridge, "diabetes")
_define(huber, "diabetes")
_define(poisson, "diabetes")
_define(logistic, "breast_cancer")
_define(softmax, "iris", outputs=3)
_define(softmax, "wine", outputs=3)
_define(softmax, "digits", outputs=10)
_define(huber, "diabetes", degree=2)
_define(softmax, "iris", degree=3, outputs=3)
_define(softmax, "wine", degree=2, outputs=3)
_define(logistic, "breast_cancer", degree=2)
_define(poisson, "diabetes", degree=3, scaled=True)
