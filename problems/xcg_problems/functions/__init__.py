"""The 66 test functions, one module for each way the variables are coupled."""

from xcg_problems.functions import blocks, chains, coupled, pairs, plane, separable

__all__ = ["blocks", "chains", "coupled", "pairs", "plane", "separable"]
