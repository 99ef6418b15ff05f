"""Tidy problems made awkward by offsets, units, far starts and slight noise."""

from dataclasses import replace

import numpy as np

from xcg_problems.arrays import Array
from xcg_problems.endings.case import Case, Draw, double, kind, single
from xcg_problems.endings.parts import (
    bowl,
    from_zero,
    moved,
    rescaled,
    shifted_bowl,
    valley,
    with_noise,
)


@kind
def large_offset(draw: Draw) -> Case:
    offset = draw.decades(draw.by_precision(1, 5), draw.by_precision(3, 10))
    return rescaled(shifted_bowl(draw), offset=offset * draw.signed(1)[0])


@kind
def valley_with_offset(draw: Draw) -> Case:
    return rescaled(valley(draw, 1), offset=-draw.decades(2, draw.by_precision(3, 9)))


@kind
def tiny_f(draw: Draw) -> Case:
    return rescaled(valley(draw, 1), draw.decades(-10, -6))


@kind
def huge_f(draw: Draw) -> Case:
    return rescaled(rescaled(shifted_bowl(draw), offset=1), draw.decades(6, 10))


@kind
def far_position(draw: Draw) -> Case:
    n = draw.size(2, 6)
    origin = draw.decades(draw.by_precision(2, 5), draw.by_precision(4, 9), n)
    return moved(moved(bowl(draw, n), draw.normal(n)), origin)


@kind
def far_valley(draw: Draw) -> Case:
    return moved(valley(draw, 1), draw.decades(2, draw.by_precision(3, 7), 2))


@kind
def far_start(draw: Draw) -> Case:
    case = shifted_bowl(draw)
    return replace(case, start=case.start * draw.decades(4, 9), scale=case.excess(case.start))


@kind
def far_start_on_a_slope(draw: Draw) -> Case:
    """Far from the answer f is nearly a cone."""
    n = draw.size(2, 5)
    mixing, centre = draw.mixing(n), draw.normal(n)

    def function(x: Array) -> tuple[Array, Array]:
        u = mixing @ (x - centre)
        f = np.sqrt(1 + u @ u)
        return f, u @ mixing / f

    return Case(function, draw.signed(n) * draw.decades(3, 6), double(centre), scale=1)


@kind
def far_up_a_valley(draw: Draw) -> Case:
    case = valley(draw, 1)
    return replace(case, start=case.start * draw.decades(1, 2.5))


@kind
def huge_first_value(draw: Draw) -> Case:
    n = draw.size(2, 5)
    centre = draw.normal(n)

    def function(x: Array) -> tuple[Array, Array]:
        return np.sum(np.cosh(x - centre)), np.sinh(x - centre)

    return Case(function, centre + 18 * draw.signed(n), double(centre), scale=n)


@kind
def zero_start_small_units(draw: Draw) -> Case:
    return from_zero(bowl(draw, draw.size(2, 6)), draw.decades(-10, -5))


@kind
def zero_start_large_units(draw: Draw) -> Case:
    return from_zero(rescaled(bowl(draw, draw.size(2, 6)), offset=1), draw.decades(5, 10))


@kind
def zero_start_mixed_units(draw: Draw) -> Case:
    n = draw.size(3, 6)
    return from_zero(rescaled(bowl(draw, n), offset=1), draw.decades(-6, 6, n))


@kind
def one_zero_in_other_units(draw: Draw) -> Case:
    n = draw.size(3, 6)
    case, units = rescaled(bowl(draw, n), offset=1), np.ones(n)
    units[0] = 10.0 ** draw.rng.choice([-9, -6, 6, 9])
    origin = np.r_[-units[0] * case.start[0], 3 + draw.uniform(0, 1, n - 1)]
    case = moved(case, origin, units)
    return replace(case, start=np.r_[0, case.start[1:]])


@kind
def slight_noise_in_f(draw: Draw) -> Case:
    noise = float(draw.decades(draw.by_precision(-7, -13), draw.by_precision(-6, -9)))
    return with_noise(rescaled(shifted_bowl(draw), offset=1), noise, 0)


@kind
def slight_noise_in_both(draw: Draw) -> Case:
    noise = float(draw.decades(draw.by_precision(-8, -13), draw.by_precision(-7, -9)))
    return with_noise(valley(draw, 1), noise, 10 * noise)


def _computed_in_float32(case: Case) -> Case:
    def observed(x: Array) -> tuple[Array, Array]:
        f, g = case.function(single(x))
        return x.dtype.type(f), g.astype(x.dtype)

    noise = replace(case, start=single(case.start)).rounding
    return replace(case, observed=observed, noise=noise)


@kind
def float32_model(draw: Draw) -> Case:
    return _computed_in_float32(rescaled(shifted_bowl(draw), offset=1))


@kind
def float32_valley(draw: Draw) -> Case:
    return _computed_in_float32(rescaled(valley(draw, 1), offset=0.1))
