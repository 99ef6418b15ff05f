"""The classical rules, and the later ones of Hager and Zhang, and of Dai and Kou."""

from xcg.algorithm.directions.products import Coefficients, Products
from xcg_backends.scalars import Scalar, maximum


def fr(p: Products) -> Scalar:
    """Fletcher and Reeves."""
    return p.gg / p.pp


def prp(p: Products) -> Scalar:
    """Polak, Ribiere and Polyak."""
    return p.gy / p.pp


def prp_plus(p: Products) -> Scalar:
    """PRP, kept from being negative."""
    return maximum(prp(p), 0.0)


def hs(p: Products) -> Scalar:
    """Hestenes and Stiefel."""
    return p.gy / p.dy


def dy(p: Products) -> Scalar:
    """Dai and Yuan."""
    return p.gg / p.dy


def ls(p: Products) -> Scalar:
    """Liu and Storey. The SMMAR and ISL papers drop the minus sign."""
    return -p.gy / p.pd


def cd(p: Products) -> Scalar:
    """Fletcher's conjugate descent. The SMMAR and ISL papers drop the minus sign."""
    return -p.gg / p.pd


def dl(p: Products, t: float = 0.1) -> Scalar:
    """Dai and Liao (2001): (g.y - t g.s) / d.y, which is HS when t is 0."""
    return (p.gy - t * p.step * p.gd) / p.dy


def sd(p: Products) -> Scalar:
    """Steepest descent."""
    return 0.0


def prp3(p: Products) -> Coefficients:
    """Zhang, Zhou and Li's three-term PRP."""
    return 1.0, prp(p), -p.gd / p.pp


def hz(p: Products) -> Scalar:
    """Hager and Zhang."""
    return maximum((p.gy - 2 * p.yy * (p.gd / p.dy)) / p.dy, 0.4 * p.pd / p.dd)


def dk(p: Products) -> Scalar:
    """Dai and Kou."""
    return maximum((p.gy - p.yy * (p.gd / p.dy)) / p.dy, 0.5 * p.gd / p.dd)
