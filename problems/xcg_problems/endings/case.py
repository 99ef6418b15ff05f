"""One problem, and the judge of an answer to it.

Data are kept in float32, so NumPy computes f in the dtype of x, and the judge sees the same data.
"""

import functools
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from xcg_problems.arrays import Array

Function = Callable[[Array], tuple[Array, Array]]  # gives f and its gradient

CLOSE = {"float32": 1e-5, "float64": 1e-7}  # a right f is within this share of the scale
OFF = 1e-3  # and a wrong one is beyond this share
ROUNDINGS_IF_CLOSE, ROUNDINGS_IF_OFF = 16, 160  # each limit is widened by so many roundings of f


@dataclass(frozen=True)
class Case:
    function: Function  # free of noise, with the true gradient
    start: Array
    answer: Array | None  # a minimizer in float64, or None if f has no lower bound
    bounds: tuple[Array, Array] | None = None
    scale: float | None = None  # a large change in f; by default, its fall from the start
    terms: float = 0.0  # the size of terms that cancel in f
    observed: Function | None = None  # what the solver is given, if that is not `function`
    noise: float = 0.0  # in the observed f; the judge allows for it as for rounding
    flaw: Literal["unbounded", "gradient", "noise"] | None = None  # why a solve may fail

    def value_and_grad(self, x: Array) -> tuple[Array, Array]:
        return (self.observed or self.function)(x)

    def value(self, x: Array) -> Array:
        return self.value_and_grad(x)[0]

    def true_value(self, x: Array) -> float:
        return float(self.function(np.asarray(x, float))[0])

    @functools.cached_property
    def least(self) -> float:
        return -np.inf if self.answer is None else self.true_value(self.answer)

    def excess(self, x: Array) -> float:
        return self.true_value(x) - self.least

    @functools.cached_property
    def rounding(self) -> float:
        """The change in f that is lost near the answer, to the rounding of f and of x."""
        if self.answer is None:
            return 0.0
        eps = float(np.finfo(self.start.dtype).eps)
        signs = np.random.default_rng(0).choice([-1, 1], (8, self.start.size))
        neighbours = np.clip(self.answer * (1 + eps * signs), *(self.bounds or (-np.inf, np.inf)))
        of_x = max(abs(self.excess(x)) for x in neighbours)
        return eps * max(abs(self.least), self.terms) + of_x + self.noise

    def judge(self, x: Array) -> Literal["right", "unclear", "wrong"]:
        lower, upper = self.bounds or (-np.inf, np.inf)
        if self.answer is None or not np.all((lower <= x) & (x <= upper)):
            return "wrong"
        excess, scale = self.excess(x), self.scale or self.excess(self.start)
        if excess <= CLOSE[self.start.dtype.name] * scale + ROUNDINGS_IF_CLOSE * self.rounding:
            return "right"
        return "unclear" if excess <= OFF * scale + ROUNDINGS_IF_OFF * self.rounding else "wrong"


def single(values: Any) -> Array:
    return np.asarray(values, np.float32)


def double(values: Any) -> Array:
    return np.asarray(values, float)


@dataclass(frozen=True)
class Draw:
    """Random data in float32, for a problem that will be solved in `dtype`."""

    rng: np.random.Generator
    dtype: np.dtype[Any]

    def size(self, low: int, high: int) -> int:
        return int(self.rng.integers(low, high + 1))

    def normal(self, *shape: int) -> Array:
        return single(self.rng.standard_normal(shape))

    def uniform(self, low: float, high: float, *shape: int) -> Array:
        return single(self.rng.uniform(low, high, shape))

    def signed(self, n: int) -> Array:
        """Numbers of either sign that are near 1 in size."""
        return single(self.rng.choice([-1, 1], n) * self.uniform(0.5, 2, n))

    def decades(self, low: float, high: float, *shape: int) -> Array:
        return single(10 ** self.rng.uniform(low, high, shape))

    def mixing(self, n: int) -> Array:
        """A square matrix whose singular values run from 1/2 to 2."""
        left, right = (np.linalg.qr(self.rng.standard_normal((n, n)))[0] for _ in range(2))
        return single(left * np.geomspace(0.5, 2, n) @ right)

    def by_precision(self, in_float32: float, in_float64: float) -> float:
        return in_float32 if self.dtype == np.float32 else in_float64


Kind = Callable[[Draw], Case]
KINDS: dict[str, Kind] = {}


def kind(make: Kind) -> Kind:
    KINDS[make.__name__] = make
    return make


def build(name: str, seed: int, dtype: Any) -> Case:
    rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
    with np.errstate(all="ignore"):
        case = KINDS[name](Draw(rng, np.dtype(dtype)))
    return replace(case, start=np.asarray(case.start, dtype))
