"""The problems that are raced. To race another of the catalogue's grids, add a line to `RACES`."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import xcg_problems
from xcg_benchmarks.errors import UsageError
from xcg_problems.arrays import Constant, namespace_of

POINTS_PER_NEURON = 32


class Contest(NamedTuple):
    start: Any  # a NumPy array, or a network's list of them
    value: Callable[[Any], Any]
    value_and_grad: Callable[[Any], Any] | None = None  # None leaves the gradient to autodiff
    bounds: Any = None


class Race(NamedTuple):
    name: str  # in the catalogue, or in `NETWORKS`
    side: int  # of the grid, or the width of the network
    dtype: str = "float64"
    left: float = 1e-6  # the share of the whole decrease in f that may remain

    @property
    def is_network(self) -> bool:
        return self.name in NETWORKS

    @property
    def title(self) -> str:
        size = f"width {self.side}" if self.is_network else f"{self.side} x {self.side}"
        return f"{self.name}, {size}, {self.dtype}"


RACES = (  # a stand-in for a GPU runs only the first two
    Race("minimal_surface", 1024),
    Race("regression", 128, "float32", 1e-4),
    Race("terrain", 1024),
    Race("deblur", 1024, "float32", 1e-4),
    Race("poisson", 64),
    Race("obstacle", 512),
    Race("groundwater", 512),
    Race("minimal_surface", 256),  # small enough for the CPU to finish
)


@functools.lru_cache(maxsize=len(RACES))
def contest_for(race: Race) -> Contest:
    if race.is_network:
        return NETWORKS[race.name](race.side)
    try:
        problem = xcg_problems.get(race.name, race.side**2)
    except ImportError as error:
        raise UsageError(str(error)) from error
    return Contest(problem.start(), problem.value, problem.value_and_grad, problem.bounds)


def _layers(*widths: int) -> list[Any]:
    """The weights and the biases of each layer in turn."""
    random = np.random.default_rng(0)
    return [
        random.uniform(-1, 1, shape) * math.sqrt(3 / inputs)
        for inputs, outputs in itertools.pairwise(widths)
        for shape in ((inputs, outputs), (outputs,))
    ]


def _regression(width: int) -> Contest:
    """Least squares to sin(3 x) cos(2 y), at scattered points."""
    places = np.random.default_rng(1).uniform(-1, 1, (POINTS_PER_NEURON * width, 2))
    points, heights = (
        Constant(places),
        Constant(np.sin(3 * places[:, :1]) * np.cos(2 * places[:, 1:])),
    )

    def loss(layers: list[Any]) -> Any:
        xp = namespace_of(like := layers[0])
        u = points.like(xp, like)
        for weights, biases in zip(layers[:-2:2], layers[1:-2:2], strict=True):
            u = xp.tanh(u @ weights + biases)
        return xp.mean((u @ layers[-2] + layers[-1] - heights.like(xp, like)) ** 2)

    return Contest(_layers(2, width, width, width, 1), loss)


def _poisson(width: int) -> Contest:
    """-u'' = pi^2 sin(pi x), with u(-1) = u(1) = 0. The layers carry u' and u'' along with u."""
    places = np.linspace(-1, 1, POINTS_PER_NEURON * width)[:, None]
    points, load = Constant(places), Constant(math.pi**2 * np.sin(math.pi * places))

    def loss(layers: list[Any]) -> Any:
        xp = namespace_of(like := layers[0])
        u = points.like(xp, like)
        slope, bend = xp.ones_like(u), xp.zeros_like(u)
        for weights, biases in zip(layers[:-2:2], layers[1:-2:2], strict=True):
            u, slope, bend = xp.tanh(u @ weights + biases), slope @ weights, bend @ weights
            slope, bend = (1 - u * u) * slope, (1 - u * u) * (bend - 2 * u * slope * slope)
        u, misfit = u @ layers[-2] + layers[-1], bend @ layers[-2] + load.like(xp, like)
        return xp.mean(misfit * misfit) + u[0, 0] ** 2 + u[-1, 0] ** 2

    return Contest(_layers(1, width, width, 1), loss)


NETWORKS = {"regression": _regression, "poisson": _poisson}
