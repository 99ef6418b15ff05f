"""Later variations on beta, which the five papers compare with or build on."""

from xcg.algorithm.directions.products import Products
from xcg_backends.scalars import Scalar, sqrt


def _rescaled_gy(p: Products) -> Scalar:
    """g.y with the previous gradient brought to the length of the new one."""
    return p.gg - sqrt(p.gg / p.pp) * p.gp


def _nonnegative_gy(p: Products) -> Scalar:
    """`_rescaled_gy` with |g.p|, so that it lies between 0 and g.g."""
    return p.gg - sqrt(p.gg / p.pp) * abs(p.gp)


def mixed_square(p: Products, mu: float) -> Scalar:
    return mu * p.pp + (1 - mu) * p.dd


def hassan_denominator(p: Products) -> Scalar:
    return p.drop / p.step - p.pd / 2


def wyl(p: Products) -> Scalar:
    """Wei, Yao and Liu."""
    return _rescaled_gy(p) / p.pp


def vhs(p: Products) -> Scalar:
    """WYL's numerator over that of HS: the SMMAR paper's unnamed equation 18."""
    return _rescaled_gy(p) / p.dy


def nprp(p: Products) -> Scalar:
    """WYL with |g.p|."""
    return _nonnegative_gy(p) / p.pp


def dprp(p: Products, *, w: float = 1.0) -> Scalar:
    """NPRP, damped by the slope that the search left."""
    return _nonnegative_gy(p) / (w * abs(p.gd) + p.pp)


def rmil(p: Products) -> Scalar:
    """RMIL over d.d. The papers give it both this way and as `rmil-dg`."""
    return p.gy / p.dd


def rmil_dg(p: Products) -> Scalar:
    """RMIL over d.(d - g)."""
    return p.gy / (p.dd - p.gd)


def hrm(p: Products, *, mu: float = 0.4) -> Scalar:
    """WYL's numerator over a mix of p.p and d.d."""
    return _rescaled_gy(p) / mixed_square(p, mu)


def mmar(p: Products) -> Scalar:
    """SMMAR's beta without its theta. It adds a norm to a square, so the scale of f matters."""
    return _nonnegative_gy(p) / (sqrt(p.gg) + p.pp)


def amri(p: Products) -> Scalar:
    """The ISL paper does not define it; this form could not be checked against a source."""
    return _nonnegative_gy(p) / p.dd


def hassan_y(p: Products) -> Scalar:
    """Hassan's rule with g.y, one end of NN's range."""
    return p.gy / hassan_denominator(p)


def hassan_g(p: Products) -> Scalar:
    """Hassan's rule with g.g, the other end of NN's range."""
    return p.gg / hassan_denominator(p)
