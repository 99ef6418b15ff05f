"""The array libraries that a test can run on."""

import importlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytest

import xcg
from tests.support import cuda

# "jax" is an untraced call on the CPU. "device" is one as on a GPU, where the loop is compiled.
MODULES = {"numpy": "numpy", "strict": "array_api_strict"}
MODULES |= dict.fromkeys(("jax", "jit", "device"), "jax.numpy")


@dataclass(frozen=True)
class Library:
    name: str
    xp: Any

    def array(self, values, dtype=float):
        return self.xp.asarray(np.array(values, dtype=dtype))

    def minimize(self, fun, x0, *args, **options):
        def solve(start):
            return xcg.minimize(fun, start, *args, **options)

        return importlib.import_module("jax").jit(solve)(x0) if self.name == "jit" else solve(x0)


def library(name):
    if name == "cupy":
        cuda.cupy()
        return Library(name, importlib.import_module("array_api_compat.cupy"))
    if name == "torch":
        pytest.importorskip("torch")
        return Library(name, importlib.import_module("array_api_compat.torch"))
    return Library(name, importlib.import_module(MODULES[name]))


def to_numpy(array):
    if hasattr(array, "get"):
        return array.get()
    return np.from_dlpack(array) if "strict" in type(array).__module__ else np.asarray(array)


def on(*names):
    """Run a test with `lib` as each of these libraries."""
    return pytest.mark.parametrize("lib", names, indirect=True)
