"""Derivatives of a minimizer by the implicit function theorem.

At a minimum g(x, p) = 0 for the free unknowns, so dx = -inverse(Hessian) dg/dp dp there. An
unknown on a bound moves with the bound. No iterate is kept.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from xcg_backends.edge import Array, Box
from xcg_backends.jax.linear_systems import checked_solve


@dataclass(frozen=True)
class Minimum:
    """The user's problem. Vectors are tuples of arrays."""

    evaluate: Callable[[Array, Any], tuple[Array, Array, Any]]  # (x, parameters) to f, g and aux
    precondition: Callable[[Array, Any], Array] | None
    eps: float

    def differentiable(self, found: Any, tolerance: Array, parameters: Any, box: Box | None) -> Any:
        """`found`, which is (x, f, g, aux), with its derivatives by the parameters and the box.

        `tolerance` is the one that the solve met, or NaN if it met none.
        """

        @jax.custom_jvp
        def solution(found: Any, tolerance: Array, parameters: Any, box: Box | None) -> Any:
            return found

        @solution.defjvp
        def derivative(primals: Any, tangents: Any) -> Any:
            found = solution(*primals)
            with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
                return found, self._tangents(found, *primals[1:], *tangents[2:])

        return solution(found, tolerance, parameters, box)

    def _tangents(
        self, found: Any, tolerance: Array, parameters: Any, box: Any, dp: Any, dbox: Any
    ) -> Any:
        x, _, g, _ = found
        free, on_bounds = _active_set(x, g, tolerance, box, dbox)

        def masked(vector: Array) -> Array:
            return vector if free is None else jax.tree.map(_zero_unless, free, vector)

        def precondition(vector: Array) -> Array:
            return masked(self.precondition(vector, parameters)) if self.precondition else vector

        def by_parameters(dp: Any) -> Any:
            if on_bounds is None:
                return jax.jvp(lambda p: self.evaluate(x, p), (parameters,), (dp,))[1]
            return jax.jvp(self.evaluate, (x, parameters), (on_bounds, dp))[1]

        df, dg, _ = by_parameters(dp)
        _, hessian_times = jax.linearize(lambda v: self.evaluate(v, parameters)[1], x)
        dx = lax.custom_linear_solve(
            lambda v: masked(hessian_times(masked(v))),
            masked(jax.tree.map(operator.neg, dg)),
            solve=lambda times, b: checked_solve(times, masked(b), precondition, self.eps),
            symmetric=True,
        )
        dx = masked(dx) if on_bounds is None else jax.tree.map(operator.add, masked(dx), on_bounds)
        _, dg, daux = jax.jvp(self.evaluate, (x, parameters), (dx, dp))[1]

        def trusted(tangent: Array) -> Array:
            if tangent.dtype == jax.dtypes.float0:
                return tangent
            return tangent * jnp.where(tolerance >= 0, 1, jnp.nan).astype(tangent.dtype)

        return jax.tree.map(trusted, (dx, df, dg, daux))


def _zero_unless(kept: Array, part: Array) -> Array:
    return jnp.where(kept, part, 0)


def _active_set(x: Array, g: Array, tolerance: Array, box: Any, dbox: Any) -> tuple[Array, Array]:
    """Where the unknowns are free, and how the others move with their bounds.

    A bound holds an unknown that is on it, or whose slope only that bound can excuse.
    """
    if box is None:
        return None, None
    free, moves = [], []
    for k, (part, slope) in enumerate(zip(x, g, strict=True)):
        lower, upper, is_steep = box.lower[k], box.upper[k], abs(slope) > tolerance
        high = (slope < 0) & ((part >= upper) | (is_steep & (slope <= part - upper)))
        low = (slope > 0) & ((part <= lower) | (is_steep & (slope >= part - lower)))
        low |= (lower == upper) & ~high
        free.append(~(low | high))
        move = _zero_unless(low, dbox.lower[k]) + _zero_unless(high, dbox.upper[k])
        moves.append(move.astype(part.dtype))
    return tuple(free), tuple(moves)
