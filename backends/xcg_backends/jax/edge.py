"""Between the user's pytrees and a compiled solve's vectors, which are tuples of real arrays."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from xcg_backends.edge.host import Edge, Tree
from xcg_backends.edge.layout import Layout
from xcg_backends.edge.structure import is_plain
from xcg_backends.sweeps import Array


def jax_layout(x0: Any) -> Layout:
    def is_vector(node: Any) -> bool:
        return is_plain(node) and np.size(node) > 0  # an empty tuple is part of the structure

    return Layout(jnp, jax.tree.structure(x0, is_leaf=is_vector), x0)


def is_sharded(array: Any) -> bool:
    """Also on a mesh of one device, if its axes are part of the array's type."""
    sharding = jax.typeof(array).sharding
    if isinstance(array, jax.core.Tracer):
        return bool(sharding.mesh.size > 1 or any(sharding.spec))
    return len(array.sharding.device_set) > 1 or any(sharding.spec)


class JaxEdge(Edge):
    """Arrays are not flattened, so that each keeps its sharding, unless `flat` asks for it."""

    def __init__(self, layout: Layout, flat: bool = False) -> None:
        super().__init__(layout)
        self.flat = flat

    def unpack(self, vector: Array, is_gradient: bool = False) -> Tree:
        return self.layout.tree(self.layout.cut(vector[0]) if self.flat else vector, is_gradient)

    def from_parts(self, parts: list[Array]) -> Array:
        with jax.numpy_dtype_promotion("standard"):
            return (self.layout.join(parts),) if self.flat else tuple(map(jnp.asarray, parts))

    def _pack_side(self, leaves: list[Array]) -> Array:
        if self.flat and (len(leaves) > 1 or leaves[0].ndim):
            return self.from_parts(list(map(jnp.broadcast_to, leaves, self.layout.shapes)))
        return tuple(leaves)
