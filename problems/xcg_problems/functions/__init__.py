"""The test functions: CUTE's, and one module for each way in which the others couple variables."""

from xcg_problems.functions import blocks, chains, coupled, cute, pairs, plane, separable

__all__ = ["blocks", "chains", "coupled", "cute", "pairs", "plane", "separable"]
