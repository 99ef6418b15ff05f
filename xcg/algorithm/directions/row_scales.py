"""Stored pairs in float32. Each row is divided by a power of two, to keep it in range."""

from xcg_backends.scalars import Scalar, clip, power_of_two_near, sqrt
from xcg_backends.scalars.records import record
from xcg_backends.scalars.small import SmallArray, joined, mirrored
from xcg_backends.sweeps import PairWeights
from xcg_backends.sweeps.measures import Measures, PairMeasures

STORED_LENGTH = 2.0**90  # the norm of a stored row, whose entries may then be 1e60 apart


@record
class RowScales:
    """A true row is the stored one times its scale."""

    s: SmallArray
    y: SmallArray
    z: SmallArray | None = None  # for the rows of M Y


def of_true_rows(m: PairMeasures, scales: RowScales) -> PairMeasures:
    """The products of the true rows, from those of the stored ones."""
    factors = joined(scales.y, 1.0, 1.0)
    if scales.z is None:
        gram = m.gram * factors * factors[:, None]
    else:
        gram = mirrored(m.gram * joined(scales.z, 1.0, 1.0) * factors[:, None])
    return PairMeasures(m.sg * scales.s, m.sy * scales.s, m.yd * scales.y, gram)


def for_stored_rows(w: PairWeights, old: RowScales, m: Measures) -> tuple[PairWeights, RowScales]:
    """The weights of the stored rows, from those of the true ones; and the scales afterwards."""
    s, y = _row_scale(w.of_d * sqrt(m.dd)), _row_scale(sqrt(m.yy))
    u, v = w.u * (old.s[-1] / s), w.v * (old.y[-1] / y)
    weights = PairWeights(w.s * old.s, w.y * old.y, u, v, w.in_use, w.of_d / s, 1 / y)
    scales = RowScales(joined(old.s[1:], s), joined(old.y[1:], y))
    if old.z is not None and m.operator is not None:
        z = _row_scale(sqrt(m.operator.length))
        weights.y, weights.of_z, weights.v_z = w.y * old.z, 1 / z, w.v * (old.z[-1] / z)
        scales.z = joined(old.z[1:], z)
    return weights, scales


def _row_scale(length: Scalar) -> Scalar:
    return power_of_two_near(clip(length, 1e-250, 1e250)) / STORED_LENGTH
