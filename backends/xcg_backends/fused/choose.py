"""Use Numba where it is installed and pays. Nothing here imports it for a small solve."""

import functools
import os

from xcg_backends.array_api import ArrayBackend
from xcg_backends.edge import HostEdge
from xcg_backends.sweeps import Box, Storage

SWITCH = "XCG_NUMBA"  # 0: never; 1: at any size
FEWEST_UNKNOWNS = 10_000  # below this, loading Numba takes longer than most solves
MOST_PAIRS = 20  # above this, BLAS makes the Gram matrix faster


def fused_backend(edge: HostEdge, box: Box | None, storage: Storage) -> ArrayBackend | None:
    choice = os.environ.get(SWITCH)
    pays = edge.size >= FEWEST_UNKNOWNS and storage.pairs <= MOST_PAIRS
    if choice == "0" or not (pays or choice == "1") or why_unavailable():
        return None
    from xcg_backends.fused.backend import FusedBackend

    return FusedBackend(edge, box)


@functools.cache
def why_unavailable() -> str:
    """Why Numba cannot be used, or nothing."""
    try:
        import numba
    except ImportError as error:  # also if it does not support this NumPy
        return str(error)
    return "NUMBA_DISABLE_JIT is set" if numba.config.DISABLE_JIT else ""
