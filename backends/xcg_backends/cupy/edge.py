"""The edge for vectors that stay on a GPU. The kernels take raw addresses, and check nothing."""

from typing import Any

from xcg_backends.edge import Array, Tree
from xcg_backends.edge.host import HostEdge


class GpuEdge(HostEdge):
    def from_parts(self, parts: list[Array]) -> Array:
        flat = super().from_parts(parts)
        return flat if self.gpu.is_contiguous(flat) else self.copied(flat)

    def take(self, value: Any, gradient: Tree) -> tuple[Array, Array]:
        """The usual answer skips the general checks, which would take as long as a launch."""
        layout, gpu = self.layout, self.gpu
        is_usual = (
            layout.is_one_array
            and type(gradient) is gpu.array_type
            and gradient.shape == layout.shapes[0]
            and gradient.dtype == self.dtype
            and gradient.device == self.device
            and gpu.is_contiguous(gradient)
            and not getattr(gradient, "requires_grad", False)
            and (type(value) is float or (self.is_on_device(value) and not value.ndim))
        )
        if not is_usual:
            return super().take(value, gradient)
        return value, gradient if self._is_vector else gradient.reshape(-1)

    def unpack(self, vector: Array, is_gradient: bool = False) -> Tree:
        if self.layout.is_one_array:
            return vector if self._is_vector else vector.reshape(self.layout.shapes[0])
        return super().unpack(vector, is_gradient)

    def is_on_device(self, value: Array) -> bool:
        return (
            type(value) is self.gpu.array_type
            and value.dtype in (self.xp.float64, self.xp.float32)
            and value.device == self.device
            and self.gpu.is_contiguous(value)
        )
