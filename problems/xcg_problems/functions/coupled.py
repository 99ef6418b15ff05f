"""Functions that tie distant variables together, through a sum or through one of them."""

import numpy as np

from xcg_problems.arrays import (
    Array,
    Namespace,
    add_to_first,
    add_to_last,
    cube,
    fourth,
    indices,
    pad,
)
from xcg_problems.functions.define import CUTE, UNCHECKED, whole
from xcg_problems.problem import Evaluated
from xcg_problems.sizes import at_least

ANY = at_least(1)


def _waves(xp: Namespace, x: Array, wave: Array, derivative: Array) -> Evaluated:
    phase, last = x[0] + x[:-1] ** 2 - 1, x[-1:]

    def gradient() -> Array:
        slopes = derivative(phase)
        own = xp.concat([2 * x[:-1] * slopes, last * derivative(last**2)])
        return add_to_first(xp, own, xp.sum(slopes))

    return xp.sum(wave(phase)) + wave(x[-1] ** 2) / 2, gradient


@whole(1, lambda n: 0.5 - n, source=CUTE)
def eg2(xp: Namespace, x: Array) -> Evaluated:
    """sin(x[n]^2) / 2 + sum over i < n of sin(x[1] + x[i]^2 - 1)"""
    return _waves(xp, x, xp.sin, xp.cos)


@whole(1, lambda n: 0.5 - n, source="the SMMAR paper", uncertain=UNCHECKED)
def eg3(xp: Namespace, x: Array) -> Evaluated:
    """eg2 with cos in place of sin"""
    return _waves(xp, x, xp.cos, lambda phase: -xp.sin(phase))


def _penalised(xp: Namespace, x: Array, residuals: Evaluated, target: float) -> Evaluated:
    """The squares of residuals in x[1..n-1], plus (sum of x^2 - target)^2."""
    r, slopes = residuals
    excess = xp.sum(x**2) - target
    return xp.sum(r**2) + excess**2, lambda: pad(xp, 2 * r * slopes(), after=1) + 4 * excess * x


@whole(lambda i: i, {2: 0.14722, 4: 1, 10: 4.5257159, 100: 75, 1000: 883.1940751}.get)
def ext_penalty(xp: Namespace, x: Array) -> Evaluated:
    """(sum of x^2 - 1/4)^2 + sum over i < n of (x[i] - 1)^2"""
    return _penalised(xp, x, (x[:-1] - 1, lambda: 1), 0.25)


@whole(1, {2: 1.125, 100: 390.0625}.get)
def ext_qp1(xp: Namespace, x: Array) -> Evaluated:
    """(sum of x^2 - 1/2)^2 + sum over i < n of (x[i]^2 - 2)^2"""
    u = x[:-1]
    return _penalised(xp, x, (u**2 - 2, lambda: 2 * u), 0.5)


@whole(1)
def ext_qp2(xp: Namespace, x: Array) -> Evaluated:
    """(sum of x^2 - 100)^2 + sum over i < n of (x[i]^2 - sin x[i])^2"""
    u = x[:-1]
    return _penalised(xp, x, (u**2 - xp.sin(u), lambda: 2 * u - xp.cos(u)), 100)


@whole(0.2, sizes=ANY)
def ext_trigonometric(xp: Namespace, x: Array) -> Evaluated:
    """sum over i of (n - sum of cos x + i (1 - cos x[i]) - sin x[i])^2"""
    i, sine, cosine = indices(xp, x), xp.sin(x), xp.cos(x)
    dip = 1 - cosine
    r = xp.sum(dip) + i * dip - sine
    return xp.sum(r**2), lambda: 2 * (xp.sum(r) * sine + r * (i * sine - cosine))


@whole(4, sizes=ANY)
def liarwhd(xp: Namespace, x: Array) -> Evaluated:
    """sum of 4 (x[i]^2 - x[1])^2 + (x[i] - 1)^2"""
    r, s = x**2 - x[0], x - 1
    return xp.sum(4 * r**2 + s**2), lambda: add_to_first(xp, 16 * r * x + 2 * s, -8 * xp.sum(r))


@whole(-1)
def nondia(xp: Namespace, x: Array) -> Evaluated:
    """(x[1] - 1)^2 + 100 sum over i < n of (x[1] - x[i]^2)^2"""
    r, first = x[0] - x[:-1] ** 2, x[0] - 1
    return first**2 + 100 * xp.sum(r**2), lambda: add_to_first(
        xp, pad(xp, -400 * r * x[:-1], after=1), 2 * first + 200 * xp.sum(r)
    )


@whole(0.5)
def partial_perturbed_quadratic(xp: Namespace, x: Array) -> Evaluated:
    """x[1]^2 + sum over i > 1 of i x[i]^2 + 0.01 (x[1] + ... + x[i])^2"""
    weighted = indices(xp, x) * x
    partial = pad(xp, xp.cumulative_sum(x)[1:], before=1)
    return xp.sum(
        weighted * x + 0.01 * partial**2
    ), lambda: 2 * weighted + 0.02 * xp.flip(xp.cumulative_sum(xp.flip(partial)))


def _perturbed(xp: Namespace, x: Array, diagonal: float, coupling: float) -> Evaluated:
    weighted, total = indices(xp, x) * x, xp.sum(x)
    value = diagonal * xp.sum(weighted * x) + coupling * total**2
    return value, lambda: 2 * diagonal * weighted + 2 * coupling * total


@whole(0.5, sizes=ANY)
def perturbed_quadratic(xp: Namespace, x: Array) -> Evaluated:
    """0.01 (sum of x)^2 + sum of i x[i]^2"""
    return _perturbed(xp, x, diagonal=1, coupling=0.01)


@whole(0.5, sizes=ANY)
def perturbed_quadratic_diagonal(xp: Namespace, x: Array) -> Evaluated:
    """(sum of x)^2 + 0.01 sum of i x[i]^2"""
    return _perturbed(xp, x, diagonal=0.01, coupling=1)


@whole(1, lambda n: -0.5 / n, sizes=ANY)
def qf1(xp: Namespace, x: Array) -> Evaluated:
    """-x[n] + sum of i x[i]^2 / 2"""
    weighted = indices(xp, x) * x
    return xp.sum(weighted * x) / 2 - x[-1], lambda: add_to_last(xp, weighted, -1)


@whole(0.5, {2: -1.0561729, 10: -1.0122022}.get, sizes=ANY)
def qf2(xp: Namespace, x: Array) -> Evaluated:
    """-x[n] + sum of i (x[i]^2 - 1)^2 / 2"""
    r = x**2 - 1
    weighted = indices(xp, x) * r
    return xp.sum(weighted * r) / 2 - x[-1], lambda: add_to_last(xp, 2 * weighted * x, -1)


@whole(lambda i: 1 - i / np.size(i), sizes=ANY, source=CUTE)
def vardim(xp: Namespace, x: Array) -> Evaluated:
    """s^2 + s^4 + sum of (x[i] - 1)^2, s = sum of i (x[i] - 1)"""
    i, r = indices(xp, x), x - 1
    s = xp.sum(i * r)
    return xp.sum(r**2) + s**2 + fourth(s), lambda: 2 * r + (2 * s + 4 * cube(s)) * i
