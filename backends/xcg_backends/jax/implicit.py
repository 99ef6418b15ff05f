"""Derivatives of a minimizer by the implicit function theorem.

At a minimum g(x, p) = 0 for the free unknowns, so dx = -inverse(Hessian) dg/dp dp there. An
unknown on a bound moves with the bound. No iterate is kept.
"""

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from xcg_backends.edge import Array, Box

Operator = Callable[[Array], Array]


@dataclass(frozen=True)
class Minimum:
    """The user's problem. Vectors are tuples of arrays."""

    evaluate: Callable[[Array, Any], tuple[Array, Array, Any]]  # (x, parameters) to f, g and aux
    precondition: Callable[[Array, Any], Array] | None
    eps: float

    def differentiable(self, found: Any, converged: Array, parameters: Any, box: Box | None) -> Any:
        """`found`, which is (x, f, g, aux), with its derivatives by the parameters and the box."""

        @jax.custom_jvp
        def solution(found: Any, converged: Array, parameters: Any, box: Box | None) -> Any:
            return found

        @solution.defjvp
        def derivative(primals: Any, tangents: Any) -> Any:
            found = solution(*primals)
            with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
                return found, self._tangents(found, *primals[1:], *tangents[2:])

        return solution(found, converged, parameters, box)

    def _tangents(
        self, found: Any, converged: Array, parameters: Any, box: Any, dp: Any, dbox: Any
    ) -> Any:
        x, _, g, _ = found
        free, on_bounds = _active_set(x, g, box, dbox)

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
            return tangent * jnp.where(converged, 1, jnp.nan).astype(tangent.dtype)

        return jax.tree.map(trusted, (dx, df, dg, daux))


def _zero_unless(kept: Array, part: Array) -> Array:
    return jnp.where(kept, part, 0)


def _active_set(x: Array, g: Array, box: Any, dbox: Any) -> tuple[Array, Array]:
    """Where the unknowns are free, and how the others move with their bounds."""
    if box is None:
        return None, None
    free, moves = [], []
    for k, (part, slope) in enumerate(zip(x, g, strict=True)):
        lower, upper = box.lower[k], box.upper[k]
        high = (slope < 0) & (slope <= part - upper)
        low = ((slope > 0) & (slope >= part - lower)) | ((lower == upper) & ~high)
        free.append(~(low | high))
        moves.append(_zero_unless(low, dbox.lower[k]) + _zero_unless(high, dbox.upper[k]))
    return tuple(free), tuple(moves)


def _dot(a: Array, b: Array) -> Array:
    terms = (jnp.sum(p * q).astype(float) for p, q in zip(a, b, strict=True))
    return functools.reduce(operator.add, terms)


def _plus(a: Array, weight: Array, b: Array) -> Array:
    return tuple(p + weight.astype(p.dtype) * q for p, q in zip(a, b, strict=True))


def checked_solve(times: Operator, b: Array, precondition: Operator, eps: float) -> Array:
    """Conjugate gradients for times(x) = b. NaN unless the true residual is small in the end.

    It is also NaN if a direction shows that the Hessian is not positive definite.
    """
    size = functools.reduce(jnp.maximum, [abs(part).max(initial=0).astype(float) for part in b])
    size = jnp.where(size > 0, size, 1)
    b = tuple(part / size.astype(part.dtype) for part in b)  # keeps the squares in range
    z = precondition(b)
    bb, bz = _dot(b, b), _dot(b, z)
    most = np.clip(20 * sum(part.size for part in b), 20_000, 200_000)

    def is_small(r: Array, rz: Array, tolerance: float) -> Array:
        return (_dot(r, r) <= tolerance**2 * bb) & (abs(rz) <= tolerance**2 * bz)

    def keep_going(state: Any) -> Array:
        count, _, r, _, rz, convex = state
        return (count < most) & convex & (rz > 0) & ~is_small(r, rz, eps**0.9)

    def advance(state: Any) -> Any:
        count, x, r, d, rz, _ = state
        image = times(d)
        curvature = _dot(d, image)
        x, r = _plus(x, rz / curvature, d), _plus(r, -rz / curvature, image)
        z = precondition(r)
        new_rz = _dot(r, z)
        return count + 1, x, r, _plus(z, new_rz / rz, d), new_rz, curvature > 0

    start = 0, tuple(0 * part for part in b), b, z, bz, jnp.array(True)
    _, x, r, _, rz, convex = lax.while_loop(keep_going, advance, start)
    true_r = _plus(b, -jnp.ones(()), times(x))
    solved = convex & is_small(r, rz, eps**0.75) & (_dot(true_r, true_r) <= eps**0.8 * bb)
    factor = jnp.where(solved, size, jnp.nan)
    return tuple(factor.astype(part.dtype) * part for part in x)
