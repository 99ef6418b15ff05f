"""Say which backends and devices work, and what to install for the rest."""

import argparse
import importlib.util
import subprocess
import sys
from importlib import resources
from pathlib import Path

from xcg_backends import native
from xcg_backends.native.sweeps import WIDTH, WIDTH_NAMES
from xcg_benchmarks.errors import FAILED, UsageError, one_line
from xcg_benchmarks.running import acceptance, platforms
from xcg_benchmarks.running.runner import BrokenWorker, in_own_process

GPU_PACKAGES = {"jax-gpu": "jax", "cupy": "cupy"}
WORKS, ABSENT, BROKEN = "works", "not available", "BROKEN"
REINSTALL = "run pip install --force-reinstall --no-deps --no-cache-dir . in the xcg folder"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    pass


def gpu_name() -> str:
    """What the system says of an NVIDIA GPU, whether or not any library can use it."""
    try:
        listed = subprocess.run(["nvidia-smi", "-L"], capture_output=True, text=True, timeout=30)
        if names := [line for line in listed.stdout.splitlines() if line.startswith("GPU")]:
            return names[0].partition(" (UUID")[0]
    except (OSError, subprocess.TimeoutExpired):
        pass
    return "an NVIDIA GPU" if any(Path("/dev").glob("nvidia[0-9]*")) else ""


def check(backend: str) -> tuple[str, str]:
    """The backend's state, and the rest of its line. Each further device has a line of its own."""
    state, findings = WORKS, []
    try:
        for on in platforms.each_device(backend):
            if backend == "torch" and on.kind == "cpu" and gpu_name():
                return ABSENT, ": this build of PyTorch runs only on the CPU"
            try:
                findings.append(f" on {on.device}; {acceptance.checked(on)}")
            except Exception as error:
                state = BROKEN
                findings.append(f" on {on.device}, it fails: {one_line(error)}")
    except UsageError as error:
        return ABSENT, f": {error}"
    return state, f"\n{'':<9}and".join(findings)


def core_report() -> str:
    if not native.LOAD_ERROR and native.is_in_use():
        return f"{WORKS}, with {WIDTH_NAMES[WIDTH]} vectors"
    if not native.LOAD_ERROR:
        return (
            f"is switched off by {' or '.join(native.SWITCHES)}, so solves take the reference path"
        )
    if importlib.util.find_spec("xcg_backends.native.core"):
        return f"{ABSENT}: it was built, but does not load ({native.LOAD_ERROR}); {REINSTALL}"
    note = resources.files(native).joinpath("not_built.txt")
    cause = note.read_text() if note.is_file() else "its build failed (pip install -v shows why)"
    return (
        f"{ABSENT}: {cause} when xcg was installed, so solves take the "
        "slower reference path. For the fast path, install a compiler and Python's headers (g++ "
        "and python3-dev, Xcode's command line tools, or Visual Studio's build tools); "
        f"then {REINSTALL}"
    )


def run(options: argparse.Namespace) -> int:
    print(platforms.versions())
    print(f"{'core':<9}{core_report()}")
    gpu, states = gpu_name(), {}
    expected = {"cupy"} if sys.platform == "win32" else set(GPU_PACKAGES)  # to work, if installed
    for backend in platforms.DISTINCT:
        try:
            state, finding = in_own_process(backend, check)
        except BrokenWorker:
            state, finding = BROKEN, ": the process died while checking it"
        is_installed = backend in expected and importlib.util.find_spec(GPU_PACKAGES[backend])
        if gpu and state == ABSENT and is_installed:
            state, finding = BROKEN, f": it cannot use {gpu}{finding}"
        states[backend] = state
        print(f"{backend:<9}{state}{finding}", flush=True)
    is_idle = bool(gpu) and WORKS not in map(states.get, [*GPU_PACKAGES, "torch"])
    if is_idle:
        print(f"No backend can use {gpu}; {platforms.CUDA_HINT}")
    is_excused = sys.platform == "win32" and not importlib.util.find_spec("cupy")
    return FAILED if (is_idle and not is_excused) or BROKEN in states.values() else 0
