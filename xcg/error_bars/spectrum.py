"""The eigenvalues of Hessians, scaled to a unit diagonal so that the units do not matter."""

import numpy as np

from xcg_backends.arrays import Array


def with_identity_where(is_active: Array, hessians: Array) -> Array:
    return np.where(is_active[:, None] | is_active[..., None], np.eye(is_active.shape[1]), hessians)


class Spectrum:
    """A Hessian that is not finite, or has a zero on its diagonal, has NaN for its eigenvalues."""

    def __init__(self, hessians: Array) -> None:
        units = 1 / np.sqrt(abs(hessians.diagonal(axis1=1, axis2=2)))
        scaled = units[..., None] * (hessians + hessians.mT) / 2 * units[:, None]
        is_finite = np.isfinite(scaled).all(axis=(1, 2))
        scaled[~is_finite] = 0
        self.eigenvalues, vectors = np.linalg.eigh(scaled)
        self.eigenvalues[~is_finite] = np.nan
        # Columns along which the curvature is 1 or -1, from the flattest.
        self.axes = units[..., None] * vectors / np.sqrt(abs(self.eigenvalues))[:, None]

    def inverse(self) -> Array:
        """The inverses. They are right only for the positive definite Hessians."""
        return self.axes @ self.axes.mT

    def relative_size(self, changes: Array) -> Array:
        """The largest share by which such a change alters the curvature in any direction."""
        relative = self.axes.mT @ changes @ self.axes
        is_finite = np.isfinite(relative).all(axis=(1, 2))
        relative[~is_finite] = 0
        return np.where(is_finite, np.linalg.matrix_norm(relative, ord=2), np.inf)
