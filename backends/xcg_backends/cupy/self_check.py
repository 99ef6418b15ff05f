"""Use a CUDA kernel only where it compiles and agrees with the reference."""

import functools
import os
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import array_api_compat.cupy as xp
import cupy
import numpy as np

from xcg_backends.cupy.edge import GpuEdge
from xcg_backends.cupy.gpu import CupyGpu
from xcg_backends.cupy.kernels import FEW_ROWS, Variant
from xcg_backends.edge.host import HostEdge
from xcg_backends.edge.layout import Layout
from xcg_backends.edge.structure import Structure
from xcg_backends.native.sweeps import DirectSweeps
from xcg_backends.sweeps import Storage
from xcg_backends.sweeps.array_api import ArraySweeps
from xcg_backends.sweeps.sample_pass import sample_pass
from xcg_backends.sweeps.vectors import DOUBLE_DIAGONAL_UP_TO

T = TypeVar("T")
SWITCH = "XCG_CUPY_KERNELS"
SAMPLE_SIZE, SAMPLE_ROWS = 291, 5  # two blocks and two tiles, the last of each short


def are_wanted() -> bool:
    return os.environ.get(SWITCH) != "0"


def unless_faulty(check: Callable[[], T]) -> T | None:
    """What the check returns, or None and a warning. A lack of memory is not the kernels' fault."""
    try:
        return check()
    except (AssertionError, RuntimeError, OSError, cupy.cuda.compiler.CompileException) as error:
        warnings.warn(
            f"xcg's CUDA kernels failed their check on device {cupy.cuda.Device().id}, so slower "
            f"operations are used. Set {SWITCH}=0 to skip the check. The cause: {error}",
            RuntimeWarning,
            stacklevel=2,
        )
        return None


def checked_kernels(edge: HostEdge, storage: Storage, bounded: bool) -> dict[str, Any] | None:
    """For a solve on the current device."""
    bits = edge.xp.finfo(edge.dtype).bits
    diagonal_bits = 32 if edge.size > DOUBLE_DIAGONAL_UP_TO else bits
    many_rows = storage.pairs > FEW_ROWS
    variant = Variant(bits, diagonal_bits if storage.diagonal else None, many_rows, bounded)
    return _checked(edge.gpu.number, variant) if are_wanted() else None


@functools.cache
def _checked(device: int, variant: Variant) -> dict[str, Any] | None:
    is_narrow = variant.diagonal_bits not in (None, variant.bits)
    x = np.zeros(SAMPLE_SIZE + DOUBLE_DIAGONAL_UP_TO * is_narrow, f"float{variant.bits}")
    storage = Storage(SAMPLE_ROWS, variant.diagonal_bits is not None)

    def check() -> dict[str, Any]:
        kernels, on_gpu = variant.compiled(), cupy.asarray(x)
        edge = GpuEdge(Layout(xp, Structure(x), on_gpu, on_gpu.device), CupyGpu(on_gpu.device))
        with edge.on_device():
            sweeps = functools.partial(DirectSweeps, kernels=kernels)
            found = sample_pass(sweeps, edge, storage, variant.bounded)
        on_host = HostEdge(Layout(np, Structure(x), x))
        expected = sample_pass(ArraySweeps, on_host, storage, variant.bounded)
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-4 * x.size**0.5)
        return kernels

    return unless_faulty(check)
