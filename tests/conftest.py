import os

# Before JAX starts. Most of the tests' time is XLA's, optimising loops that run for milliseconds.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest

from tests.support.libraries import library

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)


@pytest.fixture(params=["numpy", "strict", "cupy", "jax"])
def lib(request):
    return library(request.param)
