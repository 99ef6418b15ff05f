"""The edge for vectors that stay on a GPU. The kernels take raw addresses, and check nothing."""

from typing import Any

from xcg_backends.cupy.gpu import Gpu
from xcg_backends.edge import Array, Tree
from xcg_backends.edge.host import HostEdge
from xcg_backends.edge.layout import Layout


class GpuEdge(HostEdge):
    gpu: Gpu

    def __init__(self, layout: Layout, gpu: Gpu) -> None:
        super().__init__(layout, gpu)
        self.direct_shape = layout.shapes[0] if self._is_vector else None

    def from_parts(self, parts: list[Array]) -> Array:
        flat = super().from_parts(parts)
        return flat if self.gpu.is_contiguous(flat) else self.copied(flat)

    def take(self, value: Any, gradient: Tree) -> tuple[Array, Array]:
        if not self.is_usual(value, gradient):
            return super().take(value, gradient)
        return value, gradient if self._is_vector else gradient.reshape(-1)
