"""The backend for an x0. No array library is imported that the user has not imported."""

import sys
from typing import Any

import array_api_compat
import numpy as np

from xcg_backends.edge.host import CopyingEdge, HostEdge
from xcg_backends.edge.layout import Layout, is_library_array, namespace_of
from xcg_backends.edge.structure import Structure
from xcg_backends.sweeps import Box, Storage
from xcg_backends.sweeps.array_api import ArrayBackend
from xcg_backends.sweeps.numpy import NumpyBackend


def holds_jax_arrays(x0: Any) -> bool:
    jax = sys.modules.get("jax")
    if jax is None or isinstance(x0, np.ndarray):
        return False
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(x0))


def host_layout(x0: Any) -> Layout:
    if holds_jax_arrays(x0):
        from xcg_backends.jax.edge import jax_layout

        return jax_layout(x0)
    structure = Structure(x0)
    array = next(filter(is_library_array, structure.flatten_up_to(x0)), None)
    if array is None:
        return Layout(np, structure, x0)
    device = array_api_compat.device(array)
    if array_api_compat.is_cupy_array(array):
        with type(device)(device.id):
            return Layout(namespace_of(array), structure, x0, device)
    return Layout(namespace_of(array), structure, x0, device)


def host_edge(layout: Layout, needs_matrix: bool = False) -> HostEdge:
    """A whole matrix lives on the host, and JAX's arrays cannot be changed in place."""
    copies = needs_matrix or array_api_compat.is_jax_namespace(layout.xp)
    return CopyingEdge(layout) if copies and layout.xp is not np else HostEdge(layout)


def host_backend(
    edge: HostEdge, box: Box | None, storage: Storage, preconditioned: bool, needs_matrix: bool
) -> ArrayBackend:
    """The fastest sweeps that cover this solve. Only the reference ones take a preconditioner."""
    fusable = not (preconditioned or needs_matrix)
    if edge.xp is np:
        return NumpyBackend(edge, box)
    if fusable and array_api_compat.is_cupy_namespace(edge.xp):
        from xcg_backends.cupy.choose import cupy_backend

        return cupy_backend(edge, box, storage)
    return ArrayBackend(edge, box)
