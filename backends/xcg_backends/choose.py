"""The backend for an x0. No array library is imported that the user has not imported."""

import sys
from typing import Any

import array_api_compat
import numpy as np

from xcg_backends.array_api import ArrayBackend
from xcg_backends.layout import Layout, namespace_of, type_name
from xcg_backends.numpy import NumpyBackend
from xcg_backends.structure import Structure, is_plain


def holds_jax_arrays(x0: Any) -> bool:
    jax = sys.modules.get("jax")
    if jax is None or isinstance(x0, np.ndarray):
        return False
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(x0))


def host_backend(x0: Any) -> ArrayBackend:
    """The backend that steps through a solve in Python, also for JAX arrays."""
    if holds_jax_arrays(x0):
        from xcg_backends.jax.backend import jax_layout

        return ArrayBackend(jax_layout(x0))
    structure = Structure(x0)
    arrays = [leaf for leaf in structure.flatten_up_to(x0) if not is_plain(leaf)]
    for array in arrays:
        if not array_api_compat.is_array_api_obj(array):
            raise TypeError(
                "x0 must be an array, a list of numbers, or a dict, list or tuple of arrays, "
                f"not {type_name(array)}; convert it with numpy.asarray"
            )
    if not arrays or isinstance(arrays[0], np.ndarray):
        return NumpyBackend(Layout(np, structure, x0))
    if array_api_compat.is_cupy_array(arrays[0]):
        from xcg_backends.cupy.choose import cupy_backend

        return cupy_backend(structure, x0, arrays[0].device)
    device = array_api_compat.device(arrays[0])
    return ArrayBackend(Layout(namespace_of(arrays[0]), structure, x0, device))
