import os
import signal
from importlib import metadata

# Most of the tests' time is XLA's, compiling loops that run for milliseconds. Set XLA_FLAGS to
# anything, even to nothing, to test with the compiler's usual settings.
QUICK_COMPILE = "--xla_backend_optimization_level=0"
if metadata.version("jaxlib").startswith("0.10."):
    QUICK_COMPILE += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
os.environ.setdefault("XLA_FLAGS", QUICK_COMPILE)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest

from tests.support.libraries import library

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", int(os.environ.get("JAX_NUM_CPU_DEVICES", 4)))
signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it
QUICK_AND_COMPILED = ("test_an_idle_bound_does_not_end_the_solve", "test_the_gradient_is_x_itself")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The CUDA stand-in and XLA's compiler are slow, so the quick run uses few of their tests."""
    for item in items:
        library_name = getattr(item, "callspec", None) and item.callspec.params.get("lib")
        is_compiled = library_name in ("cupy", "jit", "device")
        if is_compiled and item.originalname not in QUICK_AND_COMPILED:
            item.add_marker(pytest.mark.slow)


@pytest.fixture(params=["numpy", "strict", "cupy", "jax"])
def lib(request, monkeypatch):
    if request.param == "device":
        monkeypatch.setattr("xcg_backends.jax.adapter.is_on_one_cpu", lambda tree: False)
    if request.param != "torch-cuda":
        yield library(request.param)
        return
    with pytest.importorskip("torch").device("cuda"):  # for the arrays that objectives make
        yield library(request.param)
