"""Minimize smooth functions on NumPy, PyTorch, CuPy and JAX."""

from xcg.adapters.scipy import scipy_method
from xcg.adapters.torch_entry import torch_optimizer
from xcg.batch_minimization import minimize_batch
from xcg.directions.products import Products
from xcg.error_bars.calls import uncertainty, uncertainty_batch
from xcg.line_searches.catalogue import line_search
from xcg.methods import method
from xcg.minimization import minimize
from xcg.objective.gradient_check import check_gradient
from xcg.observer import Info
from xcg.result import Result
from xcg.solver import Solver
from xcg.status import Status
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
