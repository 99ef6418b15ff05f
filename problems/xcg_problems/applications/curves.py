"""Least-squares fits to simulated data, with parameters of very different sizes."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from xcg_problems.arrays import Array, Constant, Namespace
from xcg_problems.catalogue import CATALOGUE, Definition
from xcg_problems.problem import Evaluated, Formula
from xcg_problems.sizes import exactly

# From the parameters and the abscissas to the curve and its derivative by each parameter.
Model: TypeAlias = Callable[[Namespace, Array, Array], tuple[Array, list[Array]]]


def saturation(xp: Namespace, b: Array, t: Array) -> tuple[Array, list[Array]]:
    """b0 (1 - exp(-b1 t))"""
    decay = xp.exp(-b[1] * t)
    return b[0] * (1 - decay), [1 - decay, b[0] * t * decay]


def growth(xp: Namespace, b: Array, t: Array) -> tuple[Array, list[Array]]:
    """b0 / (1 + exp(b1 - b2 t))"""
    share = 1 / (1 + xp.exp(b[1] - b[2] * t))
    bend = b[0] * share * (1 - share)
    return b[0] * share, [share, -bend, t * bend]


def peak(xp: Namespace, b: Array, t: Array) -> tuple[Array, list[Array]]:
    """b0 exp(-b1 t) + b2 exp(-((t - b3) / b4)^2)"""
    decay, offset = xp.exp(-b[1] * t), (t - b[3]) / b[4]
    bell = xp.exp(-(offset**2))
    flank = 2 * b[2] * bell * offset / b[4]
    return b[0] * decay + b[2] * bell, [decay, -b[0] * t * decay, bell, flank, flank * offset]


def kinetics(xp: Namespace, b: Array, t: Array) -> tuple[Array, list[Array]]:
    """b0 t / (b1 + t) + b2"""
    share = t / (b[1] + t)
    return b[0] * share + b[2], [share, -b[0] * share / (b[1] + t), xp.ones_like(t)]


def _define(model: Model, times: Array, truth: list[float], start: list[float]) -> None:
    def build(n: int) -> tuple[Formula, Callable[[], Array]]:
        exact = model(np, np.array(truth), times)[0]
        noise = 0.002 * exact.max() * np.random.default_rng(0).standard_normal(len(times))
        abscissas, observed = Constant(times), Constant(exact + noise)

        def formula(xp: Namespace, x: Array) -> Evaluated:
            curve, slopes = model(xp, x, abscissas.like(xp, x))
            misfit = curve - observed.like(xp, x)
            return xp.mean(misfit**2) / 2, lambda: xp.mean(xp.stack(slopes) * misfit, axis=1)

        return formula, lambda: np.array(start, float)

    CATALOGUE[f"fit_{model.__name__}"] = Definition(
        f"least squares of {model.__doc__}", "simulated data", exactly(len(start)), build
    )


_define(saturation, np.linspace(80, 760, 14), [240, 5.5e-4], [500, 1e-4])
_define(growth, np.linspace(10, 70, 13), [70, 2.5, 0.07], [100, 1, 0.1])
_define(peak, np.linspace(1, 250, 100), [100, 0.01, 70, 110, 20], [80, 0.007, 50, 100, 30])
_define(kinetics, np.geomspace(2e-4, 0.1, 20), [210, 6e-3, 3], [100, 0.02, 1])
