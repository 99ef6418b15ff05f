"""The norm of the projected gradient, of any order, for a loop on the host."""

import math

import numpy as np

from xcg_backends.edge import Array, Box
from xcg_backends.edge.host import HostEdge
from xcg_backends.scalars import Scalar
from xcg_backends.sweeps.formulas import Formulas


def gradient_norm(edge: HostEdge, box: Box | None, order: float, x: Array, g: Array) -> Scalar:
    xp = edge.xp
    sizes = edge.moduli(Formulas(xp, edge.dtype, edge.precision).projected(x, g, box))
    if order == -math.inf:
        return np.float64(float(xp.min(sizes)))
    largest = np.float64(float(xp.max(sizes)))
    if order == math.inf or not 0 < largest < math.inf:
        return largest
    total = np.float64(float(xp.sum((sizes / float(largest)) ** order)))
    return np.float64(largest * total ** (1 / order))
