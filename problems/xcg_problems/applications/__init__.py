"""Applications. Those on real data import their package only when they are built."""

from xcg_problems.applications import (
    curves,
    deblur,
    everyday,
    factorisation,
    grids,
    impulse_noise,
    lennard_jones,
    logistic,
    minimal_surface,
    obstacle,
    regression,
    word_counts,
)

__all__ = [
    "curves",
    "deblur",
    "everyday",
    "factorisation",
    "grids",
    "impulse_noise",
    "lennard_jones",
    "logistic",
    "minimal_surface",
    "obstacle",
    "regression",
    "word_counts",
]
