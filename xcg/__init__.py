"""Minimize smooth functions on NumPy, PyTorch, CuPy and JAX.

Start with `minimize`. `minimize_batch` solves many small problems at once, `Solver` can be stepped
and saved, and `uncertainty` gives the standard errors of a fit. `scipy_method` and
`torch_optimizer` put xcg in the place of SciPy's and PyTorch's optimizers.
"""

from xcg import line_searches as line_searches
from xcg import old_names as _old_names
from xcg.adapters.scipy import scipy_method
from xcg.adapters.torch import torch_optimizer
from xcg.algorithm.directions.products import Products
from xcg.algorithm.line_searches.catalogue import line_search
from xcg.algorithm.methods import method
from xcg.algorithm.objective.gradient_check import check_gradient
from xcg.algorithm.status import Status
from xcg.call.callback import Info
from xcg.call.result import Result
from xcg.error_bars.calls import uncertainty, uncertainty_batch
from xcg.running.minimize import minimize
from xcg.running.minimize_batch import minimize_batch
from xcg.running.solver import Solver
from xcg_backends.scalars import maximum, minimum, where

__version__ = "0.4.0"
__all__ = [
    "Info",
    "Products",
    "Result",
    "Solver",
    "Status",
    "check_gradient",
    "line_search",
    "maximum",
    "method",
    "minimize",
    "minimize_batch",
    "minimum",
    "scipy_method",
    "torch_optimizer",
    "uncertainty",
    "uncertainty_batch",
    "where",
]

_old_names.register()
