"""How much memory there is, so that a matrix which cannot fit is refused before it is made."""

import contextlib
import ctypes
import os
import sys
from pathlib import Path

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


def device_bytes(start: Start) -> int:
    """Of the device that x0 is on."""
    device = start.layout.device
    if start.layout.is_jax:
        jax, array = sys.modules["jax"], start.parts[0]
        device = jax.local_devices()[0] if is_traced(array) else min(array.devices(), key=str)
        return int((device.memory_stats() or {}).get("bytes_limit") or host_bytes())
    if getattr(device, "type", None) == "cuda":
        return int(sys.modules["torch"].cuda.get_device_properties(device).total_memory)
    return int(device.mem_info[1]) if hasattr(type(device), "mem_info") else host_bytes()


def refuse_large_matrices(count: int, start: Start) -> None:
    """Raises if they need over half of the memory, since a restart or a save makes a copy."""
    size = start.layout.size
    needed = 8 * count * size**2
    if needed > NEVER_TOO_LARGE and needed > (available := device_bytes(start)) / 2:
        matrices = "the matrix" if count == 1 else f"{count:,} matrices"
        raise ValueError(
            f"{matrices} for {size:,} unknowns would take {in_gigabytes(needed)}, which is "
            f"over half of the {in_gigabytes(available)} that there are; use method='auto', or "
            "xcg.method('auto', memory=50, bold=True) for a network"
        )


def in_gigabytes(count: float) -> str:
    return f"{count / 1e9:,.1f} GB"
