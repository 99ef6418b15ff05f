"""Work on long vectors in blocks, which bound the memory for temporaries, and its sums."""

import math

import numpy as np

from xcg_backends.arrays import Array, Box
from xcg_backends.arrays.host import HostAdapter
from xcg_backends.scalars.records import replace
from xcg_backends.sweeps.formulas import Factors
from xcg_backends.sweeps.measures import Sums
from xcg_backends.sweeps.vectors import Vectors

Block = slice | None  # None is the whole vector
NUMPY_BLOCK = 10_000  # stays in the cache; BLAS starts threads for longer inner products
DEVICE_BLOCK = 2**22
READ_BY_SWEEPS = (
    "x",
    "gradient",
    "d",
    "s_rows",
    "y_rows",
    "diagonal",
    "diagonal_weight",
    "z",
    "z_rows",
)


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
        self._sizes: set[str] = set()

    def add(self, factors: dict[str, Factors], sizes: dict[str, Array], **products: Array) -> None:
        """One block's share."""
        share = {name: self._adapter.product(a, b) for name, (a, b) in factors.items()} | products
        self._blocks.append(
            share | {name: self._adapter.xp.max(size) for name, size in sizes.items()}
        )
        self._sizes = set(sizes)

    def read(self, value: Array = None) -> Sums:
        """The totals, in float64, since one long float32 sum would stop growing; and f."""
        adapter = self._adapter
        is_read_with_sums = adapter.xp is not np and adapter.is_on_device(value)
        pieces = [piece for share in self._blocks for piece in share.values()]
        pieces += [value] * is_read_with_sums
        if adapter.xp is np:
            numbers = np.concatenate(pieces, axis=None, dtype=float)
        else:
            numbers = adapter.read(
                adapter.xp.concat([adapter.xp.reshape(p, (-1,)) for p in pieces])
            )
        table = numbers[: len(numbers) - is_read_with_sums].reshape(len(self._blocks), -1)
        added, largest_g, sums, begin = table.sum(axis=0), table.max(axis=0), Sums(), 0
        for name, piece in self._blocks[0].items():
            end = begin + math.prod(piece.shape)
            column = largest_g if name in self._sizes else added
            sums[name] = column[begin:end].reshape(piece.shape) if piece.ndim else column[begin]
            begin = end
        if value is not None:
            sums["f"] = numbers[-1] if is_read_with_sums else adapter.as_scalar(value)
        return sums
