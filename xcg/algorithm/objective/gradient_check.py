"""Compares a hand-written gradient with finite differences."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xcg.algorithm.objective.user_functions import Objective, checked_functions
from xcg_backends.arrays.host import HostAdapter
from xcg_backends.choose import host_adapter, read_x0

MAX_SINGLY_CHECKED = 500  # components; with more, blocks of them are tested to find the worst
BLOCKS = 16
SHOWN_COMPONENTS = 5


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
    """Compare a hand-written gradient with central differences.

    It takes at most a few thousand evaluations. Above 500 unknowns, it first narrows the check down
    to the worst block of them.

    Args:
        fun: The objective. It returns (f, gradient) if `jac` is True, and otherwise f.
        x: The point at which to check, in any form that `minimize` takes for x0.
        args: More arguments for `fun` and `jac`.
        jac: The gradient function, or True.

    Returns:
        An object with `ok`, and with the five `worst` components. Each has a `position`, the
        `given` and `estimated` derivatives, and an `excess`, which is above 1 if differences cannot
        explain the gap. Print the object for a table.

    Examples:
        >>> import numpy as np, xcg
        >>> check = xcg.check_gradient(lambda x: (x @ x, x * [2, 3]), np.ones(2))
        >>> check.ok, check.worst[0].position
        (False, (1,))
    """
    if jac is not True and not callable(jac):
        raise TypeError("jac must be the gradient function, or True if fun returns (f, gradient)")
    adapter = host_adapter(start := read_x0(x))
    args = args if isinstance(args, tuple) else (args,)
    objective = Objective(adapter, checked_functions(fun, jac), args)
    with adapter.on_device(), np.errstate(all="ignore"):
        checker = GradientChecker(adapter, objective, adapter.from_parts(start.parts))
        parts = sorted(map(checker.component, checker.suspects()), key=lambda part: -part.excess)
    return GradientCheck(parts[0].excess <= 1, parts[:SHOWN_COMPONENTS])


class GradientChecker:
    def __init__(self, adapter: HostAdapter, objective: Objective, x: Any) -> None:
        self.adapter, self.objective = adapter, objective
        self.x = adapter.read(x)
        value, gradient, _ = objective.evaluate(lambda: adapter.from_coordinates(self.x))
        self.f, self.g = adapter.as_scalar(value), adapter.read(gradient)
        if not np.isfinite(self.f):
            raise ValueError(f"f is {self.f} at x; check the gradient where f is finite")
        self.steps = adapter.precision.eps ** (1 / 3) * np.maximum(abs(self.x), 1.0)
        # A steep f magnifies the rounding errors of intermediate values, beyond its own last bits.
        shifts = adapter.precision.eps * self.g * self.x
        magnified = np.hypot.reduce(shifts[np.isfinite(shifts)], initial=0.0)
        self.noise = 16 * adapter.precision.eps * abs(self.f) + 4 * magnified

    def suspects(self) -> Any:
        """Every component, or those that remain after narrowing down to the worst block."""
        chosen = np.arange(self.x.size)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], self.x.size)  # errors cannot cancel
        while chosen.size > MAX_SINGLY_CHECKED:
            blocks = np.array_split(chosen, BLOCKS)
            chosen = max(blocks, key=lambda block: self._compare(block, signs[block])[1])
        return chosen

    def component(self, index: int) -> Component:
        change, excess = self._compare(index, 1.0)
        shapes = self.adapter.layout.part_shapes
        position = np.unravel_index(index, shapes[0]) if len(shapes) == 1 else (index,)
        estimated = float(change / self.steps[index])
        return Component(tuple(map(int, position)), float(self.g[index]), estimated, excess)

    def _compare(self, entries: Any, signs: Any) -> tuple[float, float]:
        """The change in f over one step of these entries, and how far the gradient is off."""
        adapter, step = self.adapter, signs * self.steps[entries]

        def value_at(multiple: int) -> Any:
            moved = self.x.copy()
            moved[entries] += multiple * step
            return adapter.as_scalar(self.objective.value(adapter.from_coordinates(moved))[0])

        near, far = ((value_at(k) - value_at(-k)) / (2 * k) for k in (1, 2))
        allowed = 2 * abs(near - far) + self.noise + adapter.precision.eps ** (1 / 3) * abs(near)
        gap = abs(np.sum(self.g[entries] * step) - near)
        excess = float(gap / (allowed + adapter.precision.tiny))
        return near, math.inf if math.isnan(excess) else excess
