"""A JAX solve compiled for an A100, with no device. These are counts, not timings.

XLA runs a `while` or a `conditional` on a GPU by copying its predicate to the host and waiting.
"""

import json
import os
import subprocess
import sys

import pytest


@pytest.fixture(scope="module")
def counts():
    plugin = os.environ.get("XCG_GPU_COMPILER")
    if not plugin:
        pytest.skip("needs JAX's CUDA plugin: make gpu-counts")
    settings = {"XLA_FLAGS": "", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1", "PYTHONPATH": plugin}
    environment = os.environ | settings
    command = [sys.executable, "-m", "tests.support.gpu_compiler"]
    return json.loads(subprocess.check_output(command, env=environment | {"JAX_PLATFORMS": "cpu"}))


@pytest.mark.parametrize(
    ("solve", "kernels"),
    [
        ("mscg", 40),
        ("mscg, bounds", 40),
        ("auto", 60),
        ("auto, bounds", 60),
        ("auto, n = 4000", 60),
        ("auto, preconditioned", 60),
    ],
)
def test_waits_and_kernels_in_the_loop(counts, solve, kernels):
    assert counts[solve]["waits"] <= 2
    assert 3 <= counts[solve]["kernels"] <= kernels


@pytest.mark.parametrize("solve", ["auto, n = 4000", "auto, n = 100"])
def test_no_float32_product_may_run_in_tf32(counts, solve):
    assert counts[solve]["loose products"] == 0
