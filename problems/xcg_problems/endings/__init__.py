"""Seeded kinds of problem on which it is hard to know when to stop, each with its own judge."""

from xcg_problems.endings import (  # noqa: F401  (they fill KINDS)
    bounded,
    flawed,
    large,
    likelihoods,
    scales,
    shapes,
)
from xcg_problems.endings.case import KINDS, Case, build

__all__ = ["KINDS", "Case", "build"]
