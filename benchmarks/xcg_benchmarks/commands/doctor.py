"""Say which backends and devices work, and what to install for the rest."""

import argparse
import importlib.util
import os
import subprocess
import warnings
from importlib import resources
from pathlib import Path
from unittest import mock

import numpy as np

import xcg
import xcg_problems
from xcg_backends import native
from xcg_backends.native.sweeps import WIDTH, WIDTH_NAMES
from xcg_benchmarks.errors import FAILED, UsageError, one_line
from xcg_benchmarks.running import platforms
from xcg_benchmarks.running.runner import BrokenWorker, in_own_process
from xcg_benchmarks.running.solvers import sweeps_of

SIZE = 300_000  # more entries than all CUDA blocks have threads
STEPS = 3  # enough to use the stored pairs
AGREEMENT = 1e-6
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
    """The backend's state, and the rest of its line."""
    try:
        on = platforms.platform(backend)
    except UsageError as error:
        return ABSENT, f": {error}"
    problem = xcg_problems.get("ext_himmelblau", SIZE)
    x0 = problem.start() + np.linspace(0, 1, SIZE)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "xcg's CUDA kernels")
            result = xcg.minimize(problem.value_and_grad, on.put(x0), jac=True, maxiter=STEPS)
            sweeps = sweeps_of(xcg.method(), on, on.put(x0), None)
        with mock.patch.dict(os.environ, {native.SWITCHES[0]: "0"}):
            reference = xcg.minimize(problem.value_and_grad, x0, jac=True, maxiter=STEPS)
        gap = abs(on.get(result.x) - reference.x).max()
    except Exception as error:
        return BROKEN, f" on {on.device}: {one_line(error)}"
    finding = (
        f" on {on.device}; sweeps: {sweeps}; {gap:.0e} from the reference path at n = {SIZE:,}"
    )
    return WORKS if result.nit == STEPS and gap <= AGREEMENT else BROKEN, finding


def core_report() -> str:
    if native.is_in_use():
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
    for backend in platforms.DISTINCT:
        try:
            state, finding = in_own_process(backend, check)
        except BrokenWorker:
            state, finding = BROKEN, ": the process died while checking it"
        is_installed = backend in GPU_PACKAGES and importlib.util.find_spec(GPU_PACKAGES[backend])
        if gpu and state == ABSENT and is_installed:
            state, finding = BROKEN, f": it cannot use {gpu}{finding}"
        states[backend] = state
        print(f"{backend:<9}{state}{finding}", flush=True)
    is_idle = bool(gpu) and WORKS not in map(states.get, GPU_PACKAGES)
    if is_idle:
        print(f"No backend can use {gpu}; {platforms.CUDA_HINT}")
    return FAILED if is_idle or BROKEN in states.values() else 0
