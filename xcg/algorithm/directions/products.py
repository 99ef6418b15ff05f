"""The record of inner products that a direction rule is a function of."""

from collections.abc import Callable
from typing import Any, TypeAlias

from xcg_backends.scalars import ONE, Scalar
from xcg_backends.scalars.records import record


@record
class Products:
    """What is known after a step. A pair of letters is an inner product.

    g is the new gradient, p the previous one, d the direction just searched, and y = g - p.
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
    step: Scalar  # x moved by s = step * d
    drop: Scalar  # the previous f minus the new one
    theta_prev: Scalar  # the theta that made d; 1 after a restart


BLANK_PRODUCTS = Products(*[ONE] * len(Products.__annotations__))
Coefficients: TypeAlias = tuple[Scalar, ...]
RuleFunction: TypeAlias = Callable[[Products], Coefficients]  # with its parameters bound
# Returns beta, (theta, beta) or (theta, beta, gamma) for the direction -theta g + beta d + gamma y.
Rule: TypeAlias = Callable[..., Any]


def spectral_step(p: Products) -> Scalar:
    """s.s / s.y, Barzilai and Borwein's inverse curvature."""
    return p.step * (p.dd / p.dy)


def with_exact_descent(p: Products, beta: Scalar) -> Coefficients:
    """Pair beta with the theta that makes the new slope -g.g, whatever the search did."""
    return 1 + beta * p.gd / p.gg, beta
