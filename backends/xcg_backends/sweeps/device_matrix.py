"""Sweeps for a formula whose one matrix is on a device. The vectors are on the host.

The matrix is nearly all the work, and the formula needs only its products with g and y. The device
forms those as soon as it has the gradient, so that one read brings them all. For that it takes the
scale and the active bounds to be those of the last step. If they are not, a second read follows.
"""

import collections
import copy
import functools
import operator
import sys
from typing import Any, NamedTuple, Self

import array_api_compat
import numpy as np

from xcg_backends.arrays import Array, Box
from xcg_backends.arrays.host import CopyingAdapter, HostAdapter
from xcg_backends.scalars import Flag
from xcg_backends.scalars.records import replace
from xcg_backends.sweeps import Storage, Trial
from xcg_backends.sweeps.array_api import ArraySweeps
from xcg_backends.sweeps.large_matrices import LargeMatrix, LargeWorkspace
from xcg_backends.sweeps.matrices import DenseStep, Formula, Matrices
from xcg_backends.sweeps.vectors import Vectors, map_arrays


class Lookahead(NamedTuple):
    """The g and y that the next step is expected to have, as rows, and their products."""

    matrix: "DeviceMatrix"
    vectors: Array
    products: Array


class Transfers:
    """Copies arrays up to the device, and down to the host."""

    def __init__(self, adapter: HostAdapter) -> None:
        self.on_device, self.on_host = adapter, CopyingAdapter(adapter.layout, adapter.gpu)
        self.widest = adapter.layout.widest_float

    def up(self, array: Array) -> Array:
        bits = min(8 * array.itemsize, self.on_device.xp.finfo(self.widest).bits)
        return self.on_host.upload(np.ascontiguousarray(array, f"float{bits}"))

    def down(self, array: Array) -> Array:
        xp = self.on_device.xp
        flat = self.on_device.read(xp.reshape(array, (-1,)))
        return flat.astype(f"float{xp.finfo(array.dtype).bits}").reshape(array.shape)


class DeviceMatrix(LargeMatrix):
    known: tuple[tuple[Array, Array], ...] = ()  # vectors, each with its product with the array

    def __init__(self, transfers: Transfers, array: Array) -> None:
        super().__init__(transfers.on_device, array)
        self._transfers = transfers

    def times_rows(self, rows: Array) -> Array:
        """From rows on the device to columns there."""
        return self._adapter.product(self.written(), rows.T)

    def _image(self, vector: Array) -> Array:
        (image,) = (image for known, image in self.known if known is vector)
        return image

    def _write(self, multiple: float, columns: Array, rows: Array) -> None:
        both, rank = self._transfers.up(np.concatenate((columns.T, rows))), len(rows)
        if array_api_compat.is_cupy_array(both):
            write = functools.partial(_cupy_update(), both, multiple, *rows.shape, self._array)
        elif array_api_compat.is_torch_array(both):
            write = functools.partial(self._array.addmm_, both[:rank].T, both[rank:], beta=multiple)
        else:
            return super()._write(multiple, both[:rank, :].T, both[rank:, :])
        # No bytecode runs between the two calls, so Ctrl-C cannot part them.
        forget = functools.partial(setattr, self, "_update", None)
        collections.deque(map(operator.call, (write, forget)))
        return None


@functools.cache
def _cupy_update() -> Any:
    return sys.modules["cupy"].ElementwiseKernel(
        "raw T both, T multiple, int64 rank, int64 size",
        "T entry",
        """const long long row = i / size, column = i - row * size;
        T sum = multiple * entry;
        for (int k = 0; k < rank; k++)
          sum += both[k * size + row] * both[(rank + k) * size + column];
        entry = sum;""",
        "xcg_update_matrix",
    )


class DeviceWorkspace(LargeWorkspace):
    def __init__(
        self, transfers: Transfers, kept: Matrices | None, host: Any, ahead: Lookahead | None
    ) -> None:
        super().__init__(transfers.on_host, 1, kept, [host.g, host.y, host.d, host.diagonal])
        self._transfers, self._lookahead = transfers, ahead

    def matrices(self, restarts: Flag, diagonal: Array) -> Matrices:
        transfers, kept, ahead = self._transfers, self.kept, self._lookahead
        if kept is None or restarts:
            xp, device = transfers.on_device.xp, transfers.on_device.device
            array = xp.eye(len(diagonal), dtype=transfers.widest, device=device)
            array *= transfers.up(diagonal)
            kept = Matrices(DeviceMatrix(transfers, array), None, *np.zeros((2, len(diagonal))))
        vectors = np.stack((self.g, self.y))
        if ahead and ahead.matrix is kept.symmetric and np.array_equal(ahead.vectors, vectors):
            products = ahead.products
        else:
            products = transfers.down(kept.symmetric.times_rows(transfers.up(vectors))).T
        matrix = DeviceMatrix(transfers, kept.symmetric.written())
        of_g, of_y = np.array(products, float, order="C")
        matrix.known = (self.g, of_g), (self.y, of_y)
        return replace(kept, symmetric=matrix)


class DeviceMatrixSweeps:
    """It takes and gives vectors on the device, and passes all else to the reference on NumPy."""

    name = "reference, with the matrix on the device"

    def __init__(
        self, adapter: HostAdapter, x0: Array, box: Box | None, storage: Storage, order: float
    ) -> None:
        self.adapter, self.box = adapter, box
        self._transfers = transfers = Transfers(adapter)
        host_box = box and Box(transfers.down(box.lower), transfers.down(box.upper))
        self._host = ArraySweeps(transfers.on_host, transfers.down(x0), host_box, storage, order)
        self._matrices: Matrices | None = None
        # From a new gradient, g = gradient * row 0 - row 1, and y = gradient * row 0 - row 2.
        self._recipe: Any = None
        self._lookahead: Lookahead | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("_host"), name)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _host=copy.copy(self._host))
        return twin

    def trial_point(self) -> Array:
        return self._transfers.up(self._host.trial_point())

    def receive(self, value: Array, gradient: Array) -> None:
        adapter, xp, size, recipe = self.adapter, self.adapter.xp, self.adapter.size, self._recipe
        matrix = self._matrices and self._matrices.symmetric
        pieces = [gradient]
        with np.errstate(all="ignore"):
            if recipe is not None and matrix:
                sent = self._transfers.up(recipe)
                pieces.append(matrix.times_rows(gradient * sent[0, :] - sent[1:, :]))
            pieces += [value] * (is_read := adapter.is_on_device(value))
            numbers = adapter.read(xp.concat([xp.reshape(piece, (-1,)) for piece in pieces]))
            on_host = numbers[:size].astype(self._host.adapter.dtype)
            if recipe is not None and matrix:
                products = numbers[size : 3 * size].reshape(size, 2).T
                self._lookahead = Lookahead(matrix, on_host * recipe[0] - recipe[1:], products)
        self._host.receive(numbers[-1] if is_read else adapter.as_scalar(value), on_host)

    def run_dense(self, formula: Formula, trial: Trial, given: Any) -> DenseStep:
        def with_device_matrix(host: Any, given: Any) -> DenseStep:
            work = DeviceWorkspace(self._transfers, self._matrices, host, self._lookahead)
            found = formula(work, given)
            self._matrices, host.direction = work.kept, work.direction
            recipe = trial.scale * (work.g != 0), np.zeros_like(work.g), work.g
            self._recipe = np.array(recipe, self._host.adapter.dtype)
            return found

        return self._host.run_dense(with_device_matrix, trial, given)

    def point(self, at_best: bool, is_last: bool = False) -> tuple[Array, Array]:
        x, gradient = map(self._transfers.up, self._host.point(at_best, is_last=True))
        return x, gradient

    def contents(self) -> Vectors:
        up, m = self._transfers.up, self._matrices
        matrices = m and Matrices(m.symmetric.written(), None, up(m.s), up(m.y))
        return replace(map_arrays(up, self._host.contents()), matrices=matrices)

    def with_contents(self, new: Vectors) -> Self:
        twin, down = copy.copy(self), self._transfers.down
        twin._host = self._host.with_contents(map_arrays(down, replace(new, matrices=None)))
        twin._matrices = twin._recipe = None
        if m := new.matrices:
            matrix = DeviceMatrix(self._transfers, self.adapter.copied(m.symmetric))
            twin._matrices = Matrices(matrix, None, down(m.s), down(m.y))
        return twin
