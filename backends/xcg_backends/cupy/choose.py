"""Use the CUDA kernels only where they compile and agree with the reference sweeps."""

import functools
import os
import warnings

import array_api_compat.cupy as xp
import cupy
import numpy as np

from xcg_backends.cupy import kernels
from xcg_backends.cupy.backend import CupyBackend
from xcg_backends.edge.host import HostEdge
from xcg_backends.edge.layout import Layout
from xcg_backends.edge.structure import Structure
from xcg_backends.sweeps import Box, Storage
from xcg_backends.sweeps.array_api import ArrayBackend
from xcg_backends.sweeps.numpy import NumpyBackend
from xcg_backends.sweeps.sample_pass import sample_pass

SWITCH = "XCG_CUPY_KERNELS"
MOST_PAIRS = 20  # above this, a thread's sums are too many


def cupy_backend(edge: HostEdge, box: Box | None, storage: Storage) -> ArrayBackend:
    wanted = os.environ.get(SWITCH) != "0" and storage.pairs <= MOST_PAIRS
    fused = wanted and kernels_work(edge.device.id, edge.dtype.name, storage, box is not None)
    return (CupyBackend if fused else ArrayBackend)(edge, box)


@functools.cache
def kernels_work(device_id: int, dtype: str, storage: Storage, bounded: bool) -> bool:
    x = np.zeros(kernels.THREADS + 35, dtype)  # two blocks, the last one short
    try:
        on_device = cupy.asarray(x)
        edge = HostEdge(Layout(xp, Structure(x), on_device, on_device.device))
        fused = sample_pass(CupyBackend, edge, storage, bounded)
        expected = sample_pass(
            NumpyBackend, HostEdge(Layout(np, Structure(x), x)), storage, bounded
        )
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
