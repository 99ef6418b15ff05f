"""The curvature pairs that a fit is handed, and how well a diagonal predicts them.

A metric W's misfit on a pair is log[(y.Wy)(s.(W^-1 s)) / (s.y)^2], as in `directions/scales.py`.
"""

from typing import NamedTuple

import numpy as np

from xcg.algorithm.preconditioning.splines import dot
from xcg_backends.arrays import Array
from xcg_backends.arrays.layout import namespace_of

ENTRIES_AT_ONCE = 2**20


class Pair(NamedTuple):
    """A step and the change in the gradient, as flat vectors; the true ones are these times the
    scales. With bounds, y counts only where s has moved.
    """

    s: Array
    y: Array
    s_scale: float = 1.0
    y_scale: float = 1.0
    bounded: bool = False

    def cut(self, entries: slice) -> "Pair":
        return self._replace(s=self.s[entries], y=self.y[entries])

    def side(self, is_y: int) -> Array:
        if is_y and self.bounded:
            return self.y * namespace_of(self.s).astype(self.s != 0, self.y.dtype)
        return self.y if is_y else self.s


class Float32Pair:
    """A pair in float32, with the largest entries 1. Where it is useless, its numbers are NaN."""

    def __init__(self, pair: Pair) -> None:
        self.s, s_size = scaled_to_float32(pair.side(0))
        self.y, y_size = scaled_to_float32(pair.side(1))
        self.ss, self.sy, self.yy = dot(self.s, self.s), dot(self.s, self.y), dot(self.y, self.y)
        ratio = np.sqrt(s_size * pair.s_scale) / np.sqrt(y_size * pair.y_scale)
        scales = ratio / s_size / np.sqrt(self.sy), 1 / ratio / y_size / np.sqrt(self.sy)
        self.unit = pair._replace(s_scale=scales[0], y_scale=scales[1])  # with s.y = 1
        self.log_step = 2 * np.log(ratio) + np.log(self.ss / self.yy) / 2  # of |s| / |y|

    def misfit(self, diagonal: Array = None) -> float:
        """Of the identity, or of a diagonal."""
        if diagonal is None:
            return float(np.log(self.ss * self.yy / (self.sy * abs(self.sy))))
        xp = namespace_of(diagonal)
        root = xp.astype(xp.sqrt(diagonal), xp.float32, copy=False)
        s, y = self.s / root, self.y * root
        s /= xp.max(abs(s))
        y /= xp.max(abs(y))
        return float(np.log(dot(s, s) * dot(y, y) / dot(s, y) ** 2))

    def least_diagonal_misfit(self, other: "Float32Pair") -> float:
        """No diagonal fits both pairs better than this, not even one that is made from them."""
        xp, both, total = namespace_of(self.s), (self, other), 0.0
        for begin in range(0, size := self.s.shape[0], ENTRIES_AT_ONCE):
            cut = slice(begin, min(begin + ENTRIES_AT_ONCE, size))
            steps = sum(p.s[cut] ** 2 * float(np.sqrt(p.yy / p.ss) / p.sy) for p in both)
            changes = sum(p.y[cut] ** 2 * float(np.sqrt(p.ss / p.yy) / p.sy) for p in both)
            total += xp.sum(xp.sqrt(steps * changes))
        return float(2 * np.log(float(total) / 2))


def scaled_to_float32(v: Array) -> tuple[Array, np.float64]:
    """v in float32 with its largest entry 1, so that squares are safe; and the factor taken out."""
    xp = namespace_of(v)
    size = np.float64(float(xp.max(abs(v))) if xp is not np else max(v.max(), -v.min()))
    return xp.astype(v / float(size), xp.float32, copy=False), size
