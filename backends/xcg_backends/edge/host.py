"""Conversion at the edge: between the user's trees and values, and a backend's vectors."""

import contextlib
from abc import ABC, abstractmethod
from typing import Any, TypeAlias

import array_api_compat
import numpy as np

from xcg_backends.edge.layout import Layout, is_library_array, namespace_of, one_real_number
from xcg_backends.scalars import Scalar
from xcg_backends.scalars.small import Small
from xcg_backends.sweeps import Array, Box, Vector

Tree: TypeAlias = Any  # the unknowns in the user's structure


class Edge(ABC):
    def __init__(self, layout: Layout) -> None:
        self.layout, self.size, self.precision = layout, layout.size, layout.precision

    @abstractmethod
    def unpack(self, vector: Vector, is_gradient: bool = False) -> Tree:
        """The vector in x0's structure, shapes and dtypes. It may share the vector's memory."""

    @abstractmethod
    def from_parts(self, parts: list[Array]) -> Vector: ...

    def pack(self, tree: Tree, what: str) -> Vector:
        """The inverse of `unpack`; raises, naming `what`, unless the tree is like x0."""
        return self.from_parts(self.layout.parts(tree, what))

    def take(self, value: Any, gradient: Tree) -> tuple[Array, Vector]:
        """An evaluation, checked. The value may still be on the device."""
        return one_real_number(value), self.pack(gradient, "the gradient")

    def pack_bounds(self, box: Box | None) -> Box | None:
        """Checked bounds as vectors, but for a side that is one number."""
        return None if box is None else Box(self._pack_side(box.lower), self._pack_side(box.upper))

    @abstractmethod
    def _pack_side(self, leaves: list[Array]) -> Array: ...


class HostEdge(Edge):
    """A vector is one flat real array of x0's library, and Python runs the loop."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self.xp, self.device = layout.xp, layout.device
        self.dtype = self.xp.result_type(*layout.part_dtypes)
        is_vector = layout.shapes == [(layout.size,)] and not layout.fixed
        is_vector = is_vector and type(layout.structure.unflatten([0])) is int
        self._shape = layout.shapes[0] if is_vector else None  # set if x0 needs no conversion

    def on_device(self) -> contextlib.AbstractContextManager[Any]:
        """CuPy works on the current device, whatever device x0 is on."""
        if not array_api_compat.is_cupy_namespace(self.layout.xp):
            return contextlib.nullcontext()
        import cupy

        context: contextlib.AbstractContextManager[Any] = cupy.cuda.Device(self.layout.device.id)
        return context

    def unpack(self, vector: Array, is_gradient: bool = False) -> Tree:
        return vector if self._shape else self.layout.tree(self.layout.cut(vector), is_gradient)

    def from_parts(self, parts: list[Array]) -> Array:
        return self.layout.join(parts)

    def take(self, value: Any, gradient: Tree) -> tuple[Array, Array]:
        if not isinstance(value, float):
            value = one_real_number(value)
        is_ready = type(gradient) is np.ndarray and self.layout.xp is np
        if is_ready and gradient.shape == self._shape and gradient.dtype == self.dtype:
            return value, gradient
        return value, self.pack(gradient, "the gradient")

    def _pack_side(self, leaves: list[Array]) -> Array:
        layout = self.layout
        if all(leaf.ndim == 0 for leaf in leaves) and len({float(leaf) for leaf in leaves}) == 1:
            return self.xp.asarray(float(leaves[0]), dtype=self.dtype, device=self.device)
        return self.from_parts(list(map(layout.xp.broadcast_to, leaves, layout.shapes)))

    def as_scalar(self, value: Array) -> Scalar:
        if isinstance(value, float):
            return np.float64(value)
        return np.float64(float(value[(0,) * value.ndim] if value.ndim else value))

    def is_on_device(self, value: Array) -> bool:
        """Whether the value can be read in one transfer with arrays like x0."""
        layout = self.layout
        return (
            is_library_array(value)
            and namespace_of(value) is layout.xp
            and value.dtype in (layout.xp.float32, layout.xp.float64)
            and array_api_compat.device(value) == layout.device
        )

    def read(self, flat: Array) -> Small:
        """A flat array in float64 on the host, in one transfer where the library can."""
        if array_api_compat.is_cupy_array(flat):
            flat = flat.get()
        elif array_api_compat.is_torch_array(flat):
            flat = flat.cpu().numpy()
        elif is_library_array(flat) and not array_api_compat.is_jax_array(flat):
            try:
                flat = np.from_dlpack(flat, device="cpu")
            except (AttributeError, BufferError, RuntimeError, TypeError, ValueError):
                flat = [float(flat[k]) for k in range(flat.shape[0])]
        return np.array(flat, float)

    def moduli(self, vector: Array) -> Array:
        """The size of each unknown, with one entry for a complex one."""
        layout = self.layout
        if not any(layout.complex):
            return abs(vector)
        return layout.join([abs(leaf) for leaf in layout.leaves(layout.cut(vector))])

    def from_small(self, values: Small) -> Array:
        return self.xp.asarray(values, dtype=self.dtype, device=self.device, copy=True)


class CopyingEdge(HostEdge):
    """The user's arrays stay in their library, but the solver works on NumPy copies.

    That is for few unknowns, where one launch on a device takes longer than a whole sweep on the
    host; and for JAX objectives that cannot be traced.
    """

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self._their_dtype = self.dtype
        self.xp, self.device = np, None
        self.dtype = np.dtype(f"float{layout.xp.finfo(self.dtype).bits}")

    def unpack(self, vector: Array, is_gradient: bool = False) -> Tree:
        return super().unpack(self._upload(vector), is_gradient)

    def from_parts(self, parts: list[Array]) -> Array:
        return self._download(self.layout.join(parts))

    def take(self, value: Any, gradient: Tree) -> tuple[Array, Array]:
        value, layout = one_real_number(value), self.layout
        flat = layout.join(layout.parts(gradient, "the gradient"))
        if not self.is_on_device(value):
            return value, self._download(flat)
        both = self.read(layout.xp.concat((flat, layout.xp.reshape(value, (1,)))))
        return both[-1], both[:-1].astype(self.dtype)

    def moduli(self, vector: Array) -> Array:
        if not any(self.layout.complex):
            return abs(vector)
        return self._download(super().moduli(self._upload(vector)))

    def _upload(self, vector: Array) -> Array:
        layout = self.layout
        return layout.xp.asarray(vector, dtype=self._their_dtype, device=layout.device, copy=True)

    def _download(self, flat: Array) -> Array:
        return self.read(flat).astype(self.dtype, copy=False)
