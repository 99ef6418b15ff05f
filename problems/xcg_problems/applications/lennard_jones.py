"""A cluster of atoms under the Lennard-Jones potential. An evaluation costs O(n^2)."""

from collections.abc import Callable

import numpy as np

from xcg_problems.arrays import Array, Constant, Namespace, cube
from xcg_problems.catalogue import CATALOGUE, Definition
from xcg_problems.problem import Evaluated, Formula
from xcg_problems.sizes import multiples_of


def _shaken_ball(atoms: int) -> Array:
    """The sites of a face-centred cubic lattice nearest the origin, moved a little."""
    reach = int(atoms ** (1 / 3)) + 1
    sites = np.mgrid[(slice(-reach, reach + 1),) * 3].reshape(3, -1).T
    sites = sites[sites.sum(axis=1) % 2 == 0]
    nearest = np.argsort((sites**2).sum(axis=1), kind="stable")[:atoms]
    shake = 0.05 * np.random.default_rng(0).standard_normal((atoms, 3))
    return (0.8 * sites[nearest] + shake).ravel()


def _build(n: int) -> tuple[Formula, Callable[[], Array]]:
    atoms = n // 3
    identity = Constant(np.eye(atoms))

    def formula(xp: Namespace, x: Array) -> Evaluated:
        itself = identity.like(xp, x)
        gaps = [x[axis::3][:, None] - x[axis::3][None, :] for axis in range(3)]
        inverse_square = (1 - itself) / (gaps[0] ** 2 + gaps[1] ** 2 + gaps[2] ** 2 + itself)
        attraction = cube(inverse_square)

        def gradient() -> Array:
            pull = (24 - 48 * attraction) * attraction * inverse_square
            return xp.reshape(xp.stack([xp.sum(pull * gap, axis=1) for gap in gaps], axis=1), (n,))

        return 2 * xp.sum(attraction * (attraction - 1)), gradient  # each pair is there twice

    return formula, lambda: _shaken_ball(atoms)


CATALOGUE["lennard_jones"] = Definition(
    "n / 3 atoms; sum over pairs of atoms of 4 (r^-12 - r^-6)",
    "the Lennard-Jones potential",
    multiples_of(3, default=300),
    _build,
    minimum={6: -1.0, 9: -3.0, 12: -6.0}.get,
)
