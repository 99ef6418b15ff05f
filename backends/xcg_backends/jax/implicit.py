"""Derivatives of a minimizer by the implicit function theorem.

At a minimum g(x, p) = 0, so dx = -inverse(Hessian) dg/dp dp. No iterate is kept.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.scipy.sparse.linalg import cg

from xcg_backends.base import Vector
from xcg_backends.scalars import Scalar


def differentiable(
    value_and_gradient: Callable[[Vector, Any], tuple[Scalar, Vector]], eps: float
) -> Callable[[Vector, Scalar, Any], tuple[Vector, Scalar]]:
    """The identity on a minimizer and its value, with their derivatives by the parameters."""

    @jax.custom_jvp
    def solution(x: Vector, f: Scalar, parameters: Any) -> tuple[Vector, Scalar]:
        return x, f

    @solution.defjvp
    def derivative(primals: Any, tangents: Any) -> Any:
        parameters = primals[2]
        x, f = solution(*primals)
        _, (df, dg) = jax.jvp(lambda p: value_and_gradient(x, p), (parameters,), (tangents[2],))
        _, hessian_times = jax.linearize(lambda v: value_and_gradient(v, parameters)[1], x)
        dx = jax.lax.custom_linear_solve(
            hessian_times,
            jax.tree.map(lambda part: -part, dg),
            solve=lambda times, b: cg(times, b, tol=eps**0.75)[0],
            symmetric=True,
        )
        return (x, f), (dx, df.astype(f.dtype))

    return solution
