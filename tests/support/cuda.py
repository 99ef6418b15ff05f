"""CuPy and PyTorch for the tests: on a GPU if there is one, else over the stand-in."""

import contextlib
import functools
import importlib.util
import os
import shutil
import sys
import types
from importlib import metadata
from pathlib import Path
from unittest import mock

import pytest

from tests.support import devices

TORCH_STREAM = 77  # the handle of PyTorch's current stream, on the stand-in


def unavailable(reason):
    (pytest.fail if os.environ.get("XCG_REQUIRE_CUPY") else pytest.skip)(reason)


def has_gpu():
    return devices.has_gpu("CuPy")


def stand_in():
    """The stand-in's device, which counts launches and reads."""
    if importlib.util.find_spec("cupy") is None:
        unavailable('CuPy is not installed: pip install ".[cuda-stand-in]"')
    if has_gpu():
        pytest.skip("only the stand-in counts; to use it, set CUDA_VISIBLE_DEVICES to nothing")
    if devices.has_any_gpu():  # the stand-in would be handed pointers to the GPU's memory
        unavailable(f"CuPy cannot use the GPU: {devices.found()['CuPy'].text}")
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


@contextlib.contextmanager
def torch_on_cuda():
    """Within it, `device="cuda"` works. It gives the stand-in's counts of PyTorch's operations."""
    torch = pytest.importorskip("torch")
    if devices.has_any_gpu():
        if not devices.has_gpu("PyTorch"):
            pytest.skip("this PyTorch cannot use the GPU")
        yield None
        return
    from tests.support.strict_tensors import OnCuda

    cupy()
    stream = types.SimpleNamespace(cuda_stream=TORCH_STREAM)
    card = types.SimpleNamespace(total_memory=2**33)
    fakes = {"current_stream": lambda _=None: stream, "get_device_properties": lambda _: card}
    with mock.patch.multiple(torch.cuda, **fakes), OnCuda() as mode:
        yield mode.counts


def environment():
    """For a new process in which CuPy is to work."""
    cupy()
    site = Path(__file__).parent / "cuda_stand_in" / "site"
    paths = filter(None, (str(site), os.environ.get("PYTHONPATH")))
    return {} if has_gpu() else {"PYTHONPATH": os.pathsep.join(paths)}


@functools.cache
def _cupy_versions():
    return {dist.version for dist in metadata.distributions() if dist.name.startswith("cupy")}
