"""Compares a hand-written gradient with finite differences."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xcg.algorithm.objective.user_functions import Objective, checked_functions
from xcg_backends.arrays.host import HostEdge
from xcg_backends.choose import host_edge, read_x0

ONE_BY_ONE = 500  # components; with more, blocks of them are tested to find the worst
BLOCKS = 16
SHOWN = 5


class Component(NamedTuple):
    position: tuple[int, ...]  # the index in x; for a tree or complex x, among its real numbers
    given: float
    estimated: float
    excess: float  # the difference as a multiple of what finite differences can be off by


@dataclass(frozen=True)
class GradientCheck:
    """`ok`, and the `worst` components with the worst first. Print it for a table."""

    ok: bool
    worst: list[Component]

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        verdict = "agrees with" if self.ok else "differs from"
        rows = (
            f"  x{list(part.position)}: given {part.given:.8g}, estimated {part.estimated:.8g}"
            for part in self.worst
        )
        return "\n".join([f"The gradient {verdict} finite differences. Worst components:", *rows])


def check_gradient(
    fun: Callable[..., Any], x: Any, args: Any = (), *, jac: Callable[..., Any] | bool = True
) -> GradientCheck:
    """Compare the gradient at x with central differences. The arguments are as for `minimize`.

    It takes at most a few thousand evaluations, however large x is.
    """
    if jac is not True and not callable(jac):
        raise TypeError("jac must be the gradient function, or True if fun returns (f, gradient)")
    edge = host_edge(start := read_x0(x))
    args = args if isinstance(args, tuple) else (args,)
    objective = Objective(edge, checked_functions(fun, jac), args)
    with edge.on_device(), np.errstate(all="ignore"):
        probe = Probe(edge, objective, edge.from_parts(start.parts))
        parts = sorted(map(probe.component, probe.suspects()), key=lambda part: -part.excess)
    return GradientCheck(parts[0].excess <= 1, parts[:SHOWN])


class Probe:
    def __init__(self, edge: HostEdge, objective: Objective, x: Any) -> None:
        self.edge, self.objective = edge, objective
        self.x = edge.read(x)
        value, gradient, _ = objective.evaluate(lambda: edge.from_small(self.x))
        self.f, self.g = edge.as_scalar(value), edge.read(gradient)
        if not np.isfinite(self.f):
            raise ValueError(f"f is {self.f} at x; check the gradient where f is finite")
        self.steps = edge.precision.eps ** (1 / 3) * np.maximum(abs(self.x), 1.0)
        # A steep f magnifies the roundings of what it computes from x, beyond its own last bits.
        shifts = edge.precision.eps * self.g * self.x
        magnified = np.hypot.reduce(shifts[np.isfinite(shifts)], initial=0.0)
        self.noise = 16 * edge.precision.eps * abs(self.f) + 4 * magnified

    def suspects(self) -> Any:
        """Every component, or those that remain after narrowing down to the worst block."""
        chosen = np.arange(self.x.size)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], self.x.size)  # errors cannot cancel
        while chosen.size > ONE_BY_ONE:
            blocks = np.array_split(chosen, BLOCKS)
            chosen = max(blocks, key=lambda block: self._compare(block, signs[block])[1])
        return chosen

    def component(self, index: int) -> Component:
        change, excess = self._compare(index, 1.0)
        shapes = self.edge.layout.part_shapes
        position = np.unravel_index(index, shapes[0]) if len(shapes) == 1 else (index,)
        estimated = float(change / self.steps[index])
        return Component(tuple(map(int, position)), float(self.g[index]), estimated, excess)

    def _compare(self, where: Any, signs: Any) -> tuple[float, float]:
        """The change in f over one step of these components, and how far the gradient is off."""

        def value(multiple: int) -> Any:
            moved = self.x.copy()
            moved[where] += multiple * signs * self.steps[where]
            return self.edge.as_scalar(self.objective.value(self.edge.from_small(moved))[0])

        near, far = (value(1) - value(-1)) / 2, (value(2) - value(-2)) / 4
        predicted = np.sum(self.g[where] * signs * self.steps[where])
        eps = self.edge.precision.eps
        gradient_error = 2 * abs(near - far) + self.noise + eps ** (1 / 3) * abs(near)
        excess = float(abs(predicted - near) / (gradient_error + self.edge.precision.tiny))
        return near, math.inf if math.isnan(excess) else excess
