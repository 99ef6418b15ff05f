"""A problem at one size."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from xcg_problems.arrays import Array, Namespace, namespace_of

# The gradient is deferred, so that it shares the value's intermediates and costs nothing unasked.
Evaluated: TypeAlias = tuple[Array, Callable[[], Any]]
Shape: TypeAlias = tuple[int, ...]
Formula: TypeAlias = Callable[[Namespace, Array], Evaluated]


@dataclass(frozen=True, eq=False)
class Problem:
    """An objective with its gradient and start, for any array library. `get` makes one.

    Attributes:
        name: Its name.
        n: The number of unknowns.
        description: What it is, in words or as a formula.
        source: Where it comes from.
        minimum: The lowest value known at this size. It is None if unknown, and -inf if unbounded.
        uncertain: What is in doubt about its definition, or an empty string.
        bounds: (lower, upper) for `xcg.minimize`, or None.
        grid: The natural shape of the unknowns, or None if they lie on no grid.

    Examples:
        >>> import xcg, xcg_problems
        >>> problem = xcg_problems.get("ext_rosenbrock", 2)
        >>> result = xcg.minimize(problem.value_and_grad, problem.start(), jac=True)
        >>> float(problem.value(result.x)) < problem.minimum + 1e-9
        True
    """

    name: str
    n: int
    description: str
    source: str
    minimum: float | None
    uncertain: str
    _formula: Formula = field(repr=False)
    _start: Callable[[], Array] = field(repr=False)
    bounds: tuple[Array, Array] | None = field(default=None, repr=False)
    grid: Shape | None = None

    def value(self, x: Array) -> Array:
        """Evaluate f.

        Args:
            x: A vector of n entries, or an array in the shape of the grid.

        Returns:
            f, in the library of x.
        """
        return self._evaluate(x)[0]

    def value_and_grad(self, x: Array) -> tuple[Array, Array]:
        """Evaluate f and its gradient.

        Args:
            x: A vector of n entries, or an array in the shape of the grid.

        Returns:
            f and the gradient, in the library and the shape of x.
        """
        value, gradient = self._evaluate(x)
        return value, gradient() if x.ndim == 1 else namespace_of(x).reshape(gradient(), x.shape)

    def start(self, xp: Namespace = np, dtype: Any = None) -> Array:
        """Make the standard start.

        Args:
            xp: The array library, such as `numpy`, `cupy` or `jax.numpy`.
            dtype: None takes float64, where the library allows it.

        Returns:
            A new vector; after `shaped`, an array in the shape of the grid.
        """
        return xp.asarray(self._start(), dtype=dtype)

    def shaped(self) -> "Problem":
        """Give the start and the bounds the shape of the grid, which a solver can then use.

        Returns:
            The same problem. Without a grid, its start stays a vector.

        Examples:
            >>> import xcg_problems
            >>> xcg_problems.get("cantilever", 100).shaped().start().shape
            (10, 5, 2)
        """

        def on_grid(array: Array) -> Array:
            return np.reshape(array, self.grid or self.n) if np.ndim(array) else array

        bounds = self.bounds and (on_grid(self.bounds[0]), on_grid(self.bounds[1]))
        return replace(self, _start=lambda: on_grid(self._start()), bounds=bounds)

    def _evaluate(self, x: Array) -> Evaluated:
        if x.shape != (self.n,):
            if x.shape != self.grid:
                other = f" or an array of shape {self.grid}" if len(self.grid or ()) > 1 else ""
                raise ValueError(
                    f"{self.name} takes a vector of shape ({self.n},){other}, not {x.shape}"
                )
            x = namespace_of(x).reshape(x, (self.n,))
        return self._formula(namespace_of(x), x)
