"""Well-scaled problems on simulated data, of the kinds that people solve every day."""

import math
from collections.abc import Callable

import numpy as np

from xcg_problems.arrays import Array, Constant, Namespace, pad
from xcg_problems.catalogue import CATALOGUE, Definition
from xcg_problems.problem import Evaluated, Formula
from xcg_problems.sizes import at_least, exactly, square_grid, squares

Built = tuple[Formula, Callable[[], Array]]
MOST_SAMPLES = 1000
PENALTY, SMOOTHING = 0.1, 0.05  # of the total variation
STIFFENING, ANCHORING = 0.1, 0.01  # of the springs


def _decay(n: int) -> Built:
    t = np.linspace(0, 4, 50)
    noise = 0.05 * np.random.default_rng(0).standard_normal(len(t))
    times, observed = Constant(t), Constant(2.5 * np.exp(-1.3 * t) + 0.5 + noise)

    def formula(xp: Namespace, x: Array) -> Evaluated:
        t = times.like(xp, x)
        decay = xp.exp(-x[1] * t)
        misfit = x[0] * decay + x[2] - observed.like(xp, x)
        return misfit @ misfit / 2, lambda: xp.stack(
            [decay @ misfit, -x[0] * ((t * decay) @ misfit), xp.sum(misfit)]
        )

    return formula, lambda: np.array([1.0, 1.0, 0.0])


def _design(n: int) -> tuple[Array, Array]:
    """Features whose neighbours are correlated, and noisy scores."""
    random = np.random.default_rng(0)
    plain = random.standard_normal((min(10 * n, MOST_SAMPLES), n))
    features = 0.8 * plain + 0.6 * np.roll(plain, 1, axis=1)
    scores = features @ random.standard_normal(n) * 2 / math.sqrt(n)
    return features, scores + random.standard_normal(len(scores))


def _classifier(n: int) -> Built:
    features, scores = _design(n)
    signed = Constant(-np.sign(scores)[:, None] * features)

    def formula(xp: Namespace, x: Array) -> Evaluated:
        rows = signed.like(xp, x)
        margins = rows @ x
        losses = xp.logaddexp(xp.zeros_like(margins), margins)
        count = len(scores)
        return (
            xp.sum(losses) + x @ x / 2
        ) / count, lambda: (xp.exp(margins - losses) @ rows + x) / count

    return formula, lambda: np.zeros(n)


def _least_squares(n: int) -> Built:
    features, scores = map(Constant, _design(n))

    def formula(xp: Namespace, x: Array) -> Evaluated:
        rows = features.like(xp, x)
        misfit = rows @ x - scores.like(xp, x)
        return misfit @ misfit / (2 * rows.shape[0]), lambda: misfit @ rows / rows.shape[0]

    return formula, lambda: np.zeros(n)


def _springs(n: int) -> Built:
    loads = Constant(0.1 * np.random.default_rng(0).standard_normal(n))

    def formula(xp: Namespace, x: Array) -> Evaluated:
        held = pad(xp, x, 1, 1)
        stretch = held[1:] - held[:-1]
        stiffening, pull = STIFFENING * stretch * stretch, ANCHORING * x - loads.like(xp, x)
        energy = xp.sum(stretch * stretch * (0.5 + stiffening / 4)) + xp.sum(
            x * (pull - ANCHORING / 2 * x)
        )

        def gradient() -> Array:
            tension = stretch * (1 + stiffening)
            return tension[:-1] - tension[1:] + pull

        return energy, gradient

    return formula, lambda: np.zeros(n)


def _anharmonic_chain(n: int) -> Built:
    """Its sums are inner products, so on NumPy it calls BLAS, whose threads then spin."""
    loads = Constant(0.3 * np.random.default_rng(0).standard_normal(n))

    def formula(xp: Namespace, x: Array) -> Evaluated:
        held = pad(xp, x, 1, 1)
        stretch = held[1:] - held[:-1]
        square, pull = stretch * stretch, 0.05 * x - loads.like(xp, x)
        energy = stretch @ stretch / 2 + square @ square / 4 + x @ pull - 0.025 * (x @ x)

        def gradient() -> Array:
            tension = stretch + stretch * square
            return tension[:-1] - tension[1:] + pull

        return energy, gradient

    return formula, lambda: np.zeros(n)


def _denoise(n: int) -> Built:
    side = math.isqrt(n)
    u, v = np.meshgrid(*[np.linspace(-1, 1, side)] * 2)
    shapes = 0.6 * (u**2 + v**2 < 0.5) + 0.3 * (abs(u - 0.3) + abs(v) < 0.4)
    observed = Constant(shapes + 0.1 * np.random.default_rng(0).standard_normal((side, side)))

    def formula(xp: Namespace, x: Array) -> Evaluated:
        image = xp.reshape(x, (side, side))
        misfit = image - observed.like(xp, x)
        down, across = image[1:, :] - image[:-1, :], image[:, 1:] - image[:, :-1]
        tall, wide = xp.sqrt(down**2 + SMOOTHING**2), xp.sqrt(across**2 + SMOOTHING**2)

        def gradient() -> Array:
            by_down, by_across = pad(xp, down / tall, 1, 1), pad(xp, across / wide, 1, 1, axis=1)
            pull = by_down[:-1, :] - by_down[1:, :] + by_across[:, :-1] - by_across[:, 1:]
            return xp.reshape(misfit + PENALTY * pull, (n,))

        return xp.sum(misfit**2) / 2 + PENALTY * (xp.sum(tall) + xp.sum(wide)), gradient

    return formula, observed.values.flatten


SOURCE = "simulated data"
CATALOGUE["fit_decay"] = Definition(
    "least squares of b0 exp(-b1 t) + b2", SOURCE, exactly(3), _decay
)
CATALOGUE["classifier"] = Definition(
    "logistic regression on n correlated features", SOURCE, at_least(1), _classifier
)
CATALOGUE["nonnegative_least_squares"] = Definition(
    "linear regression on n correlated features, with no weight below zero",
    SOURCE,
    at_least(1),
    _least_squares,
    bounds=lambda n: (0.0, None),
)
CATALOGUE["springs"] = Definition(
    "the energy of a loaded chain of n masses, on springs that stiffen slightly",
    SOURCE,
    at_least(1),
    _springs,
)
CATALOGUE["anharmonic_chain"] = Definition(
    "the energy of a loaded chain of n masses, on springs that stiffen strongly",
    SOURCE,
    at_least(1),
    _anharmonic_chain,
)
CATALOGUE["denoise"] = Definition(
    "denoising a picture of n pixels, with a smoothed total-variation penalty",
    SOURCE,
    squares(smallest_side=2, default_side=512),
    _denoise,
    grid=square_grid,
)
