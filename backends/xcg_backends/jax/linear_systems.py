"""Systems with the Hessian, solved to a checked accuracy or not at all. Vectors are tuples."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from xcg_backends.arrays import Array

Operator = Callable[[Array], Array]
MAX_ROUNDS = 12
ROUNDING_SHARE = 0.02  # of the answer, that the rounding of the system may account for


def checked_solve(times: Operator, b: Array, precondition: Operator, eps: float) -> Array:
    """Solves times(x) = b. The answer is NaN unless every equation holds on its own scale.

    One run of conjugate gradients can satisfy the stiff equations and miss a soft one. So the
    equations that do not yet hold are solved again. A last run solves for the rounding error of
    each equation, which shows whether the precision suffices for this Hessian.
    """
    slack = eps**0.6

    def rounding_and_unmet(x: Array) -> tuple[Array, Array]:
        # The terms of H x may cancel, but not under max_steps patterns of signs.
        images = [times(_each(operator.mul, _signs(x, seed), x)) for seed in range(2)]
        scale = _each(lambda *terms: sum(map(abs, terms)), b, *images)
        residual = _each(operator.sub, b, times(x))
        unmet = _each(lambda r, s: jnp.where(abs(r) <= slack * s, 0, r), residual, scale)
        return _each(lambda sign, s: eps * sign * s, _signs(x, 2), scale), unmet

    def one_round(state: dict[str, Any]) -> dict[str, Any]:
        is_last, old = state["is_met"], state["x"]
        change, convex = _conjugate_gradients(times, state["right"], precondition, eps)
        x = _each(lambda a, c: jnp.where(is_last, a, a + c), old, change)
        rounding, unmet = rounding_and_unmet(x)
        # Where x fades away, its smallest entries are never met, but they do not matter either.
        is_negligible = _largest(change) <= slack * _largest(x)
        is_negligible &= _largest(unmet) <= slack * _largest(b)
        is_met = (_largest(unmet) == 0) | (is_negligible & state["was_negligible"])
        return {
            "x": x,
            "right": _each(lambda a, c: jnp.where(is_met, a, c), rounding, unmet),
            "is_met": is_met,
            "was_negligible": is_negligible,
            "is_valid": is_last & convex & (_largest(change) <= ROUNDING_SHARE * _largest(x)),
            "rounds_left": jnp.where(convex & ~is_last, state["rounds_left"] - 1, 0),
        }

    flags = dict.fromkeys(("is_met", "was_negligible", "is_valid"), jnp.array(False))
    start = {"x": _each(lambda part: 0 * part, b), "right": b, "rounds_left": MAX_ROUNDS} | flags
    end = lax.while_loop(lambda state: state["rounds_left"] > 0, one_round, start)
    return _each(lambda part: jnp.where(end["is_valid"], part, jnp.nan), end["x"])


def _conjugate_gradients(
    times: Operator, b: Array, precondition: Operator, eps: float
) -> tuple[Array, Array]:
    """x, and whether it was found with the Hessian positive along every direction."""
    unit = jnp.where(_largest(b) > 0, _largest(b), 1)
    b = _each(lambda part: part / unit.astype(part.dtype), b)  # keeps the squares in range
    z = precondition(b)
    bb, bz = _dot(b, b), _dot(b, z)
    max_steps = np.clip(20 * sum(part.size for part in b), 20_000, 200_000)

    def is_small(r: Array, rz: Array, tolerance: float) -> Array:
        return (_dot(r, r) <= tolerance**2 * bb) & (abs(rz) <= tolerance**2 * bz)

    def keep_going(state: Any) -> Array:
        count, _, r, _, rz, convex = state
        return (count < max_steps) & convex & (rz > 0) & ~is_small(r, rz, eps**0.9)

    def advance(state: Any) -> Any:
        count, x, r, d, rz, _ = state
        image = times(d)
        curvature = _dot(d, image)
        x, r = _plus(x, rz / curvature, d), _plus(r, -rz / curvature, image)
        z = precondition(r)
        new_rz = _dot(r, z)
        return count + 1, x, r, _plus(z, new_rz / rz, d), new_rz, curvature > 0

    start = 0, _each(lambda part: 0 * part, b), b, z, bz, jnp.array(True)
    _, x, r, _, rz, convex = lax.while_loop(keep_going, advance, start)
    x = _each(lambda part: unit.astype(part.dtype) * part, x)
    return x, convex & is_small(r, rz, eps**0.75)


def _each(function: Callable[..., Array], *vectors: Array) -> Array:
    return tuple(map(function, *vectors))


def _signs(like: Array, seed: int) -> Array:
    key = jax.random.key(seed)
    return tuple(
        jax.random.rademacher(jax.random.fold_in(key, k), part.shape, part.dtype)
        for k, part in enumerate(like)
    )


def _largest(vector: Array) -> Array:
    of_parts = (jnp.where(a == a, abs(a), jnp.inf).max(initial=0).astype(float) for a in vector)
    return functools.reduce(jnp.maximum, of_parts)


def _dot(a: Array, b: Array) -> Array:
    terms = (jnp.sum(p * q).astype(float) for p, q in zip(a, b, strict=True))
    return functools.reduce(operator.add, terms)


def _plus(a: Array, weight: Array, b: Array) -> Array:
    return tuple(p + weight.astype(p.dtype) * q for p, q in zip(a, b, strict=True))
