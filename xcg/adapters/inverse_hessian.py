"""`hess_inv` as SciPy's L-BFGS-B gives it. Pickles name this module."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from xcg.algorithm.objective.preconditioner import flat_function
from xcg.running.host.curvature import inverse_hessian_times


class InverseHessian(LinearOperator):  # type: ignore[misc]
    """An estimate, and only a guess in any direction in which the solve has not lately moved."""

    def __init__(self, terms: dict[str, Any], precondition: Any, size: int) -> None:
        """`terms` holds only arrays and numbers, so a pickle names no other class of xcg's."""
        super().__init__(np.dtype(float), (size, size))
        self._terms, self._precondition = terms, precondition

    def _matvec(self, v: Any) -> Any:
        vector = np.asarray(v).astype(float, casting="same_kind").ravel()
        operator = None if self._precondition is None else self._preconditioned
        return inverse_hessian_times(vector, operator, **self._terms)

    def _preconditioned(self, vector: Any) -> Any:
        return np.ravel(flat_function(self._precondition)(vector))

    def _adjoint(self) -> "InverseHessian":
        return self

    def todense(self) -> Any:
        dense = self @ np.eye(self.shape[0])
        return (dense + dense.T) / 2  # exactly symmetric, as SciPy's `hess_inv0` must be

    def __reduce__(self) -> tuple[Any, ...]:
        return InverseHessian, (self._terms, self._precondition, self.shape[0])

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Versions up to 0.3 pickled a whole `Curvature`."""
        terms = state["_curvature"].terms()
        InverseHessian.__init__(self, terms, state["_precondition"], state["shape"][0])
