"""Which GPU each library has. It is asked once, in other processes, and workers inherit the answer.

XCG_REQUIRE_GPU=1 makes a missing GPU a failure. XCG_REHEARSE_GPU=1 runs on stand-ins those
tests of PyTorch and JAX that otherwise need a GPU.
"""

import functools
import json
import os
import subprocess
import sys
from typing import NamedTuple

from xcg_benchmarks.running.platforms import gpu_name

IS_REQUIRED, IS_REHEARSED = (
    os.environ.get(name, "0") not in ("", "0") for name in ("XCG_REQUIRE_GPU", "XCG_REHEARSE_GPU")
)
BACKENDS = {"CuPy": "cupy", "PyTorch": "torch", "JAX": "jax-gpu"}
ANSWER, PROBE_SECONDS = "XCG_TEST_DEVICES", 90
PROBE = """
import sys, numpy
from xcg_benchmarks.running.platforms import platform
on = platform(sys.argv[1])
assert on.get(2 * on.put(numpy.ones(2))).sum() == 4
print(on.device) if on.kind == "gpu" else sys.exit(f"it runs on {on.device}")
"""


class Found(NamedTuple):
    is_gpu: bool
    text: str  # the GPU's name, or why there is none


def _answer(probe):
    try:
        name, errors = probe.communicate(timeout=PROBE_SECONDS)
    except subprocess.TimeoutExpired:
        probe.kill()
        name, errors = "", "the probe hung"
    lines = (name if probe.returncode == 0 else errors).strip().splitlines() or ["the probe died"]
    return Found(probe.returncode == 0, lines[-1].rpartition("UsageError: ")[2])


def probed():
    if not (IS_REQUIRED or gpu_name()):
        return dict.fromkeys(BACKENDS, Found(False, "the system shows no NVIDIA GPU"))
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    probes = [
        subprocess.Popen([sys.executable, "-c", PROBE, b], **pipes) for b in BACKENDS.values()
    ]
    return dict(zip(BACKENDS, map(_answer, probes), strict=True))


@functools.cache
def found():
    if ANSWER not in os.environ:
        os.environ[ANSWER] = json.dumps(probed())
    return {library: Found(*each) for library, each in json.loads(os.environ[ANSWER]).items()}


def has_gpu(library):
    return found()[library].is_gpu


def has_any_gpu():
    return any(map(has_gpu, BACKENDS))


def header():
    instead = dict.fromkeys(BACKENDS, "only the CPU")
    instead["CuPy"] = "no tests" if has_any_gpu() else "only a stand-in on the CPU, if installed"
    return [
        f"{library}: {text}" if is_gpu else f"{library}: NO GPU, so {instead[library]} ({text})"
        for library, (is_gpu, text) in found().items()
    ]
