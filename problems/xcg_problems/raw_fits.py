"""Fits as people meet them: in the units of the instrument, with noise, from a rough start."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xcg_problems.arrays import Array

ROUGHNESS = 0.35  # a start is off by e to a normal power with this deviation


class Kind(NamedTuple):
    curve: Callable[..., Array]  # of the abscissae and then each parameter
    truth: tuple[float, ...]
    abscissae: Array
    noise: float  # as a share of the largest value
    loss: str = "squares"
    # For a parameter that is a position, how far off its start may be.
    offsets: dict[int, float] = {}  # noqa: RUF012
    lower: float | None = None


def _bell(t: Array, centre: Array, width: Array) -> Array:
    return np.exp(-0.5 * ((t - centre) / width) ** 2)


def _gradient_echo(angle: Array, s0: Array, t1: Array) -> Array:
    kept = np.exp(-5 / t1)
    return s0 * np.sin(angle) * (1 - kept) / (1 - kept * np.cos(angle))


KINDS = {
    "fluorescence": Kind(
        lambda t, height, life, dark: height * np.exp(-t / life) + dark,
        (6e7, 3e-9, 2e6), np.linspace(0, 15e-9, 60), 0.01,
    ),
    "photocurrent": Kind(
        lambda t, height, life: height * np.exp(-t / life),
        (2e-7, 40), np.linspace(0, 120, 30), 0.02,
    ),
    "two_lifetimes": Kind(
        lambda t, a, fast, b, slow: a * np.exp(-t / fast) + b * np.exp(-t / slow),
        (4e4, 2e-6, 1e4, 3e-5), np.linspace(0, 1e-4, 200), 0.003,
    ),
    "spectral_line": Kind(
        lambda t, flux, centre, width, sky: flux * _bell(t, centre, width) + sky,
        (3e-13, 6563, 2, 5e-14), np.linspace(6550, 6576, 80), 0.02, "chi-square", {1: 0.7},
    ),
    "resonance": Kind(
        lambda t, height, centre, width: height / (1 + ((t - centre) / width) ** 2),
        (2e-3, 5e9, 4e6), np.linspace(4.97e9, 5.03e9, 100), 0.02, offsets={1: 1.5e6},
    ),
    "calibration": Kind(
        lambda t, a, b, c: a + t * (b + t * c), (0.3, 2e-4, 4e-9), np.linspace(0, 6e4, 40), 0.002
    ),
    "enzyme": Kind(
        lambda t, fastest, half: fastest * t / (half + t),
        (4e-8, 3e-5), np.geomspace(1e-6, 1e-3, 16), 0.03, lower=0,
    ),
    "dose_response": Kind(
        lambda t, low, high, half, hill: low + (high - low) / (1 + (half / t) ** hill),
        (900, 48_000, 2e-8, 1.3), np.geomspace(1e-10, 1e-5, 24), 0.02, lower=0,
    ),
    "population": Kind(
        lambda t, most, rate, middle: most / (1 + np.exp(-rate * (t - middle))),
        (3e8, 0.03, 1940), np.linspace(1790, 2020, 24), 0.01, offsets={2: 20},
    ),
    "power_law": Kind(
        lambda t, factor, power: factor * t**power, (7e5, 0.75), np.geomspace(0.02, 50, 30), 0.01
    ),
    "ringdown": Kind(
        lambda t, height, life, omega: height * np.exp(-t / life) * np.cos(omega * t),
        (0.02, 4e-4, 3e4), np.linspace(0, 1e-3, 150), 0.03, offsets={2: 1000},
    ),
    "mri_t1": Kind(_gradient_echo, (7e7, 1500), np.radians([2, 4, 7, 12, 20, 30]), 0.01, lower=0),
    "drug_level": Kind(
        lambda t, dose, out, into: dose * (np.exp(-out * t) - np.exp(-into * t)),
        (5e-6, 3e-5, 6e-4), np.geomspace(300, 1e5, 14), 0.03,
    ),
    "cooling": Kind(
        lambda t, room, excess, life: room + excess * np.exp(-t / life),
        (293, 70, 1800), np.linspace(0, 7200, 50), 0.001, offsets={0: 5},
    ),
    "photon_counts": Kind(
        lambda t, rate, life, dark: rate * np.exp(-t / life) + dark,
        (5000, 2.2e-6, 30), np.linspace(0, 2e-5, 100), 0, "poisson", lower=0,
    ),
    "loan_defaults": Kind(
        lambda t, offset, slope: offset - slope * t,
        (1.5, 4e-5), np.linspace(1e4, 1.5e5, 400), 0, "logistic",
    ),
}  # fmt: skip


@dataclass(frozen=True)
class RawFit:
    """f is worked out in the dtype of x. It also takes a batch, with a row of x for each member."""

    kind: Kind
    seen: Array
    start: Array

    @property
    def bounds(self) -> tuple[float, None] | None:
        return None if self.kind.lower is None else (self.kind.lower, None)

    def value(self, x: Array, seen: Array = None) -> Array:
        return self._loss(self._curve(x), seen)[0]

    def value_and_grad(self, x: Array, seen: Array = None) -> tuple[Array, Array]:
        """The curve's derivatives are by complex steps, which are exact to rounding."""
        f, pull = self._loss(self._curve(x), seen)
        share = 2.0 ** (-26 if x.dtype == np.float32 else -60)
        steps = (share * np.abs(self.kind.truth)).astype(x.dtype)
        slopes = (self._curve(x + 1j * row).imag / row.max() for row in np.diag(steps))
        return f, np.stack([np.sum(pull * slope, axis=-1) for slope in slopes], axis=-1)

    def _curve(self, x: Array) -> Array:
        t = self.kind.abscissae.astype(np.float32).astype(x.real.dtype)
        return self.kind.curve(t, *np.moveaxis(x[..., None], -2, 0))

    def _loss(self, curve: Array, seen: Array) -> tuple[Array, Array]:
        """With its derivative by each point of the curve."""
        seen = (self.seen if seen is None else seen).astype(curve.dtype)
        if self.kind.loss == "poisson":
            return np.sum(curve - seen * np.log(curve), axis=-1), 1 - seen / curve
        if self.kind.loss == "logistic":
            terms = np.logaddexp(0, curve) - seen * curve
            return np.sum(terms, axis=-1), (1 + np.tanh(curve / 2)) / 2 - seen
        sigma = self.kind.noise * float(self.seen.max()) if self.kind.loss == "chi-square" else 1
        misfit = (curve - seen) / sigma
        return np.sum(misfit * misfit, axis=-1) / 2, misfit / sigma


def raw_fit(name: str, seed: int, members: int | None = None) -> RawFit:
    """Its data and its start are float32 numbers, so both precisions solve the same problem."""
    kind, random = KINDS[name], np.random.default_rng([seed, *name.encode()])
    rows: Any = () if members is None else (members,)
    clean = np.broadcast_to(kind.curve(kind.abscissae, *kind.truth), (*rows, len(kind.abscissae)))
    if kind.loss == "poisson":
        seen = random.poisson(clean)
    elif kind.loss == "logistic":
        seen = random.random(clean.shape) < 1 / (1 + np.exp(-clean))
    else:
        seen = clean + kind.noise * abs(clean).max() * random.standard_normal(clean.shape)
    errors = random.standard_normal((*rows, len(kind.truth)))
    start = np.multiply(kind.truth, np.exp(ROUGHNESS * errors))
    for k, offset in kind.offsets.items():
        start[..., k] = kind.truth[k] + offset * errors[..., k]
    return RawFit(kind, np.asarray(seen, np.float32), start.astype(np.float32))
