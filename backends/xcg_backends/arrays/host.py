"""Adapters for a loop on the host, where a vector is one flat real array."""

import contextlib
import functools
import math
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import array_api_compat
import numpy as np

from xcg_backends.arrays import Array, ArrayAdapter, Tree
from xcg_backends.arrays.layout import (
    Layout,
    is_library_array,
    namespace_of,
    on_host,
    one_real_number,
)
from xcg_backends.arrays.plain_trees import PlainTree
from xcg_backends.scalars import Scalar
from xcg_backends.scalars.small import SmallArray

if TYPE_CHECKING:
    from xcg_backends.cupy.gpu import Gpu

ANY_DEVICE = contextlib.nullcontext()


class HostAdapter(ArrayAdapter):
    """Vectors are arrays of x0's own library."""

    is_serial = False  # if so, the sweeps start no threads

    def __init__(self, layout: Layout, gpu: "Gpu | None" = None) -> None:
        """`gpu` is given if the user's arrays are on one that CuPy can reach."""
        super().__init__(layout)
        self.xp, self.device, self.gpu = layout.xp, layout.device, gpu
        self.dtype = self.xp.result_type(*layout.part_dtypes)
        self._is_vector = layout.is_one_array and len(layout.shapes[0]) == 1
        # Set if x0 is one real NumPy array, so that a reshape is all the conversion there is.
        self.plain_shape = layout.shapes[0] if layout.is_one_array and self.xp is np else None
        self._gradient_form = (
            gpu and layout.is_one_array and gpu.plain_form(*layout.shapes, *layout.dtypes)
        )
        self._plain_tree = PlainTree.of(layout)
        self._number_form = gpu and gpu.plain_form((), self.dtype)
        self.direct_shape = self.plain_shape  # set if the native loop can call the objective itself

    def on_device(self) -> contextlib.AbstractContextManager[Any]:
        """CuPy works on the current device, whatever device x0 is on."""
        return ANY_DEVICE if self.gpu is None else self.gpu.entered()

    def guarded(self, user_code: Callable[..., Any]) -> Callable[..., Any]:
        return user_code if self.gpu is None else functools.partial(self.gpu.call, user_code)

    def unpack(self, vector: Array, is_gradient: bool = False) -> Tree:
        if self._is_vector:
            return vector
        if self._plain_tree is not None:
            return self._plain_tree.unpack(vector)
        if self.layout.is_one_array and (self.plain_shape is not None or self.gpu is not None):
            return vector.reshape(self.layout.shapes[0])
        return self.layout.tree(self.layout.cut(vector), is_gradient)

    def upload(self, array: Array) -> Array:
        """One of the solver's arrays, of any shape, in x0's library and on its device."""
        return array

    def from_parts(self, parts: list[Array]) -> Array:
        return self.layout.join(parts) if self.plain_shape is None else parts[0].reshape(-1)

    def pack(self, tree: Tree, what: str) -> Array:
        if type(tree) is np.ndarray and tree.shape == self.plain_shape and tree.dtype == self.dtype:
            return tree if self._is_vector else tree.ravel()
        flat = self._plain_tree and self._plain_tree.joined(tree)
        return super().pack(tree, what) if flat is None else self._download(flat)

    def _download(self, flat: Array) -> Array:
        """The inverse of `upload`."""
        return flat

    def _pack_side(self, leaves: list[Array]) -> Array:
        layout = self.layout
        if all(leaf.ndim == 0 for leaf in leaves) and len({float(leaf) for leaf in leaves}) == 1:
            return self.xp.asarray(float(leaves[0]), dtype=self.dtype, device=self.device)
        whole = self.from_parts(list(map(layout.xp.broadcast_to, leaves, layout.shapes)))
        return self.copied(whole)  # the user may change theirs

    def copied(self, array: Array) -> Array:
        """In new, contiguous memory."""
        if type(array) is np.ndarray:
            return np.array(array, order="C")
        if self.gpu is not None and self.gpu.is_contiguous(array) and array.ndim == 1:
            return self.gpu.copied(array)
        return self.xp.asarray(1.0 * array)

    def product(self, a: Array, b: Array) -> Array:
        """a @ b at full precision, whatever the user has allowed their own products.

        TF32 and its like apply only to matrices of float32, so those are widened.
        """
        if self.xp is np:
            return a @ b
        if a.ndim > 1:
            a, b = (self.layout.cast(side, self.layout.widest_float) for side in (a, b))
        if not array_api_compat.is_torch_array(a):
            return a @ b
        torch, kind = sys.modules["torch"], a.device.type
        is_cast = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
        with torch.autocast(kind, enabled=False) if is_cast else ANY_DEVICE:
            return a @ b

    def as_scalar(self, value: Array) -> Scalar:
        if isinstance(value, float):
            return np.float64(value)
        return np.float64(float(value[(0,) * value.ndim] if value.ndim else value))

    def is_plain_answer(self, value: Array, gradient: Array) -> bool:
        """Whether f and g on a GPU can skip the general checks, which take longer than a launch."""
        gpu = self.gpu
        if gpu is None or type(gradient) is not gpu.array_type:
            return False
        if gpu.form(gradient) != self._gradient_form:
            return False
        if type(value) is not gpu.array_type:
            return type(value) is float
        return gpu.form(value) == self._number_form or (self.is_on_device(value) and not value.ndim)

    def is_on_device(self, value: Array) -> bool:
        """Whether the value can be read in one transfer with arrays like x0."""
        layout, gpu = self.layout, self.gpu
        if gpu is not None and type(value) is gpu.array_type:
            is_plain = gpu.is_contiguous(value)
        else:
            is_plain = gpu is None and is_library_array(value) and namespace_of(value) is layout.xp
        floats = layout.xp.float64, layout.xp.float32
        return is_plain and value.dtype in floats and value.device == layout.device

    def read(self, flat: Array) -> SmallArray:
        """A flat array in float64 on the host, in one transfer where the library can."""
        return np.array(on_host(flat), float)

    def moduli(self, vector: Array) -> Array:
        """The absolute value of each unknown, with one entry for a complex one."""
        layout = self.layout
        if not layout.has_complex:
            return abs(vector)
        return layout.join([abs(leaf) for leaf in layout.leaves(layout.cut(vector))])

    def from_coordinates(self, values: SmallArray) -> Array:
        own = np.array(values, f"float{self.xp.finfo(self.dtype).bits}")
        return self.xp.asarray(own, device=self.device)


class CopyingAdapter(HostAdapter):
    """The user's arrays stay on their device, but the solver works on NumPy copies.

    That is for few unknowns, where one launch on a device takes longer than a whole sweep on the
    host; and for JAX's arrays, which cannot be changed in place.
    """

    def __init__(self, layout: Layout, gpu: "Gpu | None" = None) -> None:
        super().__init__(layout, gpu)
        self.xp, self.device = np, None
        self.dtype = np.dtype(f"float{layout.xp.finfo(self.dtype).bits}")

    def unpack(self, vector: Array, is_gradient: bool = False) -> Tree:
        return super().unpack(self.upload(vector), is_gradient)

    def from_parts(self, parts: list[Array]) -> Array:
        return self._download(self.layout.join(parts))

    def take(self, value: Any, gradient: Tree) -> tuple[Array, Array]:
        layout = self.layout
        if self.is_plain_answer(value, gradient):
            flat = gradient.reshape(-1)
        else:
            value = one_real_number(value)
            flat = self._plain_tree and self._plain_tree.joined(gradient)
            if flat is None:
                flat = layout.join(layout.parts(gradient, "the gradient"))
        if not self.is_on_device(value):
            return value, self._download(flat)
        both = self.read(layout.xp.concat((flat, layout.xp.reshape(value, (1,)))))
        return both[-1], both[:-1].astype(self.dtype)

    def moduli(self, vector: Array) -> Array:
        if not self.layout.has_complex:
            return abs(vector)
        return self._download(super().moduli(self.upload(vector)))

    def upload(self, array: Array) -> Array:
        layout = self.layout
        if getattr(layout.device, "type", None) == "cuda":  # CUDA stages it, so nobody need wait
            return sys.modules["torch"].from_numpy(array).to(layout.device, non_blocking=True)
        return layout.xp.asarray(array, device=layout.device, copy=True)

    def _download(self, flat: Array) -> Array:
        return self.read(flat).astype(self.dtype, copy=False)


class SharedMemoryAdapter(CopyingAdapter):
    """For PyTorch and JAX on the CPU, whose arrays and NumPy's can be views of each other."""

    def __init__(
        self, layout: Layout, wrap: Callable[[Array], Array], committed_device: Any = None
    ) -> None:
        """`wrap` makes an array of the library's from NumPy's. JAX's may be bound to a device."""
        super().__init__(layout)
        self.wrap, self.committed_device = wrap, committed_device

    def upload(self, array: Array) -> Array:
        return self.wrap(array)

    def unpack(self, vector: Array, is_gradient: bool = False) -> Tree:
        if self._is_vector:
            return self.wrap(vector)
        if self._plain_tree is not None:
            return self._plain_tree.unpack(self.wrap(vector))
        shapes = self.layout.part_shapes
        flat = np.split(vector, np.cumsum([math.prod(shape) for shape in shapes[:-1]], dtype=int))
        parts = [self.wrap(part.reshape(shape)) for part, shape in zip(flat, shapes, strict=True)]
        return self.layout.tree(parts, is_gradient)

    def from_parts(self, parts: list[Array]) -> Array:
        flat = [self._download(part).ravel() for part in parts]
        return flat[0] if len(flat) == 1 else np.concatenate(flat)

    def take(self, value: Any, gradient: Tree) -> tuple[Array, Array]:
        return one_real_number(value), self.pack(gradient, "the gradient")

    def _download(self, flat: Array) -> Array:
        is_torch = array_api_compat.is_torch_array(flat)
        return np.asarray(flat.numpy(force=True) if is_torch else flat, self.dtype)
