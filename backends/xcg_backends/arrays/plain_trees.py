"""A fast path between a vector and a tree of real arrays of one dtype, such as a network's weights.

The general path costs some microseconds for each array, which is longer than a pass on a GPU.
"""

import itertools
import math
import operator
import sys
from abc import ABC, abstractmethod
from typing import Any

import array_api_compat

from xcg_backends.arrays import Array, Tree
from xcg_backends.arrays.layout import Layout


class PlainTree(ABC):
    def __init__(self, layout: Layout, array_type: type, form: Any, forms: list[Any]) -> None:
        """`form` gives an array's shape, dtype and device. `forms` holds those of x0's leaves."""
        self._structure, self._shapes = layout.structure, layout.shapes
        self._sizes = list(map(math.prod, layout.shapes))
        self._types, self._form, self._forms = {array_type}, form, forms

    @staticmethod
    def of(layout: Layout) -> "PlainTree | None":
        if layout.is_one_array or layout.fixed or layout.has_complex or len({*layout.dtypes}) > 1:
            return None
        if layout.is_torch:
            return TorchTree(layout)
        return CupyTree(layout) if array_api_compat.is_cupy_namespace(layout.xp) else None

    def unpack(self, vector: Array) -> Tree:
        return self._structure.unflatten(self._cut(vector))

    def joined(self, tree: Tree) -> Array:
        """The tree as one vector, or None unless each array is exactly like x0's."""
        try:
            leaves = self._structure.flatten_up_to(tree)
        except (TypeError, ValueError):
            return None
        is_plain = (
            set(map(type, leaves)) == self._types and list(map(self._form, leaves)) == self._forms
        )
        return self._join(leaves) if is_plain else None

    @abstractmethod
    def _cut(self, vector: Array) -> list[Array]: ...

    @abstractmethod
    def _join(self, leaves: list[Array]) -> Array: ...


class TorchTree(PlainTree):
    def __init__(self, layout: Layout) -> None:
        self._torch = torch = sys.modules["torch"]
        rest = layout.dtypes[0], layout.device, torch.strided, False
        form = operator.attrgetter("shape", "dtype", "device", "layout", "requires_grad")
        super().__init__(layout, torch.Tensor, form, [(shape, *rest) for shape in layout.shapes])
        self._reshaped = [(k, shape) for k, shape in enumerate(layout.shapes) if len(shape) != 1]

    def _cut(self, vector: Array) -> list[Array]:
        parts = list(vector.split_with_sizes(self._sizes))
        for k, shape in self._reshaped:
            parts[k] = parts[k].view(shape)
        return parts

    def _join(self, leaves: list[Array]) -> Array:
        for k, _ in self._reshaped:
            leaves[k] = leaves[k].flatten()
        return self._torch.cat(leaves)


class CupyTree(PlainTree):
    def __init__(self, layout: Layout) -> None:
        self._cupy = cupy = sys.modules["cupy"]
        forms = [(shape, layout.dtypes[0], layout.device.id) for shape in layout.shapes]
        super().__init__(
            layout, cupy.ndarray, operator.attrgetter("shape", "dtype", "data.device_id"), forms
        )
        self._ends = list(itertools.pairwise([0, *itertools.accumulate(self._sizes)]))

    def _cut(self, vector: Array) -> list[Array]:
        return [
            vector[a:b].reshape(shape)
            for (a, b), shape in zip(self._ends, self._shapes, strict=True)
        ]

    def _join(self, leaves: list[Array]) -> Array:
        return self._cupy.concatenate([leaf.ravel() for leaf in leaves])
