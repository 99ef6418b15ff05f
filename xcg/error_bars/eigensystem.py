"""The eigenvalues of Hessians, scaled to a unit diagonal so that the units do not matter."""

import numpy as np

from xcg_backends.arrays import Array

LEAST_SHARE = 1e-4  # of the largest squared entry in an eigenvector, for an unknown to be named


def with_identity_where(is_fixed: Array, hessians: Array) -> Array:
    return np.where(is_fixed[:, None] | is_fixed[..., None], np.eye(is_fixed.shape[1]), hessians)


def diagonal_of(hessians: Array) -> Array:
    return hessians.diagonal(axis1=1, axis2=2)


class Eigensystem:
    """A Hessian that is not finite, or has a zero on its diagonal, has NaN for its eigenvalues.

    The fixed unknowns must have unit rows. Their eigenvectors come last.
    """

    def __init__(self, hessians: Array, is_fixed: Array) -> None:
        self.units, size = 1 / np.sqrt(abs(diagonal_of(hessians))), hessians.shape[1]
        scaled = self.units[..., None] * (hessians + hessians.mT) / 2 * self.units[:, None]
        scaled[:, range(size), range(size)] += size * is_fixed
        is_finite = np.isfinite(scaled).all(axis=(1, 2))
        scaled[~is_finite] = 0
        self.eigenvalues, self.vectors = np.linalg.eigh(scaled)
        self.eigenvalues[~is_finite] = np.nan

    def axes(self) -> Array:
        """Columns along which the curvature is 1 or -1, from the lowest."""
        return self.units[..., None] * self.vectors / np.sqrt(abs(self.eigenvalues))[:, None]

    def relative_change(self, changes: Array) -> Array:
        """The largest share by which such a change alters the curvature in any direction."""
        relative = (axes := self.axes()).mT @ changes @ axes
        is_finite = np.isfinite(relative).all(axis=(1, 2))
        relative[~is_finite] = 0
        return np.where(is_finite, np.linalg.matrix_norm(relative, ord=2), np.inf)

    def unknowns_below(self, limit: Array) -> Array:
        """Whether each unknown takes part in an eigenvector whose eigenvalue is at most `limit`."""
        is_below = self.eigenvalues <= limit[:, None]
        shares = np.sum(self.vectors**2, axis=2, where=is_below[:, None])
        takes_part = shares > LEAST_SHARE * shares.max(axis=1, keepdims=True)
        return takes_part | np.isinf(self.units)
