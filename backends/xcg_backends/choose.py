"""The edge and the sweeps for an x0. No array library is imported that the user has not, but for
CuPy, which launches the kernels for PyTorch too.
"""

import functools
import importlib
import os
import sys
from collections.abc import Callable
from typing import Any

import array_api_compat
import numpy as np

from xcg_backends import native
from xcg_backends.cupy import KERNEL_SWITCH
from xcg_backends.edge import Array, Box
from xcg_backends.edge.host import CopyingEdge, HostEdge, SharingEdge
from xcg_backends.edge.layout import Layout, is_library_array, namespace_of
from xcg_backends.edge.structure import Structure
from xcg_backends.native.lanes import Lanes, NativeLanes
from xcg_backends.native.sweeps import NativeSweeps
from xcg_backends.sweeps import Storage
from xcg_backends.sweeps.array_api import ArraySweeps


def holds_jax_arrays(x0: Any) -> bool:
    jax = sys.modules.get("jax")
    if jax is None or isinstance(x0, np.ndarray):
        return False
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(x0))


def layout_of(x0: Any) -> Layout:
    if type(x0) is np.ndarray:
        return _array_layout(x0.shape, x0.dtype)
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


@functools.lru_cache(maxsize=64)
def _array_layout(shape: tuple[int, ...], dtype: Any) -> Layout:
    """Kept, because reading a layout takes longer than many a solve."""
    like = np.broadcast_to(np.zeros((), float if dtype.kind in "biu" else dtype), shape)
    return Layout(np, Structure(like), like)


@functools.lru_cache(maxsize=64)
def _array_edge(layout: Layout) -> HostEdge:
    return HostEdge(layout)


def host_edge(layout: Layout, x0: Any, needs_matrix: bool = False) -> HostEdge:
    """The matrices and the native sweeps need NumPy's arrays, and JAX's cannot be changed."""
    xp = layout.xp
    if xp is np:
        return _array_edge(layout) if type(x0) is np.ndarray else HostEdge(layout)
    if layout.is_jax:
        from xcg_backends.jax.edge import committed_device

        device = committed_device(x0)
        lend = functools.partial(sys.modules["jax"].device_put, device=device)
        return SharingEdge(layout, lend, device)
    is_torch = array_api_compat.is_torch_namespace(xp)
    if array_api_compat.is_cupy_namespace(xp):
        from xcg_backends.cupy.edge import GpuEdge
        from xcg_backends.cupy.gpu import CupyGpu

        return (CopyingEdge if needs_matrix else GpuEdge)(layout, CupyGpu(layout.device))
    if is_torch and not needs_matrix and _cupy_can_reach(layout.device):
        from xcg_backends.cupy.edge import GpuEdge
        from xcg_backends.cupy.gpu import TorchGpu

        return GpuEdge(layout, TorchGpu(layout.device))
    if is_torch and layout.device.type == "cpu" and native.is_in_use():
        return SharingEdge(layout, sys.modules["torch"].from_numpy)
    return CopyingEdge(layout) if needs_matrix else HostEdge(layout)


def _cupy_can_reach(device: Any) -> bool:
    """Whether this device of PyTorch's is an NVIDIA GPU, on which CuPy is to launch kernels."""
    is_nvidia = device.type == "cuda" and not sys.modules["torch"].version.hip
    return is_nvidia and cupy_can_lend(device.index)


def cupy_can_lend(number: int) -> bool:
    """For another library's arrays. Before version 14, CuPy cannot take that library's stream."""
    if os.environ.get(KERNEL_SWITCH) == "0":
        return False
    try:
        cuda = importlib.import_module("cupy").cuda
        return hasattr(cuda.Stream, "from_external") and cuda.runtime.getDeviceCount() > number
    except (ImportError, RuntimeError):
        return False


def host_sweeps(
    edge: HostEdge,
    x0: Array,
    box: Box | None,
    storage: Storage,
    order: float,
    preconditioner: Callable[[Array], Array] | None,
    is_native: bool,
) -> NativeSweeps | ArraySweeps:
    """The fastest that cover this solve. Only the reference ones take a preconditioner."""
    if is_native and preconditioner is None:
        if edge.xp is np:
            return NativeSweeps(edge, x0, box, storage, order)
        if edge.gpu is not None and not storage.matrices:
            from xcg_backends.cupy.self_check import checked_kernels

            if kernels := checked_kernels(edge, storage, box is not None):
                return NativeSweeps(edge, x0, box, storage, order, kernels)
    return ArraySweeps(edge, x0, box, storage, order, preconditioner)


def batch_lanes(layout: Layout, x0: Any, are_small: bool) -> tuple[HostEdge, Lanes]:
    """The edge for a whole batch, and what replays its tapes. Without a kernel, the host does."""
    edge = host_edge(layout, x0, needs_matrix=not are_small)
    if isinstance(edge, CopyingEdge) or edge.xp is np:
        return edge, NativeLanes() if native.is_in_use() else Lanes()
    if edge.gpu is not None:
        from xcg_backends.cupy.lanes import GpuLanes
        from xcg_backends.cupy.self_check import checked_batch_kernel

        with edge.on_device():
            if kernel := checked_batch_kernel(edge):
                return edge, GpuLanes(edge, kernel)
    return batch_lanes(layout, x0, are_small=False)


def lanes_for_jax(x0: Any) -> Any:
    """CUDA's, if x0 is on an NVIDIA GPU that CuPy can reach; or else None."""
    number = nvidia_number(x0)
    if number is None or not cupy_can_lend(number):
        return None
    cupy = sys.modules["cupy"]
    with cupy.cuda.Device(number):
        like = cupy.empty(1)
    edge, lanes = batch_lanes(layout_of(like), like, are_small=True)
    return None if edge.xp is np else lanes


def nvidia_number(array: Any) -> int | None:
    device, *others = array.devices()
    is_nvidia = not others and device.platform == "gpu" and "cuda" in str(device).lower()
    return int(device.local_hardware_id) if is_nvidia else None
