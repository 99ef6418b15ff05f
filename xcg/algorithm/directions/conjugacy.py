"""Vlcek and Luksan's correction, which makes a new BFGS pair conjugate to the one before.

On a quadratic, pairs so corrected are those that exact searches would have given. A step of 1
then does the work of a conjugate-gradient iteration in one evaluation.
"""

from xcg_backends.scalars import ZERO, Scalar, where

ASYMMETRY = 1e-2  # beyond this, f is too far from quadratic for the correction to help
# The share of s.y that must remain. With less, rounding keeps an ill-conditioned quadratic from
# meeting a tight tolerance.
MIN_CURVATURE = 1e-6


def correction(
    sy: Scalar, s_y0: Scalar, s0_y: Scalar, s0_y0: Scalar
) -> tuple[Scalar, Scalar, Scalar]:
    """Returns u and v for the pair (s - u s0, y - v y0), and that pair's s.y.

    (s0, y0) is the previous pair. If there is none, `s0_y0` is 0.
    """
    u, v = s_y0 / s0_y0, s0_y / s0_y0
    corrected = sy - u * s0_y
    helps = ((u - v) * (s_y0 - s0_y) < ASYMMETRY * corrected) & (corrected > MIN_CURVATURE * sy)
    return where(helps & (s0_y0 > 0), (u, v, corrected), (ZERO, ZERO, sy))
