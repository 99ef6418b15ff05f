"""Work on long vectors in blocks, which bound the memory for temporaries, and its sums."""

import math
from collections.abc import Container

import numpy as np

from xcg_backends.arrays import Array, Box
from xcg_backends.arrays.host import HostAdapter
from xcg_backends.scalars.records import replace
from xcg_backends.sweeps.formulas import Terms
from xcg_backends.sweeps.measures import Sums
from xcg_backends.sweeps.vectors import ROWS, Vectors

Block = slice | None  # None is the whole vector
NUMPY_BLOCK = 10_000  # stays in the cache; BLAS starts threads for longer inner products
DEVICE_BLOCK = 2**22
READ_BY_SWEEPS = "x", "gradient", "d", "z", "diagonal", "diagonal_weight", *ROWS


def blocks_of(adapter: HostAdapter, pairs: int) -> list[Block]:
    size = adapter.size
    length = NUMPY_BLOCK if adapter.xp is np else DEVICE_BLOCK // (1 + pairs // 8)
    if size <= length:
        return [None]
    return [slice(begin, min(begin + length, size)) for begin in range(0, size, length)]


def cut(array: Array, block: Block) -> Array:
    if block is None or array is None:
        return array
    if type(array) is list:
        return [row[block] for row in array]
    return array[block] if array.ndim else array


def vectors_in(vectors: Vectors, block: Block) -> Vectors:
    if block is None:
        return vectors
    return replace(vectors, **{name: cut(getattr(vectors, name), block) for name in READ_BY_SWEEPS})


def box_in(box: Box | None, block: Block) -> Box | None:
    return box and Box(cut(box.lower, block), cut(box.upper, block))


class Totals:
    """Sums and largest entries by name. They stay on the device until all are read at once."""

    def __init__(self, adapter: HostAdapter) -> None:
        self._adapter = adapter
        self._blocks: list[dict[str, Array]] = []
        self._maxima: Container[str] = ()

    def add(self, terms: Terms, **products: Array) -> None:
        """One block's share."""
        (factors, magnitudes), adapter = terms, self._adapter
        share = {name: adapter.product(a, b) for name, (a, b) in factors.items()} | products
        self._blocks.append(share | {name: adapter.xp.max(a) for name, a in magnitudes.items()})
        self._maxima = set(magnitudes)

    def read(self, value: Array = None) -> Sums:
        """The totals and f. Blocks are added in float64, since a float32 sum would stop growing."""
        adapter, xp = self._adapter, self._adapter.xp
        is_read_with_sums = xp is not np and adapter.is_on_device(value)
        pieces = [piece for share in self._blocks for piece in share.values()]
        pieces += [value] * is_read_with_sums
        if xp is np:
            numbers = np.concatenate(pieces, axis=None, dtype=float)
        else:
            numbers = adapter.read(xp.concat([xp.reshape(piece, (-1,)) for piece in pieces]))
        table = numbers[: len(numbers) - is_read_with_sums].reshape(len(self._blocks), -1)
        added, largest, sums, begin = table.sum(axis=0), table.max(axis=0), Sums(), 0
        for name, piece in self._blocks[0].items():
            end = begin + math.prod(piece.shape)
            totals = largest if name in self._maxima else added
            sums[name] = totals[begin:end].reshape(piece.shape) if piece.ndim else totals[begin]
            begin = end
        if value is not None:
            sums["f"] = numbers[-1] if is_read_with_sums else adapter.as_scalar(value)
        return sums
