"""Four applications. Those on real data import their package only when they are built."""

from xcg_problems.applications import deblur, lennard_jones, logistic, minimal_surface

__all__ = ["deblur", "lennard_jones", "logistic", "minimal_surface"]
