"""An array library on a device, as `--backend` names it."""

import functools
import platform as system
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

import xcg
from xcg_benchmarks.errors import UsageError, one_line, require
from xcg_benchmarks.running import peaks
from xcg_benchmarks.running.executors import cpu_count

# "jax" and "torch" are on a GPU if the library finds one.
NAMES = ("numpy", "jax", "jax-cpu", "jax-gpu", "cupy", "torch")
DISTINCT = ("numpy", "jax-cpu", "jax-gpu", "cupy", "torch")
CUDA_HINT = (
    'with an NVIDIA GPU, pip install ".[cuda13]" from the xcg folder, '
    'or ".[cuda12]" for a driver before 580 or a GPU before Turing'
)
MAX_SIDE_BY_SIDE = 7  # a process on a GPU takes about half a gigabyte of its memory
PACKAGES = (
    "numpy",
    "scipy",
    "jax",
    "torch",
    "cupy-cuda12x",
    "cupy-cuda13x",
    "optax",
    "jaxopt",
    "optimistix",
)


@dataclass(frozen=True)
class Platform:
    device: str
    kind: str  # "cpu", "gpu", or "emulated" for a CUDA layer with no GPU behind it
    put: Callable[[Any], Any] = np.array
    get: Callable[[Any], Any] = np.asarray
    wait: Callable[[Any], object] = lambda arrays: None  # until the device has finished
    compiles: bool = False
    has_autodiff: bool = False
    copy: Callable[[Any], Any] = lambda array: array.copy()
    peak: Callable[[peaks.Action], int] = peaks.traced_peak
    side_stream: Callable[[], AbstractContextManager[Any]] | None = None


@functools.cache
def platform(name: str) -> Platform:
    """Raises, with what to install, if the backend does not work here."""
    if name == "numpy":
        return Platform(cpu_name(), "cpu")
    if name == "torch":
        return _torch()
    return _cupy() if name == "cupy" else _jax(name.partition("-")[2] or None)


def _jax(kind: str | None) -> Platform:
    jax = require("jax")
    jax.config.update("jax_enable_x64", True)
    try:
        device = jax.devices(kind)[0]
    except RuntimeError as error:
        if kind == "gpu" and sys.platform == "win32":
            raise UsageError("JAX has no GPU build for Windows; use CuPy, or WSL") from error
        raise UsageError(f"JAX finds no {kind or 'device'}; {CUDA_HINT}") from error
    return _jax_on(device)


def _jax_on(device: Any) -> Platform:
    jax, on_cpu = require("jax"), device.platform == "cpu"
    return Platform(
        cpu_name() if on_cpu else device.device_kind,
        device.platform,
        put=lambda array: jax.device_put(array, device),
        wait=jax.block_until_ready,
        compiles=True,
        has_autodiff=True,
    )


def _cupy() -> Platform:
    try:
        import cupy
    except ImportError as error:
        raise UsageError(f"CuPy is not installed; {CUDA_HINT}") from error
    runtime = cupy.cuda.runtime
    try:
        float((cupy.ones(2) * 2).sum())  # counting devices would miss a missing compiler
    except Exception as error:
        raise UsageError(
            f"CuPy has no working GPU ({one_line(error)}); check the NVIDIA driver, "
            "or use --backend numpy or jax"
        ) from error
    if runtime.driverGetVersion() == 0:
        device, kind = "a CPU stand-in for CUDA", "emulated"
    else:
        device, kind = runtime.getDeviceProperties(runtime.getDevice())["name"].decode(), "gpu"
    return Platform(
        device,
        kind,
        put=cupy.asarray,
        get=cupy.asnumpy,
        wait=lambda _: runtime.deviceSynchronize(),
        peak=peaks.cupy_peak,
        side_stream=lambda: cupy.cuda.Stream(non_blocking=True),
    )


def _torch() -> Platform:
    torch = require("torch")
    on_cpu = Platform(
        cpu_name(),
        "cpu",
        put=torch.tensor,
        get=lambda array: np.asarray(array.cpu() if torch.is_tensor(array) else array),
        has_autodiff=True,
        copy=torch.clone,
    )
    if not torch.cuda.is_available():
        return on_cpu
    return replace(
        on_cpu,
        device=torch.cuda.get_device_name(),
        kind="gpu",
        put=functools.partial(torch.tensor, device=f"cuda:{torch.cuda.current_device()}"),
        wait=lambda _: torch.cuda.synchronize(),
        peak=peaks.torch_peak,
        side_stream=lambda: torch.cuda.stream(torch.cuda.Stream()),
    )


def each_device(name: str) -> Iterator[Platform]:
    """The backend on each of its devices in turn."""
    if platform(name).kind == "cpu":
        yield platform(name)
    elif name == "torch":
        cuda = require("torch").cuda
        for k in range(cuda.device_count()):
            with cuda.device(k):
                yield _torch()
    elif name == "cupy":
        cuda = require("cupy").cuda
        for k in range(cuda.runtime.getDeviceCount()):
            with cuda.Device(k):
                yield _cupy()
    else:
        yield from map(_jax_on, require("jax").local_devices(backend="gpu"))


def problem_with(name: str) -> str:
    """Why the backend does not work, or nothing."""
    try:
        platform(name)
    except UsageError as error:
        return str(error)
    return ""


def _nvidia_smi(*arguments: str) -> list[str]:
    try:
        run = subprocess.run(["nvidia-smi", *arguments], capture_output=True, text=True, timeout=30)
    except (OSError, subprocess.TimeoutExpired):
        return []
    return run.stdout.splitlines()


def gpu_name() -> str:
    """What the system says of an NVIDIA GPU, whether or not any library can use it."""
    if names := [line for line in _nvidia_smi("-L") if line.startswith("GPU")]:
        return names[0].partition(" (UUID")[0]
    return "an NVIDIA GPU" if any(Path("/dev").glob("nvidia[0-9]*")) else ""


def gpu_facts() -> list[str]:
    """A line for each card, with its name, memory, driver and compute capability."""
    facts = "name,memory.total,driver_version,compute_cap"
    return _nvidia_smi(f"--query-gpu={facts}", "--format=csv,noheader")


def side_by_side() -> int:
    """How many programs to compile at once. XLA's compiler has threads of its own."""
    return max(min(cpu_count() // 2, MAX_SIDE_BY_SIDE), 1)


@functools.cache
def cpu_name() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    models = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return f"{models[0]}, {len(models)} threads" if models else system.processor() or "CPU"


@functools.cache
def versions() -> str:
    found = [f"python {system.python_version()}", f"xcg {xcg.__version__}"]
    for package in (*PACKAGES, "pycgdescent"):
        try:
            found.append(f"{package} {metadata.version(package)}")
        except metadata.PackageNotFoundError:
            continue
    return " / ".join(found)
