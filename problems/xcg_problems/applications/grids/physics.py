"""Energies whose minimum solves a partial differential equation, with every kind of edge."""

import numpy as np

from xcg_problems.applications.grids.define import (
    SQUARE,
    Built,
    ahead,
    back,
    fixed_laplacian,
    free_laplacian,
    on_grid,
    waves,
)
from xcg_problems.arrays import Array, Constant, Namespace, pad
from xcg_problems.problem import Evaluated, Shape

REACTION = 5.0  # above about 6.8 the fuel ignites, and there is no local minimum
LOG_CONDUCTIVITY = 1.5  # its standard deviation
GRAIN = 20.0  # how much better the plate conducts along its first axis
SHEAR, BULK = 1.0, 1.5  # Lame's constants


@on_grid(
    "combustion",
    "the temperature of a solid fuel with cold edges; the local minimum nearest the start",
    "Bratu's problem",
    SQUARE,
    512,
)
def _combustion(shape: Shape) -> Built:
    rate = REACTION / (shape[0] + 1) ** 2

    def formula(xp: Namespace, u: Array) -> Evaluated:
        loss, heat = fixed_laplacian(xp, u), rate * xp.exp(u)
        return xp.sum(u * loss / 2 - heat), lambda: loss - heat

    return formula, np.zeros(shape)


@on_grid(
    "groundwater",
    "the pressure between two wells, in rock whose conductivity varies some thousandfold",
    "Darcy's law",
    SQUARE,
    256,
)
def _groundwater(shape: Shape) -> Built:
    side, rates = shape[0], np.zeros(shape)
    rock = np.exp(LOG_CONDUCTIVITY * waves((side + 1, side + 1), 3))
    faces, wells = (Constant(rock[:, 1:]), Constant(rock[1:, :])), Constant(rates)
    rates[side // 5, side // 3], rates[3 * side // 4, 2 * side // 3] = 1, -1

    def formula(xp: Namespace, u: Array) -> Evaluated:
        flows = (face.like(xp, u) * back(xp, u, axis) for axis, face in enumerate(faces))
        outflow = sum(ahead(flow, axis) for axis, flow in enumerate(flows))
        return xp.sum(u * (outflow / 2 - wells.like(xp, u))), lambda: outflow - wells.like(xp, u)

    return formula, np.zeros(shape)


@on_grid(
    "heated_plate",
    "the temperature of a plate with a grain, cold along one edge and insulated along three",
    "Fourier's law",
    ("k by k + 2", lambda k: (k, k + 2)),
    269,
)
def _heated_plate(shape: Shape) -> Built:
    source = Constant(np.maximum(waves(shape, 4), 0) / (shape[0] * shape[1]))

    def formula(xp: Namespace, u: Array) -> Evaluated:
        loss = GRAIN * free_laplacian(xp, u, (0,)) + free_laplacian(xp, u, (1,))
        loss = loss + pad(xp, u[:, :1], after=shape[1] - 1, axis=1)
        return xp.sum(u * (loss / 2 - source.like(xp, u))), lambda: loss - source.like(xp, u)

    return formula, np.zeros(shape)


@on_grid(
    "electrolyte",
    "the potential of fixed charges among free ions, in an earthed cube",
    "the Poisson-Boltzmann equation",
    ("a cube, at least 27", lambda k: (k, k, k)),
    61,
)
def _electrolyte(shape: Shape) -> Built:
    ions, charge = 10 / shape[0] ** 2, Constant(100 / shape[0] ** 2 * waves(shape, 2))

    def formula(xp: Namespace, u: Array) -> Evaluated:
        field, fixed = fixed_laplacian(xp, u), charge.like(xp, u)
        value = xp.sum(u * (field / 2 - fixed) + ions * xp.cosh(u))
        return value, lambda: field - fixed + ions * xp.sinh(u)

    return formula, np.zeros(shape)


@on_grid(
    "periodic_film",
    "the order parameter of a film in an uneven field, with periodic edges",
    "the Ginzburg-Landau energy",
    SQUARE,
    255,
)
def _periodic_film(shape: Shape) -> Built:
    cell = 40 / shape[0] ** 2
    applied = Constant(5 * cell * waves(shape, 5))

    def formula(xp: Namespace, u: Array) -> Evaluated:
        bend = 4 * u - sum(xp.roll(u, shift, axis=axis) for shift in (1, -1) for axis in (0, 1))
        squared, field = u * u, applied.like(xp, u)
        value = xp.sum(u * (bend / 2 - field) + cell * squared * (2 + squared) / 4)
        return value, lambda: bend - field + cell * u * (1 + squared)

    return formula, np.zeros(shape)


@on_grid(
    "cantilever",
    "the two displacements of an elastic beam that is built into a wall, and sags",
    "linear elasticity in plane strain",
    ("2k by k by 2", lambda k: (2 * k, k, 2)),
    128,
)
def _cantilever(shape: Shape) -> Built:
    weight = Constant(np.array([0.0, 1.0]) / shape[0] ** 2)

    def formula(xp: Namespace, u: Array) -> Evaluated:
        held = pad(xp, u, before=1)
        along, across, force = ahead(held, 0), ahead(held, 1), xp.zeros_like(held)
        for side in (0, 1):  # each cell is two triangles
            corner = slice(1, None) if side else slice(0, -1)
            a, b = along[:, corner, :], across[corner, :, :]
            pressure, shear = BULK * (a[..., 0] + b[..., 1]), SHEAR * (a[..., 1] + b[..., 0])
            on_a = xp.stack([pressure + 2 * SHEAR * a[..., 0], shear], axis=-1)
            on_b = xp.stack([shear, pressure + 2 * SHEAR * b[..., 1]], axis=-1)
            force += back(xp, pad(xp, on_a, side, 1 - side, axis=1), 0)
            force += back(xp, pad(xp, on_b, side, 1 - side, axis=0), 1)
        net, load = force[1:, ...] / 2, weight.like(xp, u)
        return xp.sum(u * (net / 2 + load)), lambda: net + load

    return formula, np.zeros(shape)
