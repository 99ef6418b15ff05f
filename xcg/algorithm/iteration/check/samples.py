"""A line's parabola and its couplings with the earlier lines, from values of f alone.

Differences along the axes cannot see the slope of a narrow valley, but differences along the
valley can. After the values on the line comes one beside its end for each earlier line.
"""

import itertools

import numpy as np

from xcg.algorithm.iteration.check.parabola import Parabola
from xcg.algorithm.iteration.check.state import SAMPLES, Axes, Line, Samples
from xcg_backends.scalars import INF, ZERO, Count, Flag, Scalar, minimum, where
from xcg_backends.scalars.records import replace
from xcg_backends.scalars.small import SmallArray, dot, matvec, unit_vector

TWO_SIDED, ONE_SIDED = np.array([1, -1, 0.5, -0.5]), np.array([1, 0.5, 0.25, 0.75])
# Halfway, a kink lies a quarter of the rise above the parabola. A quartic lies below it.
KINK_EXCESS = 0.1


def with_sample(
    axes: Axes, axis: SmallArray, move: SmallArray, rise: Scalar, aim: Scalar
) -> tuple[Line, Parabola, Scalar]:
    """Takes in f at a move from x. Returns the line, its parabola so far, and its noise."""
    assert axes.line.samples is not None
    new, count = replace(axes.line.samples), axes.line.samples.count
    line = replace(axes.line, move=where(count == 0, move, axes.line.move), samples=new)
    place, is_finite = unit_vector(SAMPLES, count), rise < INF
    # Rounding x may have shifted the sample.
    new.shares = s = new.shares + place * (dot(axis, move) / dot(axis, line.move))
    new.rises = r = new.rises + place * where(is_finite, rise, ZERO)
    slope = where(count > 0, _slope_at_zero(s[:2], r[:2]), ZERO)
    linear = where(count >= SAMPLES - 1, _slope_at_zero(s, r), slope)
    end = where((is_finite | (count >= SAMPLES)) & (abs(linear) < INF), r[0], INF)
    excess = r[2] - s[2] * (slope + s[2] * (end - slope))
    noise = where(
        (count > 1) & (excess > KINK_EXCESS * abs(end - slope)), minimum(excess, r[2]), ZERO
    )

    other = unit_vector(len(axis), count - SAMPLES)
    coupling = ((rise - end) / aim - dot(other, axes.slopes) - 1) / 2
    is_coupled = (dot(other, axes.has_line) > 0) & is_finite
    new.couplings = new.couplings + other * where(is_coupled, coupling, ZERO)
    return line, Parabola(linear, end - slope, end), noise


def next_move(axes: Axes, line: Line, count: Count, is_two_sided: Flag) -> SmallArray:
    """To the sample after so many."""
    share = dot(unit_vector(SAMPLES, count), where(is_two_sided, TWO_SIDED, ONE_SIDED))
    beside = matvec(axes.lines.T, unit_vector(len(line.move), count - SAMPLES))
    return line.move * where(count < SAMPLES, share, 1.0) + beside


def counted(old: Samples, starts_anew: Flag) -> Samples:
    blank = Samples(np.zeros(SAMPLES), np.zeros(SAMPLES), np.zeros(len(old.couplings)))
    return where(starts_anew, blank, replace(old, count=old.count + 1))


def _slope_at_zero(shares: SmallArray, rises: SmallArray) -> Scalar:
    """Of the polynomial through the origin and these points, by Lagrange's formula."""
    terms = [rises[k] / shares[k] for k in range(len(shares))]
    for k, other in itertools.permutations(range(len(shares)), 2):
        terms[k] = terms[k] * (shares[other] / (shares[other] - shares[k]))
    slope: Scalar = sum(terms[1:], terms[0])
    return slope
