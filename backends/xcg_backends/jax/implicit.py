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
import numpy as np
from jax import lax

from xcg_backends.arrays import Array, Box
from xcg_backends.jax.hidden_data import equations_in
from xcg_backends.jax.linear_systems import checked_solve
from xcg_backends.jax.staging import standard_promotion

NO_SECOND_DERIVATIVE = (
    "the derivative of a minimum needs the objective's second derivatives, and JAX cannot "
    "differentiate its gradient in either mode; write that gradient in operations that it can, or "
    "put the solve under jax.lax.stop_gradient"
)


@dataclass(frozen=True)
class Minimum:
    """The user's problem. Vectors are tuples of arrays."""

    evaluate: Callable[[Array, Any], tuple[Array, Array, Any]]  # (x, parameters) to f, g and aux
    precondition: Callable[[Array, Any], Array] | None
    eps: float
    is_reverse_only: bool  # as an objective is that calls `odeint`

    def differentiable(self, found: Any, tolerance: Array, parameters: Any, box: Box | None) -> Any:
        """`found`, which is (x, f, g, aux), with its derivatives by the parameters and the box.

        `tolerance` is the one that the solve met, or negative if it met none.
        """

        def solution(found: Any, tolerance: Array, parameters: Any, box: Box | None) -> Any:
            return found

        def forward(primals: Any, tangents: Any) -> Any:
            found = by_jvp(*primals)
            with standard_promotion():
                return found, self._tangents(found, *primals[1:], *tangents[2:])

        def backward(primals: Any, cotangent: Any) -> Any:
            with standard_promotion():
                return None, None, *self._cotangents(cotangent, *primals)

        by_jvp, by_vjp = jax.custom_jvp(solution), jax.custom_vjp(solution)
        by_jvp.defjvp(forward)
        by_vjp.defvjp(lambda *primals: (primals[0], primals), backward)
        return (by_vjp if self.is_reverse_only else by_jvp)(found, tolerance, parameters, box)

    def _tangents(
        self, found: Any, tolerance: Array, parameters: Any, box: Any, dp: Any, dbox: Any
    ) -> Any:
        x, _, g, _ = found
        active = self._active(x, g, tolerance, parameters, box)
        on_bounds = active and _moved_with_bounds(active, x, dbox)
        masked, solve = self._on_free_unknowns(active, parameters)

        if on_bounds is None:
            df, dg, _ = jax.jvp(lambda p: self.evaluate(x, p), (parameters,), (dp,))[1]
        else:
            df, dg, _ = jax.jvp(self.evaluate, (x, parameters), (on_bounds, dp))[1]
        _, hessian_times = jax.linearize(lambda v: self.evaluate(v, parameters)[1], x)
        dx = lax.custom_linear_solve(
            lambda v: masked(hessian_times(masked(v))),
            masked(jax.tree.map(operator.neg, dg)),
            solve=solve,
            symmetric=True,
        )
        dx = masked(dx) if on_bounds is None else jax.tree.map(operator.add, masked(dx), on_bounds)
        _, dg, daux = jax.jvp(self.evaluate, (x, parameters), (dx, dp))[1]
        return _nan_unless(tolerance >= 0, (dx, df, dg, daux))

    def _cotangents(
        self, cotangent: Any, found: Any, tolerance: Array, parameters: Any, box: Any
    ) -> Any:
        """The transpose of `_tangents`. The Hessian is symmetric, so a vjp multiplies by it."""
        x, _, g, _ = found
        active = self._active(x, g, tolerance, parameters, box)
        masked, solve = self._on_free_unknowns(active, parameters)
        try:
            of_x, direct = jax.vjp(self.evaluate, x, parameters)[1](cotangent[1:])
        except (NotImplementedError, TypeError, ValueError) as error:
            raise TypeError(NO_SECOND_DERIVATIVE) from error
        of_x = jax.tree.map(operator.add, of_x, cotangent[0])
        _, pull = jax.vjp(lambda *point: self.evaluate(*point)[1], x, parameters)
        weights = masked(solve(lambda v: masked(pull(masked(v))[0]), of_x))
        through_g, implicit = pull(weights)
        of_parameters = jax.tree.map(lambda a, b: a if _is_float0(a) else a - b, direct, implicit)
        of_box = None
        if active is not None:
            of_active = jax.tree.map(operator.sub, of_x, through_g)
            (of_box,) = jax.vjp(lambda ends: _moved_with_bounds(active, x, ends), box)[1](of_active)
        return _nan_unless(tolerance >= 0, (of_parameters, of_box))

    def _active(
        self, x: Array, g: Array, tolerance: Array, parameters: Any, box: Any
    ) -> Box | None:
        """Which bounds are active.

        A tiny unknown is near a bound of 0, and rounding makes its slope steep. But that slope
        changes many times over on the way to the bound, and the slope at an active bound does not.
        """
        if box is None:
            return None
        is_steep = [abs(slope) > tolerance for slope in g]
        on_bounds = _moved_with_bounds(near := _pushed(x, g, is_steep, box), x, box)
        parts = zip(x, on_bounds, near.lower, near.upper, strict=True)
        halfway = tuple(jnp.where(low | high, (a + b) / 2, a) for a, b, low, high in parts)
        there = self.evaluate(*lax.stop_gradient((halfway, parameters)))[1]
        slopes = zip(is_steep, g, there, strict=True)
        return _pushed(x, g, [steep & (abs(b - a) < abs(a)) for steep, a, b in slopes], box)

    def _on_free_unknowns(self, active: Box | None, parameters: Any) -> tuple[Any, Any]:
        """A mask for them, and a solver of systems in them."""

        def masked(vector: Array) -> Array:
            if active is None:
                return vector
            parts = zip(active.lower, active.upper, vector, strict=True)
            return tuple(jnp.where(low | high, 0, part) for low, high, part in parts)

        def precondition(vector: Array) -> Array:
            return masked(self.precondition(vector, parameters)) if self.precondition else vector

        return masked, lambda times, b: checked_solve(times, masked(b), precondition, self.eps)


def is_reverse_only(function: Callable[..., Any], jaxpr: Any, *primals: Any) -> bool:
    """Whether a `custom_vjp` in its jaxpr keeps forward mode from passing through the function."""
    if not _uses(jaxpr, "custom_vjp_call"):
        return False

    def forward(*given: Any) -> Any:
        return jax.jvp(function, given, jax.tree.map(_tangent_like, given))

    try:
        return _uses(jax.make_jaxpr(forward)(*primals), "custom_lin")
    except (NotImplementedError, TypeError, ValueError):
        return True


def _tangent_like(primal: Array) -> Array:
    is_real = jnp.issubdtype(primal.dtype, jnp.inexact)
    return primal if is_real else np.zeros(primal.shape, jax.dtypes.float0)


def _uses(jaxpr: Any, primitive: str) -> bool:
    return any(equation.primitive.name == primitive for equation in equations_in(jaxpr))


def _is_float0(tangent: Array) -> bool:
    return bool(tangent.dtype == jax.dtypes.float0)


def _nan_unless(is_valid: Array, tangents: Any) -> Any:
    """The NaN is made only where it is meant, since JAX can be told to raise on any."""
    one = is_valid.astype(float)
    return jax.tree.map(lambda t: t if _is_float0(t) else t * (one / one).astype(t.dtype), tangents)


def _pushed(x: Array, g: Array, is_steep: Array, box: Any) -> Box:
    """Which unknowns are on a bound, or pass the gradient test only because one is near."""
    pushed = Box([], [])
    for part, slope, steep, lower, upper in zip(x, g, is_steep, box.lower, box.upper, strict=True):
        high = (slope < 0) & ((part >= upper) | (steep & (slope <= part - upper)))
        low = (slope > 0) & ((part <= lower) | (steep & (slope >= part - lower)))
        pushed.lower.append(low | ((lower == upper) & ~high))
        pushed.upper.append(high)
    return pushed


def _moved_with_bounds(active: Box, x: Array, move: Box) -> Array:
    ends = zip(x, active.lower, move.lower, active.upper, move.upper, strict=True)
    return tuple(
        (jnp.where(low, down, 0) + jnp.where(high, up, 0)).astype(part.dtype)
        for part, low, down, high, up in ends
    )
