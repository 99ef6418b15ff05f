"""The limits of a floating dtype, from which every guard in the solver is derived."""

from typing import NamedTuple

import numpy as np


class Precision(NamedTuple):
    bits: int
    eps: float
    tiny: float
    huge: float


PRECISIONS = {
    info.bits: Precision(info.bits, float(info.eps), float(info.tiny), float(info.max))
    for info in (np.finfo(np.float32), np.finfo(np.float64))
}


def precision_of(bits: int) -> Precision:
    if bits not in PRECISIONS:
        raise TypeError(f"x0 holds {bits}-bit floats; convert it to float32 or float64")
    return PRECISIONS[bits]
