"""Whole solves that reach the CUDA kernels, against the same solves on NumPy."""

import numpy as np
import pytest

import xcg
from tests.support import cuda
from tests.support.libraries import library, to_numpy
from tests.support.native import needs_core

pytestmark = needs_core
STEPS = 8
TOLERANCES = {"float64": 1e-5, "float32": 1e-2}  # the pairs are in float32 either way


@pytest.fixture(params=["cupy", "torch-cuda"])
def put(request, cupy):
    if request.param == "torch-cuda":
        request.getfixturevalue("cuda_torch")
    return library(request.param).array


def size():
    """Long enough for float32 pairs. On a GPU, each thread also has several entries."""
    return 1_000_003 if cuda.has_gpu() else 20_011


def valley(x, weights, unit):
    u = x / unit - 1
    return (weights * u * u + u * u * u * u).sum(), (2 * weights * u + 4 * u * u * u) / unit


@pytest.mark.parametrize(
    ("dtype", "unit", "options"),
    [
        ("float64", 1e4, {}),
        ("float32", 1e-3, {}),
        ("float64", 1.0, {"bounds": (0.2, 2.5)}),
        ("float32", 1.0, {"bounds": (0.2, 2.5), "method": "hz"}),
        ("float64", 1.0, {"method": xcg.method(memory=12)}),
    ],
)
def test_a_solve(put, dtype, unit, options):
    x0, weights = np.random.default_rng(0).uniform(
        [[0.3 * unit], [1]], [[2 * unit], [30]], (2, size())
    )
    ends = []
    for array in (np.array, put):
        solver = xcg.Solver(array(x0, dtype), gtol=0, **options)
        ends.append(solver.run(valley, (array(weights, dtype), unit), jac=True, maxiter=STEPS))
    sweeps = solver._solve.current.engine.sweeps
    assert sweeps.name == "CUDA kernels"
    assert sweeps.storage.float32_pairs == (dtype == "float64")
    np.testing.assert_allclose(to_numpy(ends[1].x), ends[0].x, atol=unit * TOLERANCES[dtype])


@pytest.mark.parametrize("dtype", TOLERANCES)
def test_the_torch_optimizer(cuda_torch, counter, dtype):
    weights, ends = np.random.default_rng(0).uniform(1, 30, size()).astype(dtype), []
    before = counter and counter.launches.count("measure")
    for device in ("cpu", "cuda"):
        own = [cuda_torch.tensor(part, device=device) for part in np.array_split(weights, 3)]
        parts = [cuda_torch.zeros_like(part).requires_grad_() for part in own]

        def closure(own=own, parts=parts):
            answers = [valley(x.detach(), w, 1.0) for x, w in zip(parts, own, strict=True)]
            for x, (_, gradient) in zip(parts, answers, strict=True):
                x.grad = gradient
            return sum(f for f, _ in answers)

        xcg.torch_optimizer(parts, max_iter=STEPS).step(closure)
        ends.append(np.concatenate([to_numpy(part) for part in parts]))
    np.testing.assert_allclose(ends[1], ends[0], atol=TOLERANCES[dtype])
    assert abs(ends[1] - 1).max() < 0.2
    if counter:
        assert counter.launches.count("measure") > before + STEPS
