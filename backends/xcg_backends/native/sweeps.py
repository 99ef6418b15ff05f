"""NumPy vectors in the C++ sweeps. A tape calls those directly; this class serves the host."""

from typing import Any

import numpy as np

from xcg_backends import native
from xcg_backends.edge import Array, Box
from xcg_backends.edge.host import HostEdge
from xcg_backends.scalars import Flag, Scalar
from xcg_backends.sweeps import Storage
from xcg_backends.sweeps.matrices import Matrices
from xcg_backends.sweeps.norms import gradient_norm
from xcg_backends.sweeps.vectors import DOUBLE_DIAGONAL_UP_TO, Vectors

LEAST_SHARE = 60_000  # numbers that a thread must have to read; waking one for fewer does not pay
WIDTH_NAMES = {0: "scalar", 16: "128-bit", 32: "AVX2", 64: "AVX-512"}
WIDTH = 0 if native.LOAD_ERROR else native.core.widths()[-1]  # of the vector registers, in bytes
IN_PYTHON = frozenset({"norm", "trial_norm"})  # rare enough to be left to the reference


class NativeSweeps:
    def __init__(
        self, edge: HostEdge, x0: Array, box: Box | None, storage: Storage, order: float
    ) -> None:
        self.edge, self.order = edge, order
        shares = edge.size * (4 + 2 * storage.pairs) // LEAST_SHARE
        self.threads = min(shares, native.thread_limit()) if shares > 1 else 1
        self.box = box and Box(np.array(box.lower), np.array(box.upper))
        lower, upper = (None, None) if self.box is None else (self.box.lower, self.box.upper)
        self.core = native.core.Sweeps(x0, lower, upper, self.threads, WIDTH)
        self.store(storage)

    @property
    def name(self) -> str:
        return f"native, {WIDTH_NAMES[WIDTH]}, {self.threads} thread{'s' * (self.threads > 1)}"

    def trial_point(self) -> Array:
        return self.core.trial_point()

    def receive(self, value: Array, gradient: Array) -> None:
        self.core.receive(self.edge.as_scalar(value), gradient)

    def point(self, at_best: bool, is_last: bool = False) -> tuple[Array, Array]:
        if is_last:
            self.core.release_memory()
        x, gradient = self.core.point(bool(at_best))
        return x.copy(), gradient.copy()

    def store(self, storage: Storage) -> None:
        self.storage, is_narrow = storage, self.edge.size > DOUBLE_DIAGONAL_UP_TO
        self.core.store(storage.pairs, storage.diagonal, is_narrow, storage.matrices)

    def contents(self) -> Vectors:
        found, size = self.core.vectors(), self.edge.size
        if padded := found["matrices"]:
            found["matrices"] = Matrices(*(part[..., :size] for part in padded))
        return Vectors(**found)

    def restore(self, new: Vectors) -> None:
        names = "x", "gradient", "d", "best_x", "best_gradient", "diagonal", "curvature"
        given = {name: getattr(new, name) for name in names}
        given |= {"step": float(new.step), "inset": float(new.inset)}
        self.core.restore(given | {"s_rows": new.s_rows or [], "y_rows": new.y_rows or []})
        if (matrices := new.matrices) and (own := self.contents().matrices):
            own.known[:], own.unknown[:] = matrices.known, matrices.unknown
            own.s[:], own.y[:] = matrices.s, matrices.y

    def checkpoint(self) -> None:
        """No Python runs between a sweep that changes anything and the end of its stage."""

    def roll_back(self, checkpoint: Any) -> bool:
        return True

    def rest(self) -> None:
        self.core.rest()

    def trial_norm(self) -> Scalar:
        return gradient_norm(self.edge, self.box, self.order, *self.core.trial_and_gradient())

    def norm(self, at_best: Flag) -> Scalar:
        return gradient_norm(self.edge, self.box, self.order, *self.core.point(bool(at_best)))
