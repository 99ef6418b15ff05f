"""Reads x0, and chooses the adapter and the sweeps for it.

It imports no array library that the user has not, except CuPy, which launches PyTorch's kernels.
"""

import functools
import importlib
import sys
from typing import TYPE_CHECKING, Any, cast

import array_api_compat
import numpy as np

from xcg_backends import native
from xcg_backends.arrays import Array, Box
from xcg_backends.arrays.host import ANY_DEVICE, CopyingAdapter, HostAdapter, SharedMemoryAdapter
from xcg_backends.arrays.layout import Layout, Start, is_library_array, namespace_of
from xcg_backends.arrays.structure import Structure
from xcg_backends.cupy import are_kernels_wanted
from xcg_backends.native.lanes import Lanes, NativeLanes
from xcg_backends.native.sweeps import NativeSweeps
from xcg_backends.scalars.records import replace
from xcg_backends.sweeps import Storage
from xcg_backends.sweeps.array_api import ArraySweeps
from xcg_backends.sweeps.device_matrix import DeviceMatrixSweeps
from xcg_backends.sweeps.vectors import ROWS, HostSweeps, Operator

if TYPE_CHECKING:
    from xcg_backends.cupy.gpu import GpuAdapter
    from xcg_backends.cupy.lanes import GpuLanes


def holds_jax_arrays(x0: Any) -> bool:
    jax = sys.modules.get("jax")
    if jax is None or isinstance(x0, np.ndarray):
        return False
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(x0))


def read_x0(x0: Any) -> Start:
    """Check x0, and describe it."""
    if type(x0) is np.ndarray:
        layout = _array_layout(x0.shape, x0.dtype)
        is_ready = x0.dtype == layout.part_dtypes[0]
        return Start(layout, [x0] if is_ready else layout.parts_of_leaves([x0], "x0"), True)
    if holds_jax_arrays(x0):
        from xcg_backends.jax.adapter import read_pytree

        return read_pytree(x0)
    structure = Structure(x0)
    leaves = structure.flatten_up_to(x0)
    array = next(filter(is_library_array, leaves), None)
    xp = np if array is None else namespace_of(array)
    device: Any = None if array is None else array_api_compat.device(array)
    is_cupy = array_api_compat.is_cupy_array(array)
    with type(device)(device.id) if is_cupy else ANY_DEVICE:
        layout = Layout(xp, structure, leaves, device)
        return Start(layout, layout.parts_of_leaves(leaves, "x0"))


@functools.lru_cache(maxsize=64)
def _array_layout(shape: tuple[int, ...], dtype: Any) -> Layout:
    """Cached, because reading a layout takes longer than a short solve."""
    like = np.broadcast_to(np.zeros((), float if dtype.kind in "biu" else dtype), shape)
    return Layout(np, Structure(like), [like])


@functools.lru_cache(maxsize=64)
def _ndarray_adapter(layout: Layout) -> HostAdapter:
    return HostAdapter(layout)


def host_adapter(start: Start, needs_matrix: bool = False) -> HostAdapter:
    """`needs_matrix` asks for the solver's vectors in NumPy. JAX's immutable ones always are."""
    layout, xp = start.layout, start.layout.xp
    if xp is np:
        return _ndarray_adapter(layout) if start.is_ndarray else HostAdapter(layout)
    if layout.is_jax:
        device = start.committed_device
        wrap = functools.partial(sys.modules["jax"].device_put, device=device)
        return SharedMemoryAdapter(layout, wrap, device)
    is_torch = array_api_compat.is_torch_namespace(xp)
    if array_api_compat.is_cupy_namespace(xp):
        from xcg_backends.cupy.gpu import CupyGpu, GpuAdapter

        return (CopyingAdapter if needs_matrix else GpuAdapter)(layout, CupyGpu(layout.device))
    if is_torch and not needs_matrix and _cupy_can_reach(layout.device):
        from xcg_backends.cupy.gpu import GpuAdapter, TorchGpu

        return GpuAdapter(layout, TorchGpu(layout.device))
    if is_torch and layout.device.type == "cpu" and native.is_in_use():
        return SharedMemoryAdapter(layout, sys.modules["torch"].from_numpy)
    return CopyingAdapter(layout) if needs_matrix else HostAdapter(layout)


def _cupy_can_reach(device: Any) -> bool:
    """Whether this device of PyTorch's is an NVIDIA GPU, on which CuPy is to launch kernels."""
    is_nvidia = device.type == "cuda" and not sys.modules["torch"].version.hip
    return is_nvidia and cupy_can_share_streams(device.index)


def cupy_can_share_streams(number: int) -> bool:
    """Whether CuPy can launch kernels on another library's stream, which it can from version 14."""
    if not are_kernels_wanted():
        return False
    try:
        cuda = importlib.import_module("cupy").cuda
        return hasattr(cuda.Stream, "from_external") and cuda.runtime.getDeviceCount() > number
    except (ImportError, RuntimeError):
        return False


def host_sweeps(
    adapter: HostAdapter,
    x0: Array,
    box: Box | None,
    storage: Storage,
    order: float,
    operator: Operator | None,
    is_native: bool,
) -> NativeSweeps | ArraySweeps | DeviceMatrixSweeps:
    """The fastest sweeps that can run this solve."""
    if storage.matrices and adapter.xp is not np:
        return DeviceMatrixSweeps(adapter, x0, box, storage, order)
    if is_native:
        if adapter.xp is np:
            return NativeSweeps(adapter, x0, box, storage, order, operator)
        if adapter.gpu is not None:
            from xcg_backends.cupy.self_check import checked_kernels

            if kernels := checked_kernels(cast("GpuAdapter", adapter), storage, box is not None):
                return NativeSweeps(adapter, x0, box, storage, order, operator, kernels)
    return ArraySweeps(adapter, x0, box, storage, order, operator)


def switched_sweeps(
    old: HostSweeps, storage: Storage, order: float, operator: Operator | None, is_native: bool
) -> HostSweeps:
    """Sweeps at the same point, with this storage and operator. They need a restart."""
    if storage._replace(pairs=0, matrices=0) == old.storage._replace(pairs=0, matrices=0):
        new = old.with_storage(storage)
        new.operator = operator
        return new
    # CUDA's kernels are compiled for one kind of metric, and one type of pairs.
    dropped = [*ROWS, "z", "matrices", *["diagonal", "diagonal_weight"] * (not storage.diagonal)]
    v = replace(old.contents(), **dict.fromkeys(dropped))
    new = host_sweeps(old.adapter, v.x, old.box, storage, order, operator, is_native)
    return new.with_contents(v)


def batch_lanes(start: Start, are_small: bool) -> tuple[HostAdapter, Lanes]:
    """The adapter for a whole batch, and the interpreter of its tapes: CUDA's, or the host's."""
    adapter = host_adapter(start, needs_matrix=not are_small)
    if isinstance(adapter, CopyingAdapter) or adapter.xp is np:
        return adapter, NativeLanes() if native.is_in_use() else Lanes()
    if adapter.gpu is not None:
        from xcg_backends.cupy.lanes import GpuLanes
        from xcg_backends.cupy.self_check import checked_batch_kernel

        with (on_gpu := cast("GpuAdapter", adapter)).on_device():
            if kernel := checked_batch_kernel(on_gpu):
                return adapter, GpuLanes(on_gpu, kernel)
    return batch_lanes(start, are_small=False)


def lanes_for_jax(start: Start) -> "GpuLanes | None":
    """The CUDA interpreter, if x0 is on an NVIDIA GPU that CuPy can reach; or else None."""
    number = nvidia_number(start.parts[0])
    if number is None or not cupy_can_share_streams(number):
        return None
    cupy = sys.modules["cupy"]
    with cupy.cuda.Device(number):
        like = cupy.empty(1)
    adapter, lanes = batch_lanes(read_x0(like), are_small=True)
    return None if adapter.xp is np else cast("GpuLanes", lanes)


def nvidia_number(array: Any) -> int | None:
    device, *others = array.devices()
    is_nvidia = not others and device.platform == "gpu" and "cuda" in str(device).lower()
    return int(device.local_hardware_id) if is_nvidia else None
