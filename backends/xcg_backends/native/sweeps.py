"""The C++ sweeps, on the CPU or a GPU. A tape calls them directly; this class serves the host."""

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from xcg_backends import native
from xcg_backends.arrays import Array, Box
from xcg_backends.arrays.host import HostEdge
from xcg_backends.native.recorded_sweeps import RecordedSweeps
from xcg_backends.native.recorder import Recorder
from xcg_backends.scalars import Flag, Scalar
from xcg_backends.scalars.records import builder, map_leaves
from xcg_backends.sweeps import Storage
from xcg_backends.sweeps.array_api import gradient_norm
from xcg_backends.sweeps.matrices import Matrices
from xcg_backends.sweeps.vectors import DOUBLE_DIAGONAL_UP_TO, Vectors

LEAST_SHARE = 60_000  # numbers that a thread must have to read; waking one for fewer does not pay
WIDTH_NAMES = {0: "scalar", 16: "128-bit", 32: "AVX2", 64: "AVX-512"}
WIDTH = 0 if native.LOAD_ERROR else native.core.widths()[-1]  # of the vector registers, in bytes
IN_PYTHON = frozenset({"norm", "trial_norm"})  # rare enough to be left to the reference


class NativeSweeps:
    """They overwrite their vectors. But no Python runs between a sweep that changes anything and
    the end of its stage, so an exception finds a stage either undone or done.
    """

    def __init__(
        self,
        edge: HostEdge,
        x0: Array,
        box: Box | None,
        storage: Storage,
        order: float,
        kernels: dict[str, Any] | None = None,
    ) -> None:
        """With CUDA's kernels, the vectors are on the edge's GPU."""
        self.edge, self.box, self.order, self.threads = edge, box, order, 0
        lower, upper = (None, None) if box is None else (box.lower, box.upper)
        if kernels is None:
            shares = edge.size * (4 + 2 * storage.pairs) // LEAST_SHARE
            self.threads = (
                min(shares, native.thread_limit()) if shares > 1 and not edge.is_serial else 1
            )
            self.core = native.core.Sweeps.on_cpu(x0, lower, upper, self.threads, WIDTH)
        else:
            self.core = native.core.Sweeps.on_gpu(x0, lower, upper, edge.gpu, kernels)
        self._store(storage)

    @property
    def name(self) -> str:
        if not self.threads:
            return "CUDA kernels"
        return f"native, {WIDTH_NAMES[WIDTH]}, {self.threads} thread{'s' * (self.threads > 1)}"

    def trial_point(self) -> Array:
        return self.core.trial_point()

    def receive(self, value: Array, gradient: Array) -> None:
        rides_along = not self.threads and self.edge.is_on_device(value)
        self.core.receive(value if rides_along else self.edge.as_scalar(value), gradient)

    def point(self, at_best: bool, is_last: bool = False) -> tuple[Array, Array]:
        if is_last:
            self.core.release_memory()
        x, gradient = self.core.point(bool(at_best))
        return (
            (x.copy(), gradient.copy())
            if self.threads
            else (self.edge.copied(x), self.edge.copied(gradient))
        )

    def contents(self) -> Vectors:
        found, size = self.core.vectors(), self.edge.size
        if padded := found["matrices"]:
            found["matrices"] = Matrices(*map_leaves(lambda part: part[..., :size], padded))
        return Vectors(**found)

    def with_storage(self, storage: Storage) -> Self:
        new = copy.copy(self)
        new.core = copy.copy(self.core)
        new._store(storage)
        return new

    def with_contents(self, new: Vectors) -> Self:
        twin = self.with_storage(self.storage)
        names = "x", "gradient", "d", "best_x", "best_gradient", "diagonal", "curvature"
        given = {name: getattr(new, name) for name in names}
        given |= {"step": float(new.step), "inset": float(new.inset)}
        twin.core.restore(given | {"s_rows": new.s_rows or [], "y_rows": new.y_rows or []})
        if new.matrices and self.storage.matrices:
            twin.core.make_matrices()
            map_leaves(np.copyto, twin.contents().matrices, new.matrices)
        return twin

    def release(self) -> None:
        self.core.release()

    def trial_norm(self) -> Scalar:
        return gradient_norm(self.edge, self.box, self.order, *self.core.trial_and_gradient())

    def norm(self, at_best: Flag) -> Scalar:
        return gradient_norm(self.edge, self.box, self.order, *self.core.point(bool(at_best)))

    def _store(self, storage: Storage) -> None:
        self.storage, is_narrow = storage, self.edge.size > DOUBLE_DIAGONAL_UP_TO
        self.core.store(
            storage.pairs, storage.diagonal, is_narrow, storage.matrices, storage.narrow_pairs
        )


class DirectSweeps(NativeSweeps):
    """For checks: Python can call any sweep, and each call is a tape of its own."""

    def __getattr__(self, name: str) -> Callable[..., Any]:
        sweep = vars(RecordedSweeps).get(name) or object.__getattribute__(self, name)

        def call(*arguments: Any) -> Any:
            recorder = Recorder()
            stage = recorder.inputs_like(np.float64(0))
            recorded = RecordedSweeps(recorder, self.storage, self.box is not None, False, True)
            answer = sweep(recorded, *arguments)
            program = recorder.program([recorder.finish(None, None, None, answer)], 2, stage)
            numbers = native.core.Machine(program).call(
                self.core, (None,) * len(recorder.sites), 0, ()
            )
            return builder(answer)(iter(numbers))

        return call
