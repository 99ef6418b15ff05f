"""Use the fused kernels only where they compile and agree with CuPy's own operations."""

import functools
import os
import warnings
from typing import Any

import array_api_compat.cupy as xp
import cupy
import numpy as np

from xcg_backends.array_api import ArrayBackend
from xcg_backends.cupy import kernels
from xcg_backends.cupy.backend import CupyBackend, PlainCupyBackend
from xcg_backends.layout import Layout
from xcg_backends.structure import Structure

SWITCH = "XCG_CUPY_KERNELS"


def cupy_backend(structure: Structure, x0: Any, device: Any) -> ArrayBackend:
    with cupy.cuda.Device(device.id):
        layout = Layout(xp, structure, x0, device)
        dtype = np.result_type(*layout.part_dtypes)
        fused = os.environ.get(SWITCH) != "0" and kernels_work(device.id, dtype.name)
        return (CupyBackend if fused else PlainCupyBackend)(layout)


@functools.cache
def kernels_work(device_id: int, dtype_name: str) -> bool:
    try:
        np.testing.assert_allclose(*_fused_and_expected(dtype_name), rtol=1e-4)
    except (AssertionError, RuntimeError, cupy.cuda.compiler.CompileException) as error:
        warnings.warn(
            f"xcg's CUDA kernels failed their check on device {device_id}, so CuPy's slower "
            f"operations are used. Set {SWITCH}=0 to skip the check. The cause: {error}",
            RuntimeWarning,
            stacklevel=5,
        )
        return False
    return True


def _fused_and_expected(dtype_name: str) -> tuple[Any, Any]:
    n = 2 * kernels.THREADS + 3  # several blocks, the last one short
    g, p, d = host = np.random.default_rng(0).uniform(1, 2, (3, n)).astype(dtype_name)
    on_device = [cupy.asarray(vector) for vector in host]
    backend = CupyBackend(Layout(xp, Structure(on_device[0]), on_device[0], on_device[0].device))
    f, own, gg, gd = backend.measure(on_device[0][0], on_device[0], 1.0, *on_device[1:])
    change = backend.change(own, on_device[1], gg, gg)
    terms = (2.0, on_device[1]), (3.0, on_device[2])
    rows = backend.set_row(backend.zero_rows(1, own), 0, terms, (0.0, 0))
    mixed = backend.mix(np.array([0.5]), rows, (1.0, own), scratch=on_device[2])
    fused = f, gg, gd, *change, backend.max_abs(own), backend.dot(mixed, own)
    y = g - p
    return fused, (g[0], g @ g, g @ d, g @ p, g @ y, y @ y, g.max(), (p + 1.5 * d + g) @ g)
