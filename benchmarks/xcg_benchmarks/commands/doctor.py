"""Say which backends and devices work, and what to install for the rest."""

import argparse
import contextlib
import datetime
import importlib.util
import sys
from importlib import resources
from pathlib import Path

from xcg_backends import native
from xcg_backends.native.sweeps import WIDTH, WIDTH_NAMES
from xcg_benchmarks.commands.saving import check_writable
from xcg_benchmarks.errors import FAILED, UsageError, one_line
from xcg_benchmarks.running import platforms
from xcg_benchmarks.running.platforms import gpu_name
from xcg_benchmarks.running.runner import BrokenWorker, in_own_process
from xcg_benchmarks.workstation import quick
from xcg_benchmarks.workstation.plan import Plan
from xcg_benchmarks.workstation.session import Session
from xcg_benchmarks.workstation.summary import faults, summary

GPU_PACKAGES = {"jax-gpu": "jax", "cupy": "cupy"}
WORKS, ABSENT, BROKEN = "works", "not available", "BROKEN"
REINSTALL = "run pip install --force-reinstall --no-deps --no-cache-dir . in the xcg folder"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--full", action="store_true", help="check and time everything, in eight minutes at most")
    add("--out", type=Path, metavar="FILE", help="the JSON of --full (default: doctor.json)")
    add("--overwrite", action="store_true", help="replace that file if it exists")


def check(backend: str) -> tuple[str, str]:
    """The backend's state, and the rest of its line. Each further device has a line of its own."""
    state, findings = WORKS, []
    try:
        for on in platforms.each_device(backend):
            if backend == "torch" and on.kind == "cpu" and gpu_name():
                return ABSENT, ": this build of PyTorch runs only on the CPU"
            try:
                findings.append(f" on {on.device}; {quick.checked(backend, on)}")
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
    if not options.full and (options.out or options.overwrite):
        raise UsageError("only the full check writes a file; add --full")
    path = options.out or Path("doctor.json")
    if options.full:
        check_writable(path)
        if path.exists() and not options.overwrite:
            raise UsageError(f"{path} exists; choose another --out, or pass --overwrite")
    print(platforms.versions())
    print(f"{'core':<9}{core_report()}", flush=True)
    return _full(path, gpu_name()) if options.full else _quick(gpu_name())


def _expected(gpu: str) -> set[str]:
    """The backends that must be able to use the GPU, since they are installed."""
    names = ["cupy"] if sys.platform == "win32" else GPU_PACKAGES
    return {name for name in names if gpu and importlib.util.find_spec(GPU_PACKAGES[name])}


def _is_wrongly_idle(gpu: str, is_used: bool) -> bool:
    if not gpu or is_used:
        return False
    print(f"No backend can use {gpu}; {platforms.CUDA_HINT}")
    return sys.platform != "win32" or bool(importlib.util.find_spec("cupy"))


def _full(path: Path, gpu: str) -> int:
    machine = {
        "date": datetime.datetime.now().astimezone().isoformat(timespec="minutes"),
        "cpu": platforms.cpu_name(),
        "gpus": platforms.gpu_facts(),
        "versions": platforms.versions(),
        "core": core_report(),
    }
    with contextlib.closing(Session(path, machine)) as session:
        Plan(session, _expected(gpu)).run()
        session.write(is_finished=True)
    found = faults(session.items)
    print(summary(session.items))
    is_idle = _is_wrongly_idle(gpu, any(item.get("kind") == "gpu" for item in session.items))
    print(f"{len(found)} of {len(session.items)} items were wrong or failed. All are in {path}")
    return FAILED if found or is_idle else 0


def _quick(gpu: str) -> int:
    states, expected = {}, _expected(gpu)
    for backend in platforms.DISTINCT:
        try:
            state, finding = in_own_process(backend, check)
        except BrokenWorker:
            state, finding = BROKEN, ": the process died while checking it"
        if state == ABSENT and backend in expected:
            state, finding = BROKEN, f": it cannot use {gpu}{finding}"
        states[backend] = state
        print(f"{backend:<9}{state}{finding}", flush=True)
    is_idle = _is_wrongly_idle(gpu, WORKS in map(states.get, [*GPU_PACKAGES, "torch"]))
    return FAILED if is_idle or BROKEN in states.values() else 0
