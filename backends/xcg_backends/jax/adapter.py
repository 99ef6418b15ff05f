"""Between the user's pytrees and a compiled solve's vectors, which are tuples of real arrays."""

import dataclasses
from collections.abc import Iterable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from xcg_backends.arrays import Array, ArrayAdapter, Tree
from xcg_backends.arrays.layout import Layout, Start, is_traced
from xcg_backends.arrays.structure import TreeStructure, is_plain
from xcg_backends.jax.staging import standard_promotion


class PytreeStructure(TreeStructure):
    """JAX's tree structure, except that a dict keeps the user's order of keys."""

    def __init__(self, tree: Any) -> None:
        def is_vector(node: Any) -> bool:
            return is_plain(node) and np.size(node) > 0  # an empty tuple is part of the structure

        self._definition = cast(Any, jax.tree.structure(tree, is_leaf=is_vector))
        self.num_nodes = self._definition.num_nodes
        # A Python number in one of Equinox's own layers, such as `Dropout.p`, is no weight.
        nodes = jax.tree.leaves(tree, is_leaf=lambda node: is_vector(node) or _is_layer(node))
        owned = [(node, leaf) for node in nodes for leaf in jax.tree.leaves(node, is_vector)]
        self.settings = {
            k for k, (node, leaf) in enumerate(owned) if _is_layer(node) and is_plain(leaf)
        }
        self._key_orders = [list(node) for node in _dicts_in(tree)]

    def flatten_up_to(self, tree: Any) -> list[Any]:
        return list(self._definition.flatten_up_to(tree))

    def unflatten(self, leaves: Iterable[Any]) -> Any:
        tree = self._definition.unflatten(leaves)
        for node, keys in zip(_dicts_in(tree), self._key_orders, strict=False):
            for key in keys:
                node[key] = node.pop(key)
        return tree


def _is_layer(node: Any) -> bool:
    """Whether this is one of Equinox's own layers, with no other module inside it."""

    def is_module(child: Any) -> bool:
        return child is not node and dataclasses.is_dataclass(child)

    is_theirs = type(node).__module__.startswith("equinox.")
    return is_theirs and not any(map(is_module, jax.tree.leaves(node, is_module)))


def _dicts_in(tree: Any) -> list[dict[Any, Any]]:
    """In JAX's order, which does not depend on their own."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, dict))
    dicts = [node for node in nodes if isinstance(node, dict)]
    children = (jax.tree.leaves(d, is_leaf=lambda node, d=d: node is not d) for d in dicts)  # type: ignore[misc]
    return dicts + [inner for branch in children for inner in _dicts_in(branch)]


def read_pytree(x0: Any) -> Start:
    structure = PytreeStructure(x0)
    layout = Layout(jnp, structure, leaves := structure.flatten_up_to(x0))
    start = Start(layout, layout.parts_of_leaves(leaves, "x0"))
    if is_traced(leaves):
        return start._replace(is_traced=True)
    committed = [array for array in arrays_in(leaves) if array.committed and not is_sharded(array)]
    device = committed[0].device if committed else None
    return start._replace(is_on_one_cpu=is_on_one_cpu(leaves), committed_device=device)


def arrays_in(tree: Any) -> list[jax.Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]


def is_on_one_cpu(tree: Any) -> bool:
    """Whether these arrays are all on one CPU device, so that NumPy can view them."""
    return all(
        not is_sharded(array) and next(iter(array.devices())).platform == "cpu"
        for array in arrays_in(tree)
    )


def is_sharded(array: Any) -> bool:
    """Also on a mesh of one device, if its axes are part of the array's type."""
    sharding = jax.typeof(array).sharding
    if isinstance(array, jax.core.Tracer):
        return bool(sharding.mesh.size > 1 or any(sharding.spec))
    return len(array.sharding.device_set) > 1 or any(sharding.spec)


class JaxAdapter(ArrayAdapter):
    """Arrays are not flattened, so that each keeps its sharding, unless `flat` asks for it."""

    def __init__(self, layout: Layout, flat: bool = False) -> None:
        super().__init__(layout)
        self.flat = flat

    def unpack(self, vector: Array, is_gradient: bool = False) -> Tree:
        return self.layout.tree(self.layout.cut(vector[0]) if self.flat else vector, is_gradient)

    def from_parts(self, parts: list[Array]) -> Array:
        with standard_promotion():
            return (self.layout.join(parts),) if self.flat else tuple(map(jnp.asarray, parts))

    def _pack_side(self, leaves: list[Array]) -> Array:
        if self.flat and (len(leaves) > 1 or leaves[0].ndim):
            return self.from_parts(list(map(jnp.broadcast_to, leaves, self.layout.shapes)))
        return tuple(leaves)
