"""Pictures from indirect measurements. The scenes are drawn here, so they need no package."""

import math

import numpy as np

from xcg_problems.applications.grids.define import (
    SQUARE,
    Built,
    free_laplacian,
    on_grid,
    places,
    variation,
    waves,
)
from xcg_problems.arrays import Array, Constant, Namespace
from xcg_problems.problem import Evaluated, Shape

SOURCE = "simulated data"
# The centre, the two radii and the added density of each ellipse.
ORGANS = (
    (0.5, 0.5, 0.45, 0.36, 1.0),
    (0.5, 0.5, 0.41, 0.32, -0.7),
    (0.45, 0.37, 0.2, 0.08, -0.2),
    (0.45, 0.62, 0.16, 0.07, -0.2),
    (0.75, 0.5, 0.06, 0.06, 0.4),
    (0.25, 0.5, 0.02, 0.03, 0.15),
)
SLOPES = 24  # of the rays, each taken across the rows and across the columns
CT_NOISE, CT_PENALTY, CT_SMOOTHING = 0.005, 0.5, 0.02
SKY, SEEING = 5.0, 1.5  # photons in a dark pixel; the blur's width in pixels
STAR_PENALTY, STAR_SMOOTHING = 2e-3, 5.0
FLOW_PENALTY = 0.02


def phantom(shape: Shape) -> Array:
    r, c = places(shape)
    return sum(add * (((r - a) / p) ** 2 + ((c - b) / q) ** 2 < 1) for a, b, p, q, add in ORGANS)


class Projector:
    """Sums along parallel rays. It shears the picture, by a phase on each row's Fourier series."""

    def __init__(self, side: int) -> None:
        self.side, self.bins = side, 2 * side + 1  # odd, so that no mode is its own mirror image
        slopes = np.tan(np.pi / 2 * ((np.arange(SLOPES) + 0.5) / SLOPES - 0.5))
        shifts = slopes[:, None] * (np.arange(side) - (side - 1) / 2)
        angles = 2 * np.pi * np.fft.rfftfreq(self.bins)[:, None, None] * shifts
        self.phases = Constant(np.concatenate([np.cos(angles), np.sin(angles)], axis=1))

    def forward(self, xp: Namespace, u: Array) -> Array:
        """Returns the sums by bin, slope and orientation."""
        w = xp.fft.rfft(xp.stack([u.T, u], axis=-1), n=self.bins, axis=0)
        sums = self.phases.like(xp, u) @ xp.concat([xp.real(w), xp.imag(w)], axis=-1)
        by_cos, by_sin = sums[:, :SLOPES, :], sums[:, SLOPES:, :]
        return self._real(xp, by_cos[..., :2] - by_sin[..., 2:], by_cos[..., 2:] + by_sin[..., :2])

    def adjoint(self, xp: Namespace, sums: Array) -> Array:
        w = xp.fft.rfft(sums, axis=0)
        a, b = xp.real(w), xp.imag(w)
        both = xp.concat([xp.concat([a, b], axis=-1), xp.concat([b, -a], axis=-1)], axis=1)
        rows = self.phases.like(xp, sums).mT @ both
        u = self._real(xp, rows[..., :2], rows[..., 2:])[: self.side, ...]
        return u[..., 0].T + u[..., 1]

    def _real(self, xp: Namespace, real: Array, imaginary: Array) -> Array:
        kind = xp.result_type(real.dtype, xp.complex64)
        w = xp.astype(real, kind) + 1j * xp.astype(imaginary, kind)
        return xp.fft.irfft(w, n=self.bins, axis=0)


@on_grid(
    "nonnegative_tomography",
    "a slice from X-ray views, with no density below zero",
    SOURCE,
    SQUARE,
    256,
    0.0,
)
@on_grid(
    "tomography",
    f"a slice from {2 * SLOPES} X-ray views, with a smoothed total-variation penalty",
    SOURCE,
    SQUARE,
    256,
)
def _tomography(shape: Shape) -> Built:
    rays = Projector(shape[0])
    exact = rays.forward(np, phantom(shape))
    noise = CT_NOISE * exact.max() * np.random.default_rng(0).standard_normal(exact.shape)
    seen = Constant(exact + noise)

    def formula(xp: Namespace, u: Array) -> Evaluated:
        miss = rays.forward(xp, u) - seen.like(xp, u)
        penalty, pull = variation(xp, u, CT_SMOOTHING)
        value = xp.sum(miss**2) / 2 + CT_PENALTY * penalty
        return value, lambda: rays.adjoint(xp, miss) + CT_PENALTY * pull()

    return formula, np.zeros(shape)


@on_grid(
    "stars",
    "stars and a nebula from blurred photon counts, with no pixel below zero",
    SOURCE,
    SQUARE,
    256,
    0.0,
)
def _stars(shape: Shape) -> Built:
    random = np.random.default_rng(0)
    squared = np.fft.fftfreq(shape[0])[:, None] ** 2 + np.fft.rfftfreq(shape[1]) ** 2
    response = Constant((1 + (2 * math.pi * SEEING) ** 2 * squared) ** -2)

    def blurred(xp: Namespace, u: Array) -> Array:
        return xp.fft.irfftn(response.like(xp, u) * xp.fft.rfftn(u), s=shape, axes=(0, 1))

    points = (random.random(shape) < 0.003) * 10 ** random.uniform(2, 4, shape)
    scene = points + 40 * np.maximum(waves(shape, 4), 0) ** 2
    counts = Constant(1.0 * random.poisson(SKY + np.maximum(blurred(np, scene), 0)))

    def formula(xp: Namespace, u: Array) -> Evaluated:
        mean, seen = SKY + blurred(xp, u), counts.like(xp, u)
        penalty, pull = variation(xp, u, STAR_SMOOTHING)
        value = xp.sum(mean - seen * xp.log(mean)) + STAR_PENALTY * penalty
        return value, lambda: blurred(xp, 1 - seen / mean) + STAR_PENALTY * pull()

    return formula, np.full(shape, counts.values.mean())


@on_grid(
    "optical_flow",
    "the two components of a smooth motion between two frames",
    "the functional of Horn and Schunck (1981), on simulated data",
    ("2 by 3k by 4k", lambda k: (2, 3 * k, 4 * k)),
    80,
)
def _optical_flow(shape: Shape) -> Built:
    frame = shape[1:]
    slopes = np.stack(np.gradient(phantom(frame) + 0.1 * waves(frame, 10)))
    motion = np.stack([waves(frame, 1, seed) for seed in (1, 2)])
    edges, change = Constant(slopes), Constant((slopes * motion).sum(axis=0))

    def formula(xp: Namespace, u: Array) -> Evaluated:
        miss = xp.sum(edges.like(xp, u) * u, axis=0) - change.like(xp, u)
        pull = FLOW_PENALTY * free_laplacian(xp, u, (1, 2))
        return (xp.sum(miss**2) + xp.sum(u * pull)) / 2, lambda: miss * edges.like(xp, u) + pull

    return formula, np.zeros(shape)
