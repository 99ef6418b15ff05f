"""Problems with bounds."""

from dataclasses import replace

import numpy as np

from xcg_problems.arrays import Array
from xcg_problems.endings.case import Case, Draw, double, kind, single
from xcg_problems.endings.parts import (
    bowl,
    box,
    moved,
    rescaled,
    shifted_bowl,
    solved,
    valley,
)


def pressed(case: Case, forces: Array) -> Case:
    """A convex problem with a slope that holds some unknowns on bounds through its answer."""
    forces, answer = single(forces), single(case.answer)

    def function(x: Array) -> tuple[Array, Array]:
        f, g = case.function(x)
        return f + forces @ (x - answer), g + forces

    bounds = box(
        len(forces), np.where(forces > 0, answer, -np.inf), np.where(forces < 0, answer, np.inf)
    )
    sides = np.where(forces == 0, np.sign(case.start - answer), np.sign(forces))
    return Case(function, answer + sides * abs(case.start - answer), case.answer, bounds)


@kind
def active_bounds(draw: Draw) -> Case:
    n = draw.size(3, 8)
    units = draw.decades(-3, 3, n)
    case = moved(bowl(draw, n), units * draw.normal(n), units)
    return pressed(case, draw.signed(n) * (np.arange(n) % 2) / units)


@kind
def corner(draw: Draw) -> Case:
    case = shifted_bowl(draw)
    return pressed(case, draw.signed(case.start.size))


@kind
def weakly_active_bounds(draw: Draw) -> Case:
    n = draw.size(2, 8)
    case = rescaled(bowl(draw, n), offset=1)
    return replace(case, start=abs(case.start), bounds=box(n, 0))


@kind
def just_inside_bounds(draw: Draw) -> Case:
    n = draw.size(2, 6)
    case = moved(bowl(draw, n), draw.decades(-6, -2, n))
    return replace(case, start=abs(case.start), bounds=box(n, 0))


@kind
def entropy(draw: Draw) -> Case:
    """The slope of p log p grows without limit towards the bound."""
    n = draw.size(3, 8)
    energies = draw.uniform(-1, 9, n)

    def function(x: Array) -> tuple[Array, Array]:
        log = np.log(np.maximum(x, np.finfo(x.dtype).tiny))
        return x @ (log + energies), log + energies + 1

    return Case(function, draw.uniform(1, 2, n), np.exp(-1 - double(energies)), box(n, 0), scale=1)


@kind
def square_root_at_bound(draw: Draw) -> Case:
    n = draw.size(2, 6)
    prices = draw.decades(0, 1.5, n)

    def function(x: Array) -> tuple[Array, Array]:
        root = np.sqrt(x)
        return prices @ x - 2 * root.sum(), prices - 1 / root

    return Case(function, draw.uniform(2, 4, n), double(prices) ** -2, box(n, 1e-12), scale=1)


@kind
def fixed_unknowns(draw: Draw) -> Case:
    n = draw.size(4, 8)
    case, is_fixed = bowl(draw, n), np.arange(n) % 3 == 0
    bounds = box(n, np.where(is_fixed, case.start, -np.inf), np.where(is_fixed, case.start, np.inf))
    return Case(case.function, case.start, solved(case.function, case.start, 1, bounds), bounds)


@kind
def maximum_on_a_bound(draw: Draw) -> Case:
    """A long step lands on the bound at 0, where the slope is 0 and f is at a local maximum."""
    n = draw.size(1, 5)
    wells = draw.uniform(0.2, 1, n)

    def function(x: Array) -> tuple[Array, Array]:
        gap = x * x - wells * wells
        return gap @ gap, 4 * gap * x

    start, scale = wells * draw.uniform(1.5, 4, n), float(np.sum(wells**4))
    return Case(function, start, double(wells), box(n, 0), scale)


@kind
def valley_cut_by_a_bound(draw: Draw) -> Case:
    case, edge = valley(draw, 1), float(draw.uniform(0.2, 0.9))
    return replace(case, answer=np.r_[edge, edge**2], bounds=box(2, upper=[edge, np.inf]))
