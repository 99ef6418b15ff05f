"""The objective round each member's answer. All arrays are NumPy's, with a row for each member."""

from dataclasses import dataclass, replace

import numpy as np

from xcg.batched.objective import RowObjective
from xcg_backends.edge import Array


@dataclass(frozen=True)
class Surface:
    objective: RowObjective
    members: Array  # their numbers
    x: Array
    lower: Array
    upper: Array
    f: Array = None
    gradient: Array = None  # None if the objective gives none

    @property
    def eps(self) -> float:
        """Of x or of f, whichever is coarser."""
        bits = min(self.objective.edge.precision.bits, self.objective.value_bits)
        return float(np.finfo(f"float{bits}").eps)

    def __len__(self) -> int:
        return len(self.members)

    def __getitem__(self, chosen: Array) -> "Surface":
        arrays: dict[str, Array] = {
            name: a for name, a in vars(self).items() if isinstance(a, np.ndarray)
        }
        return replace(self, **{name: array[chosen] for name, array in arrays.items()})

    def evaluated(self) -> "Surface":
        f, gradient = self.at(self.x)
        return replace(self, f=f, gradient=gradient)

    def at(self, points: Array) -> tuple[Array, Array]:
        inside = np.clip(points, self.lower, self.upper).astype(self.objective.edge.dtype)
        f, gradient = self.objective(inside, self.members, is_pass=False)
        return f[:, 0].astype(float), None if gradient is None else gradient.astype(float)

    def rounded(self, moves: Array) -> Array:
        """The moves from x that its dtype and the bounds allow."""
        points = (self.x + moves).astype(f"float{self.objective.edge.precision.bits}")
        return np.clip(points, self.lower, self.upper) - self.x
