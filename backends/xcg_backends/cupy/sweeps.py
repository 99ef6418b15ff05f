"""CuPy arrays: a pass is two launches and one read. Rare sweeps are the reference ones."""

import math
from collections.abc import Callable
from typing import Any

import cupy
import numpy as np

from xcg_backends.cupy import kernels
from xcg_backends.edge import Array
from xcg_backends.scalars.records import named_leaves
from xcg_backends.sweeps import Storage, Trial, Update
from xcg_backends.sweeps.array_api import ArraySweeps, oldest_first
from xcg_backends.sweeps.measures import Sums, blank_sums
from xcg_backends.sweeps.vectors import Vectors

SIZES = ("largest", "residual")


class CudaSweeps(ArraySweeps):
    name = "CUDA kernels"
    _aimed: tuple[Vectors, Array] | None = None  # the trial that the last turn made for its vectors
    is_fused = True  # false once the kernels for a later storage have failed their check
    kernels_work: Callable[[Storage], bool] | None = None

    def store(self, storage: Storage) -> None:
        super().store(storage)
        self.is_fused = self.kernels_work is None or self.kernels_work(storage)
        diagonal = self.vectors.diagonal
        self.variant = kernels.Variant(
            dtype=self.edge.dtype.name,
            diagonal_dtype=None if diagonal is None else diagonal.dtype.name,
            pairs=storage.pairs,
            bounded=self.box is not None,
        )
        self._grid = min(math.ceil(self.edge.size / kernels.THREADS), kernels.MOST_BLOCKS)
        self._found, self._turning = self.variant.found_dtype(), self.variant.turning_dtype()
        self._names = list(blank_sums(self.box is not None, 0, storage.diagonal, False))[1:]

    def receive(self, value: Array, gradient: Array) -> None:
        super().receive(value, cupy.ascontiguousarray(gradient, self.edge.dtype))

    def trial_point(self) -> Array:
        aimed, self._aimed = self._aimed, None
        if aimed is not None and aimed[0] is self.vectors:
            return aimed[1]
        if not self.is_fused:
            return super().trial_point()
        trial = cupy.empty_like(self.vectors.x)
        self._launch("aim", float(self.vectors.step), trial)
        return trial

    def measure(self, trial: Trial) -> Sums:
        if not self.is_fused:
            return super().measure(trial)
        out = cupy.empty(1 + self._found.itemsize // 8 * self._grid, np.float64)
        rides_along = self.edge.is_on_device(self.value)
        f, f_bytes = (self.value, self.value.itemsize) if rides_along else (out, 0)
        numbers = float(trial.step), float(trial.scale), np.int32(trial.use_diagonal)
        self._launch("measure", *numbers, f, np.int32(f_bytes), out)

        read = out.get()
        shares = read[1:].reshape(self._grid, -1)
        found, tops = (join(shares, axis=0).view(self._found)[0] for join in (np.sum, np.max))
        sums = {name: (tops if name in SIZES else found)[name] for name in self._names}
        sums["f"] = read[0] if rides_along else self.edge.as_scalar(self.value)
        if self.vectors.oldest is None:
            return sums
        is_weighted = trial.use_diagonal and self.variant.diagonal_dtype is not None
        return oldest_first(sums | _pair_sums(found, is_weighted), self.vectors.oldest)

    def _turn(self, new: Vectors, update: Update) -> None:
        if not self.is_fused:
            super()._turn(new, update)
            return
        w, slot, turning = update.weights, new.oldest or 0, np.zeros(1, self._turning)
        numbers = {"step": update.trial.step, "scale": update.trial.scale}
        numbers |= {"next_step": update.next_step, "furthest": self.formulas.furthest}
        numbers |= {"g": w.g, "y": w.y, "d": w.d, "use_diagonal": w.use_diagonal}
        numbers |= named_leaves(w.diagonal)
        if w.pairs is not None:
            numbers |= {"u": w.pairs.u, "v": w.pairs.v}
            turning["of_s"], turning["of_y"] = np.roll((w.pairs.s, w.pairs.y), slot, axis=1)
        for name, number in numbers.items():
            turning[name] = number
        new.x, new.gradient, trial = (cupy.empty_like(new.x) for _ in range(3))
        self._launch("turn", turning, np.int32(slot), new.x, new.gradient, trial)
        self._aimed = new, trial

    def _launch(self, name: str, *arguments: Any) -> None:
        v, box = self.vectors, self.box
        arrays = {"gradient": self.gradient, "previous": v.gradient, "x": v.x, "d": v.d}
        arrays |= {"s_rows": v.s_rows, "y_rows": v.y_rows}
        arrays |= {"diagonal": v.diagonal, "curvature": v.curvature}
        fields = {"n": self.edge.size, "inset": v.inset}
        if box is not None:
            arrays |= {"lower": box.lower, "upper": box.upper}
            fields |= {"lower_stride": box.lower.ndim, "upper_stride": box.upper.ndim}
        fields |= {key: array.data.ptr for key, array in arrays.items() if array is not None}
        record = np.array(
            [tuple(fields.get(k, 0) for k in kernels.ARRAYS.names or ())], kernels.ARRAYS
        )
        kernel = kernels.raw_kernel(name, self.variant)
        kernel((self._grid,), (kernels.THREADS,), (record, *arguments))


def _pair_sums(found: Any, is_weighted: bool) -> Sums:
    rows, prefix = found["rows"], "diagonal_" if is_weighted else ""
    count = len(rows)
    gram = np.zeros((count + 2, count + 2))
    gram[:count, :count][np.tri(count, dtype=bool)] = found["gram"]
    gram[-2, :count], gram[-1, :count] = rows["with_y"], rows["with_g"]
    gram[-2, -2], gram[-1, -2], gram[-1, -1] = (found[prefix + k] for k in ("yy", "gy", "gg"))
    gram = np.where(np.tri(count + 2, dtype=bool), gram, gram.T)
    return {"sg": rows["sg"], "sy": rows["sy"], "yd": rows["yd"], "gram": gram}
