"""Spectral rules: those that also scale the gradient, by theta."""

from xcg.algorithm.directions import classical, variants
from xcg.algorithm.directions.products import (
    Coefficients,
    Products,
    spectral_step,
    with_exact_descent,
)
from xcg_backends.scalars import where


def bb(p: Products) -> Coefficients:
    """Barzilai and Borwein's gradient method."""
    return spectral_step(p), 0.0


def scg(p: Products) -> Coefficients:
    """Birgin and Martinez's first rule, after Perry."""
    theta = spectral_step(p)
    return theta, (theta * p.gy - p.step * p.gd) / p.dy


def scg_prp(p: Products) -> Coefficients:
    """Birgin and Martinez's second rule."""
    theta = spectral_step(p)
    return theta, theta / p.theta_prev * classical.prp(p)


def scg_fr(p: Products) -> Coefficients:
    """Birgin and Martinez's third rule."""
    theta = spectral_step(p)
    return theta, theta / p.theta_prev * classical.fr(p)


def smbfgs(p: Products) -> Coefficients:
    """Scaled memoryless BFGS, the core of Andrei's SCALCG."""
    theta = spectral_step(p)
    beta = (theta * p.gy - (p.step + theta * (p.yy / p.dy)) * p.gd) / p.dy
    return theta, beta, theta * (p.gd / p.dy)


def mfr(p: Products) -> Coefficients:
    """FR with exact descent."""
    return with_exact_descent(p, classical.fr(p))


def krmi(p: Products) -> Coefficients:
    """RMIL with exact descent."""
    return with_exact_descent(p, variants.rmil(p))


def sprp(p: Products) -> Coefficients:
    """Jiang et al.'s spectral PRP. The SMMAR paper misprints theta."""
    return p.dy / p.pp - (p.gd / p.gg) * (p.gp / p.pp), classical.prp(p)


def scd(p: Products) -> Coefficients:
    """Spectral conjugate descent."""
    return 1 - p.gd / p.pd, classical.cd(p)


def srmil(p: Products) -> Coefficients:
    """RMIL with the theta of `scd`."""
    return 1 - p.gd / p.pd, variants.rmil(p)


def scd_dy(p: Products) -> Coefficients:
    """CD after a short step and DY after a long one. The SMMAR paper swaps the indices."""
    return 1 - p.gd / p.pd, where(p.gd <= 0, classical.cd(p), classical.dy(p))
