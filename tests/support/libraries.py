"""The array libraries that a test can run on."""

import importlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytest

import xcg
from tests.support import cuda, devices

# "jax" is an untraced call on the CPU. "device" is one as on a GPU, where the loop is compiled.
MODULES = {"numpy": "numpy", "strict": "array_api_strict"}
MODULES |= dict.fromkeys(("jax", "jit", "device"), "jax.numpy")


@dataclass(frozen=True)
class Library:
    name: str
    xp: Any

    def array(self, values, dtype=float):
        place = {"device": "cuda"} if self.name == "torch-cuda" else {}
        return self.xp.asarray(np.array(values, dtype=dtype), **place)

    def minimize(self, fun, x0, *args, **options):
        def solve(start):
            return xcg.minimize(fun, start, *args, **options)

        return importlib.import_module("jax").jit(solve)(x0) if self.name == "jit" else solve(x0)


def library(name):
    if name == "cupy":
        cuda.cupy()
        return Library(name, importlib.import_module("array_api_compat.cupy"))
    if name.startswith("torch"):
        pytest.importorskip("torch")
        return Library(name, importlib.import_module("array_api_compat.torch"))
    return Library(name, importlib.import_module(MODULES[name]))


def torch_devices():
    """The tests of PyTorch run on a GPU too, if there is one."""
    return ["cpu", *["cuda"] * devices.has_gpu("PyTorch")]


def jax_device():
    """A GPU; or else a CPU device that is not the default, where the same mistakes show."""
    jax = importlib.import_module("jax")
    return jax.devices("gpu")[0] if devices.has_gpu("JAX") else jax.devices()[-1]


def to_numpy(array):
    if hasattr(array, "cpu"):
        return array.detach().cpu().numpy()
    if hasattr(array, "get"):
        return array.get()
    return np.from_dlpack(array) if "strict" in type(array).__module__ else np.asarray(array)


def on(*names):
    """Run a test with `lib` as each of these libraries."""
    if "torch" in names and (devices.has_gpu("PyTorch") or devices.IS_REHEARSED):
        names = (*names, "torch-cuda")
    return pytest.mark.parametrize("lib", names, indirect=True)
