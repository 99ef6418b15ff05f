"""CuPy for the tests: on a GPU if there is one, else over the stand-in."""

import functools
import importlib.util
import os
import shutil
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import pytest

PROBE = "import cupy; float((cupy.ones(2) * 2).sum())"


def unavailable(reason):
    (pytest.fail if os.environ.get("XCG_REQUIRE_CUPY") else pytest.skip)(reason)


@functools.cache
def has_gpu():
    """Asked in another process, because the stand-in must come before CuPy's import."""
    return subprocess.run([sys.executable, "-c", PROBE], capture_output=True).returncode == 0


def stand_in():
    """The stand-in's device, which counts launches and reads."""
    if importlib.util.find_spec("cupy") is None:
        unavailable('CuPy is not installed: pip install ".[cuda-stand-in]"')
    if has_gpu():
        pytest.skip("this test is of the stand-in's counts, and a GPU is in use")
    if sys.platform != "linux" or not shutil.which("g++"):
        unavailable("there is no GPU, and the stand-in needs Linux and g++")
    from tests.support import cuda_stand_in

    versions = _cupy_versions()
    if versions != {cuda_stand_in.CUPY_VERSION}:
        unavailable(f"there is no GPU, and the stand-in needs CuPy {cuda_stand_in.CUPY_VERSION}")
    return cuda_stand_in.install()


@functools.cache
def cupy():
    if not has_gpu():
        stand_in()
    return importlib.import_module("cupy")


def environment():
    """For a new process in which CuPy is to work."""
    cupy()
    site = Path(__file__).parent / "cuda_stand_in" / "site"
    return {} if has_gpu() else {"PYTHONPATH": str(site)}


@functools.cache
def _cupy_versions():
    return {dist.version for dist in metadata.distributions() if dist.name.startswith("cupy")}
