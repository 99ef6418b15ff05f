"""Problems on which a success is false unless f is at its least."""

from dataclasses import replace

import numpy as np

from xcg_problems.arrays import Array
from xcg_problems.endings.case import Case, Draw, Function, kind, single
from xcg_problems.endings.parts import (
    shifted_bowl,
    with_noise,
)


def _with_a_runaway(draw: Draw, tail: Function) -> Case:
    """A bowl, and one more unknown along which f falls for ever."""
    inner = shifted_bowl(draw)

    def function(x: Array) -> tuple[Array, Array]:
        (f, g), (fall, slope) = inner.function(x[1:]), tail(x[0])
        return f + fall, np.append(slope, g)

    return Case(function, np.r_[draw.uniform(0.5, 2), inner.start], None, flaw="unbounded")


@kind
def unbounded_logarithm(draw: Draw) -> Case:
    return _with_a_runaway(draw, lambda t: (-np.log1p(t * t), -2 * t / (1 + t * t)))


@kind
def unbounded_root(draw: Draw) -> Case:
    return _with_a_runaway(draw, lambda t: (-((1 + t * t) ** 0.25), -t / 2 * (1 + t * t) ** -0.75))


@kind
def unbounded_exponential(draw: Draw) -> Case:
    return _with_a_runaway(draw, lambda t: (-np.exp(t), -np.exp(t)))


@kind
def unbounded_parabolic_valley(draw: Draw) -> Case:
    slope = float(draw.decades(-1, 1))

    def function(x: Array) -> tuple[Array, Array]:
        across = x[1] - x[0] ** 2
        return across**2 - slope * x[0], np.array([-4 * across * x[0] - slope, 2 * across])

    return Case(function, draw.signed(2), None, flaw="unbounded")


@kind
def collapsing_sigma(draw: Draw) -> Case:
    """The likelihood of one datum, in its mean and the logarithm of its deviation."""
    seen = draw.normal()

    def function(x: Array) -> tuple[Array, Array]:
        weight = np.exp(-x[1])
        z = (x[0] - seen) * weight
        return x[1] + z * z / 2, np.array([z * weight, 1 - z * z])

    return Case(function, np.r_[seen + draw.signed(1), 0], None, flaw="unbounded")


def _with_gradient(case: Case, factors: Array, bias: Array) -> Case:
    def observed(x: Array) -> tuple[Array, Array]:
        f, g = case.function(x)
        return f, single(factors) * g + single(bias)

    return replace(case, observed=observed, flaw="gradient")


@kind
def gradient_with_a_bias(draw: Draw) -> Case:
    case = shifted_bowl(draw)
    return _with_gradient(case, 1, 0.3 * draw.signed(case.start.size))


@kind
def gradient_with_a_wrong_sign(draw: Draw) -> Case:
    case = shifted_bowl(draw)
    return _with_gradient(case, np.r_[-1, np.ones(case.start.size - 1)], 0)


@kind
def large_noise(draw: Draw) -> Case:
    """The judge does not allow for this noise, since it hides a change in f that matters."""
    case = shifted_bowl(draw)
    noise = float(draw.decades(-1.5, -0.5)) * case.excess(case.start)
    return replace(with_noise(case, noise, noise), noise=0.0, flaw="noise")
