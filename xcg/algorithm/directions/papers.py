"""The rules of the five papers."""

from xcg.algorithm.directions import spectral, variants
from xcg.algorithm.directions.products import Coefficients, Products, with_exact_descent
from xcg_backends.scalars import Scalar, clip, maximum, minimum


def smmar(p: Products) -> Coefficients:
    """Dawahdeh, Sulaiman, Rivaie and Mamat: spectral MMAR.

    beta is their equation 24. Equation 25 lacks a 1/|g|; theta is the form in their proof.
    """
    return with_exact_descent(p, variants.mmar(p))


def oki2(p: Products) -> Coefficients:
    """Wais, Abbo and Saleh (2022). Their beta multiplies s, hence the step in ours."""
    ratio = p.gg / p.pp
    theta = 1 + ratio * (p.step * p.dy / p.gy - 1) + p.step * p.gd / p.pp
    return theta, p.step * ratio


def nn(p: Products) -> Coefficients:
    """The NN paper: the mix of Hassan's two rules that comes nearest to conjugacy.

    Clipping beta is the paper's 0 < r < 1, without its division by g.p. The direction is its
    equation 14, which the proofs need, and not the equation 3 that its algorithm cites.
    """
    conjugate = p.gy / (p.dy - p.gd * (p.gy / p.gg))
    ends = variants.hassan_y(p), variants.hassan_g(p)
    return with_exact_descent(p, clip(conjugate, minimum(*ends), maximum(*ends)))


def mscg(p: Products) -> Coefficients:
    """Yakubu, Mamat, Mohamed, Sukono and Rivaie.

    The printed factor (1 - theta) cancels, which leaves Birgin and Martinez's SCG.
    """
    return spectral.scg(p)


def isl(p: Products, *, mu: float = 0.4) -> Scalar:
    """Ishak, Marjugi and June (2022). beta can be negative, contrary to their equation 12."""
    return p.gy / variants.mixed_square(p, mu)


def sisl(p: Products, *, mu: float = 0.4) -> Coefficients:
    """The spectral version that the ISL paper proposes; theta is our choice."""
    return with_exact_descent(p, isl(p, mu=mu))
