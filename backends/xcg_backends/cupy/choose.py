"""Use the CUDA kernels only where they compile and agree with the reference sweeps."""

import functools
import os
import warnings

import array_api_compat.cupy as xp
import cupy
import numpy as np

from xcg_backends.cupy import kernels
from xcg_backends.cupy.sweeps import CudaSweeps
from xcg_backends.edge import Array, Box
from xcg_backends.edge.host import HostEdge
from xcg_backends.edge.layout import Layout
from xcg_backends.edge.structure import Structure
from xcg_backends.sweeps import Storage
from xcg_backends.sweeps.array_api import ArraySweeps
from xcg_backends.sweeps.sample_pass import sample_pass
from xcg_backends.sweeps.vectors import DOUBLE_DIAGONAL_UP_TO

SWITCH = "XCG_CUPY_KERNELS"
MOST_PAIRS = 20  # above this, a thread's sums are too many


def cupy_sweeps(
    edge: HostEdge, x0: Array, box: Box | None, storage: Storage, order: float
) -> ArraySweeps:
    def are_trusted(storage: Storage) -> bool:
        wanted = os.environ.get(SWITCH) != "0" and storage.pairs <= MOST_PAIRS
        is_narrow = storage.diagonal and edge.size > DOUBLE_DIAGONAL_UP_TO
        kind = edge.device.id, edge.dtype.name, storage, box is not None, is_narrow
        return wanted and kernels_work(*kind)

    if not are_trusted(storage):
        return ArraySweeps(edge, x0, box, storage, order)
    sweeps = CudaSweeps(edge, x0, box, storage, order)
    sweeps.kernels_work = are_trusted
    return sweeps


@functools.cache
def kernels_work(device_id: int, dtype: str, storage: Storage, bounded: bool, narrow: bool) -> bool:
    """It runs the very kernels that such a solve will."""
    x = np.zeros(kernels.THREADS + 35, dtype)  # two blocks, the last one short
    try:
        on_device = cupy.asarray(x)
        edge = HostEdge(Layout(xp, Structure(x), on_device, on_device.device))
        fused = sample_pass(CudaSweeps, edge, storage, bounded, narrow)
        on_host = HostEdge(Layout(np, Structure(x), x))
        expected = sample_pass(ArraySweeps, on_host, storage, bounded, narrow)
        np.testing.assert_allclose(fused, expected, rtol=1e-3, atol=1e-3)
    except (AssertionError, RuntimeError, cupy.cuda.compiler.CompileException) as error:
        warnings.warn(
            f"xcg's CUDA kernels failed their check on device {device_id}, so CuPy's slower "
            f"operations are used. Set {SWITCH}=0 to skip the check. The cause: {error}",
            RuntimeWarning,
            stacklevel=6,
        )
        return False
    return True
