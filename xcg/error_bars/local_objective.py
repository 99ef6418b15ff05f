"""The objective near each member's answer. All arrays are NumPy's, with a row for each member."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from xcg.running.batched.objective import RowObjective
from xcg_backends.arrays import Array

NUDGE = 16  # roundings of x


def scattered(size: int) -> Array:
    """A direction with no pattern, whose entries are between 0.5 and 1 in size."""
    fractions = np.sqrt(np.arange(size) + 0.37) * 1e3 % 1
    return np.where(fractions < 0.5, fractions - 1, fractions)


@dataclass(frozen=True)
class LocalObjective:
    objective: RowObjective
    members: Array  # their ids
    x: Array
    lower: Array
    upper: Array
    f: Array = None
    gradient: Array = None  # None if the objective gives none

    @property
    def eps(self) -> float:
        """Of x or of f, whichever is coarser."""
        bits = min(self.objective.adapter.precision.bits, self.objective.value_bits)
        return float(np.finfo(f"float{bits}").eps)

    def __len__(self) -> int:
        return len(self.members)

    def __getitem__(self, chosen: Array) -> Self:
        arrays: dict[str, Any] = {
            name: a for name, a in vars(self).items() if isinstance(a, np.ndarray | LocalObjective)
        }
        return replace(self, **{name: array[chosen] for name, array in arrays.items()})

    def evaluated(self) -> Self:
        """The gradient is the mean of two beside x, since its code may have a kink at x itself."""
        f, gradient = self.at(self.x)
        if gradient is not None:
            with np.errstate(all="ignore"):
                nudge = np.where(self.x == 0, self.eps**2, NUDGE * self.eps * self.x)
                nudge = self.rounded(nudge * scattered(self.x.shape[1]))
                nudge[np.minimum(self.x - self.lower, self.upper - self.x) <= abs(nudge)] = 0
                mean = (self.at(self.x + nudge)[1] + self.at(self.x - nudge)[1]) / 2
            gradient = np.where(np.isfinite(mean), mean, gradient)
        return replace(self, f=f, gradient=gradient)

    def at(self, points: Array) -> tuple[Array, Array]:
        inside = np.clip(points, self.lower, self.upper).astype(self.objective.adapter.dtype)
        f, gradient = self.objective(inside, self.members, is_pass=False)
        return f[:, 0].astype(float), None if gradient is None else gradient.astype(float)

    def rounded(self, moves: Array) -> Array:
        """The moves from x that its dtype and the bounds allow."""
        points = (self.x + moves).astype(f"float{self.objective.adapter.precision.bits}")
        return np.clip(points, self.lower, self.upper) - self.x


@dataclass(frozen=True, kw_only=True)
class AlongAxes(LocalObjective):
    """The objective as a function of z, at x + axes z. It is NaN outside the bounds."""

    whole: LocalObjective
    axes: Array

    @staticmethod
    def of(whole: LocalObjective, axes: Array, is_fixed: Array) -> "AlongAxes":
        """`is_fixed` marks the entries of z that stay 0."""
        room, zeros = np.where(is_fixed, 0, np.inf), np.zeros_like(whole.x)
        common = whole.objective, whole.members, zeros, -room, room, whole.f
        return AlongAxes(*common, _along(axes, whole.gradient), whole=whole, axes=axes)

    def at(self, points: Array) -> tuple[Array, Array]:
        whole = self.whole
        x = whole.x + (self.axes @ points[..., None])[..., 0]
        f, gradient = whole.at(x)
        inside = np.where(((whole.lower <= x) & (x <= whole.upper)).all(axis=1), 1, np.nan)
        return inside * f, _along(inside[:, None, None] * self.axes, gradient)

    def rounded(self, moves: Array) -> Array:
        return moves


def _along(axes: Array, gradient: Array) -> Array:
    """A fixed unknown may have an infinite slope."""
    if gradient is None:
        return None
    return (np.where(axes.any(axis=2), gradient, 0)[:, None] @ axes)[:, 0]
