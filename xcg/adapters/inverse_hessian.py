"""`hess_inv` as SciPy's L-BFGS-B gives it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from xcg.host.curvature import Curvature


class InverseHessian(LinearOperator):  # type: ignore[misc]
    """An estimate, and only a guess in any direction in which the solve has not lately moved."""

    def __init__(
        self, curvature: Curvature, precondition: Callable[[Any], Any] | None, size: int
    ) -> None:
        super().__init__(np.dtype(float), (size, size))
        self._curvature, self._precondition = curvature, precondition

    def _matvec(self, v: Any) -> Any:
        return self._curvature.times(
            np.asarray(v).astype(float, casting="same_kind").ravel(), np, self._precondition
        )

    def _adjoint(self) -> "InverseHessian":
        return self

    def todense(self) -> Any:
        dense = self @ np.eye(self.shape[0])
        return (dense + dense.T) / 2  # exactly symmetric, as SciPy's `hess_inv0` must be
