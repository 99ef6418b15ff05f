"""Test functions, applications and the papers' suites, with gradients written by hand."""

from xcg_problems import applications as _applications  # noqa: F401  (fills the catalogue)
from xcg_problems import functions as _functions  # noqa: F401
from xcg_problems.catalogue import get, names
from xcg_problems.problem import Problem
from xcg_problems.suites import Run, suite

__all__ = ["Problem", "Run", "get", "names", "suite"]
