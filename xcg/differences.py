"""Gradients by finite differences."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass

from xcg_backends.base import Backend, Small, Vector
from xcg_backends.scalars import NONE_YET, Scalar


@dataclass(frozen=True)
class Differences:
    """One-sided or central differences, with the step that balances truncation and rounding."""

    central: bool

    def cost(self, size: int) -> int:
        """Evaluations for a value and a gradient."""
        return 1 + size * (2 if self.central else 1)

    def check_budget(self, size: int, maxfev: object) -> None:
        if isinstance(maxfev, numbers.Real) and maxfev < self.cost(size):
            raise ValueError(
                f"one finite-difference gradient takes {self.cost(size)} evaluations, more than "
                f"maxfev={maxfev}; raise maxfev or give a gradient"
            )

    def steps(self, backend: Backend, x: Small) -> Small:
        xp = backend.small
        relative = backend.precision.eps ** (1 / 3 if self.central else 1 / 2)
        return relative * xp.maximum(xp.abs(x), 1.0) * xp.where(x < 0, -1.0, 1.0)

    def gradient(
        self, backend: Backend, value: Callable[[Vector], Scalar], x: Vector, f: Scalar
    ) -> Vector:
        entries = backend.to_small(x)
        steps = self.steps(backend, entries)

        def shifted(index: Scalar, step: Scalar) -> tuple[Scalar, Scalar]:
            moved = backend.from_small(backend.assign(entries + 0.0, index, entries[index] + step))
            return backend.to_small(moved)[index], value(moved)  # as rounded to x's dtype

        def add_entry(state: tuple[Scalar, Small]) -> tuple[Scalar, Small]:
            index, gradient = state
            ahead, f_ahead = shifted(index, steps[index])
            behind, f_behind = (
                shifted(index, -steps[index]) if self.central else (entries[index], f)
            )
            slope = (f_ahead - f_behind) / (ahead - behind)
            return index + 1, backend.assign(gradient, index, slope)

        start = NONE_YET, backend.small.zeros(backend.size)
        _, gradient = backend.loop(lambda state: state[0] < backend.size, add_entry, start)
        return backend.from_small(gradient)


SCHEMES = {"2-point": Differences(central=False), "3-point": Differences(central=True)}
