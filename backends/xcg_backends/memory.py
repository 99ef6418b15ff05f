"""How much memory there is, so that a matrix which cannot fit is refused before it is made."""

import contextlib
import ctypes
import os
import sys
from pathlib import Path

import numpy as np

from xcg_backends.arrays.layout import Start, is_traced

NEVER_TOO_LARGE = 10**8  # bytes
CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def host_bytes() -> int:
    """The total memory of the machine, or of its container. Free memory keeps changing."""
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX, which begins with its own length
        ctypes.windll.kernel32.GlobalMemoryStatusEx(status)
        return int(status[1])
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def can_reserve(count: int) -> bool:
    """Whether a cap on the process, such as `ulimit -v`, leaves so many bytes. None is touched."""
    try:
        np.empty(count, np.uint8)
    except MemoryError:
        return False
    return True


def device_bytes(start: Start) -> int | None:
    """Of the device that x0 is on, unless that uses the host's memory."""
    device = start.layout.device
    if start.layout.is_jax:
        jax, array = sys.modules["jax"], start.parts[0]
        device = jax.local_devices()[0] if is_traced(array) else min(array.devices(), key=str)
        return (device.memory_stats() or {}).get("bytes_limit")
    if getattr(device, "type", None) == "cuda":
        return int(sys.modules["torch"].cuda.get_device_properties(device).total_memory)
    return int(device.mem_info[1]) if hasattr(type(device), "mem_info") else None


def refuse_large_matrices(count: int, start: Start) -> None:
    """They may have half of the memory, since a restart or a save makes a copy."""
    size = start.layout.size
    if (needed := 8 * count * size**2) <= NEVER_TOO_LARGE:
        return
    on_device = device_bytes(start)
    if needed > (available := on_device or host_bytes()) / 2:
        excess = f"over half of the {in_gigabytes(available)} that there are"
    elif on_device or can_reserve(needed):
        return
    else:
        excess = "more than this process may have"
    matrices = "the matrix" if count == 1 else f"{count:,} matrices"
    raise ValueError(
        f"{matrices} for {size:,} unknowns would take {in_gigabytes(needed)}, which is {excess}; "
        "use method='auto', or xcg.method('auto', memory=50, bold=True) for a network"
    )


def in_gigabytes(count: float) -> str:
    return f"{count / 1e9:,.1f} GB"
