"""The inner products from which a conjugate-gradient rule computes its coefficients."""

from collections.abc import Callable
from typing import Any, TypeAlias

from xcg_backends.scalars import ONE, Scalar
from xcg_backends.scalars.records import record


@record
class Products:
    """What a conjugate-gradient rule is given after each step.

    g is the new gradient, p the previous one, d the direction just searched, and y = g - p. A rule
    returns beta, (theta, beta) or (theta, beta, gamma), for the direction
    -theta g + beta d + gamma y.

    With a preconditioner, the inner products are in its metric. If g.g would overflow or underflow,
    all are those of f times a power of two.

    Attributes:
        gg: The inner product g.g.
        pp: p.p.
        gp: g.p.
        gd: g.d, the slope at the end of the step.
        pd: p.d, the slope at its start.
        dd: d.d.
        gy: g.y.
        dy: d.y.
        yy: y.y.
        step: The step length, so that x moved by s = step * d.
        drop: The previous f minus the new one.
        theta_prev: The theta that made d. It is 1 after a restart.

    Examples:
        >>> import numpy as np, xcg
        >>> def fun(x):
        ...     return np.sum(np.cosh(x - 2)), np.sinh(x - 2)
        >>> def fletcher_reeves(k: xcg.Products):
        ...     return k.gg / k.pp
        >>> xcg.minimize(fun, [0.0, 1.0], jac=True, method=fletcher_reeves).success
        True
    """

    gg: Scalar
    pp: Scalar
    gp: Scalar
    gd: Scalar
    pd: Scalar
    dd: Scalar
    gy: Scalar
    dy: Scalar
    yy: Scalar
    step: Scalar
    drop: Scalar
    theta_prev: Scalar


BLANK_PRODUCTS = Products(*[ONE] * len(Products.__annotations__))
Coefficients: TypeAlias = tuple[Scalar, ...]
RuleFunction: TypeAlias = Callable[[Products], Coefficients]  # with its parameters bound
# Returns beta, (theta, beta) or (theta, beta, gamma) for the direction -theta g + beta d + gamma y.
Rule: TypeAlias = Callable[..., Any]


def spectral_step(p: Products) -> Scalar:
    """s.s / s.y, Barzilai and Borwein's inverse curvature."""
    return p.step * (p.dd / p.dy)


def with_exact_descent(p: Products, beta: Scalar) -> Coefficients:
    """Returns (theta, beta), where theta makes the new slope -g.g after any line search."""
    return 1 + beta * p.gd / p.gg, beta
