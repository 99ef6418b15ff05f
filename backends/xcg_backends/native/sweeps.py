"""The C++ sweeps, on the CPU or a GPU. A tape calls them directly; this class serves the host."""

import copy
from collections.abc import Callable
from dataclasses import fields
from typing import Any, Self

import numpy as np

from xcg_backends import native
from xcg_backends.arrays import Array, Box
from xcg_backends.arrays.host import HostAdapter
from xcg_backends.native.recorded_sweeps import RecordedSweeps
from xcg_backends.native.recorder import Recorder
from xcg_backends.scalars import Flag, Scalar
from xcg_backends.scalars.records import builder, map_leaves
from xcg_backends.sweeps import Storage, Sweeps, Trial
from xcg_backends.sweeps.array_api import gradient_norm
from xcg_backends.sweeps.matrices import Matrices
from xcg_backends.sweeps.vectors import DOUBLE_DIAGONAL_UP_TO, ROWS, Operator, Vectors

MIN_SHARE = 60_000  # the least work for a thread, in numbers read; waking one for less does not pay
WIDTH_NAMES = {0: "scalar", 16: "128-bit", 32: "AVX2", 64: "AVX-512"}
WIDTH = 0 if native.LOAD_ERROR else native.core.widths()[-1]  # of the vector registers, in bytes
# An operator is Python's, and the norms are rare enough to be left to the reference.
IN_PYTHON = frozenset({"apply_operator", "apply_operator_at_iterate", "norm", "trial_norm"})


def cpu_name(threads: int) -> str:
    return f"native, {WIDTH_NAMES[WIDTH]}, {threads} thread{'s' * (threads > 1)}"


class NativeSweeps:
    """These sweeps overwrite their vectors in place.

    No Python runs between the first change and the end of its stage. So an exception never finds a
    stage half done.
    """

    def __init__(
        self,
        adapter: HostAdapter,
        x0: Array,
        box: Box | None,
        storage: Storage,
        order: float,
        operator: Operator | None = None,
        kernels: dict[str, Any] | None = None,
    ) -> None:
        """With `kernels`, the vectors are on the adapter's GPU."""
        self.adapter, self.box, self.order, self.operator = adapter, box, order, operator
        self.threads = 0  # on a GPU
        lower, upper = (None, None) if box is None else (box.lower, box.upper)
        if kernels is None:
            shares = adapter.size * (2 + storage.pairs) * (2 + storage.operator) // MIN_SHARE
            is_serial = shares <= 1 or adapter.is_serial
            self.threads = 1 if is_serial else min(shares, native.thread_limit())
            self.core = native.core.Sweeps.on_cpu(x0, lower, upper, self.threads, WIDTH)
        else:
            self.core = native.core.Sweeps.on_gpu(x0, lower, upper, adapter.gpu, kernels)
        self._store(storage)

    @property
    def name(self) -> str:
        return cpu_name(self.threads) if self.threads else "CUDA kernels"

    def trial_point(self) -> Array:
        return self.core.trial_point()

    def receive(self, value: Array, gradient: Array) -> None:
        is_read_with_sums = not self.threads and self.adapter.is_on_device(value)
        self.core.receive(value if is_read_with_sums else self.adapter.as_scalar(value), gradient)

    def point(self, at_best: bool, is_last: bool = False) -> tuple[Array, Array]:
        if is_last:
            self.core.release_memory()
        x, gradient = self.core.point(bool(at_best))
        copied = np.ndarray.copy if self.threads else self.adapter.copied
        return copied(x), copied(gradient)

    def contents(self) -> Vectors:
        found, size = self.core.vectors(), self.adapter.size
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
        given = {field.name: getattr(new, field.name) for field in fields(new)}
        given |= {"step": float(new.step), "bound_margin": float(new.bound_margin)}
        twin.core.restore(given | {name: getattr(new, name) or [] for name in ROWS})
        if new.matrices and self.storage.matrices:
            twin.core.make_matrices()
            map_leaves(np.copyto, twin.contents().matrices, new.matrices)
        return twin

    def release(self) -> None:
        self.core.release()

    def apply_operator(self, trial: Trial) -> None:
        assert self.operator is not None
        self.core.receive_z(self.operator(self.core.free_gradient(trial.step, trial.scale)), False)

    def apply_operator_at_iterate(self, at_best: Flag, scale: Scalar, bound_margin: Scalar) -> None:
        assert self.operator is not None
        free = self.core.free_gradient_at_iterate(bool(at_best), scale, bound_margin)
        self.core.receive_z(self.operator(free), True)

    def trial_norm(self) -> Scalar:
        return gradient_norm(self.adapter, self.box, self.order, *self.core.trial_and_gradient())

    def norm(self, at_best: Flag) -> Scalar:
        return gradient_norm(self.adapter, self.box, self.order, *self.core.point(bool(at_best)))

    def _store(self, storage: Storage) -> None:
        self.storage = storage
        self.core.store(*storage, self.adapter.size > DOUBLE_DIAGONAL_UP_TO)


class DirectSweeps(NativeSweeps):
    """For checks: Python can call any sweep, and each call is a tape of its own."""

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name not in vars(Sweeps):
            raise AttributeError(name)

        def call(*arguments: Any) -> Any:
            recorder = Recorder()
            stage = recorder.inputs_like(np.float64(0))
            bounded, size = self.box is not None, self.adapter.size
            recorded = RecordedSweeps(recorder, self.storage, bounded, True, size)
            answer = getattr(recorded, name)(*arguments)
            program = recorder.program([recorder.finish(None, None, None, answer)], 2, stage)
            machine, all_native = native.core.Machine(program), (None,) * len(recorder.sites)
            return builder(answer)(iter(machine.call(self.core, all_native, 0, ())))

        return call
