"""ssbroyden with its matrix on a device."""

import copy

import numpy as np
import pytest

import xcg
from tests.support import gpu_pass
from tests.support.libraries import library, to_numpy
from xcg_backends.sweeps.device_matrix import DeviceMatrix

SIZE = 2010
SMALL = 60  # where `on_device` lets so few unknowns stay there


@pytest.fixture
def on_device(monkeypatch):
    monkeypatch.setattr("xcg.algorithm.directions.auto.MATRIX_UP_TO", SMALL - 1)


@pytest.fixture(params=["strict", pytest.param("cupy", marks=pytest.mark.gpu),
                        pytest.param("torch-cuda", marks=pytest.mark.gpu)])  # fmt: skip
def put(request, on_device):
    if request.param == "torch-cuda":
        request.getfixturevalue("cuda_torch")
    return library(request.param).array


def objective(put, unit=1.0, height=1.0):
    """The same arithmetic on every library."""

    def fun(x):
        f, g = gpu_pass.quartic((own := to_numpy(x)) / unit)
        return put(height * f, own.dtype), put(height / unit * g, own.dtype)

    return fun


@pytest.mark.parametrize(
    ("dtype", "unit", "height"),
    [
        ("float64", 1.0, 1.0),
        ("float32", 1.0, 1.0),
        ("float64", 1e6, 1e-160),
        ("float32", 1e-4, 1e16),
    ],
)
@pytest.mark.parametrize("is_bounded", [False, True])
def test_it_takes_the_steps_of_a_matrix_on_the_host(
    put, dtype, unit, height, is_bounded, monkeypatch
):
    monkeypatch.setenv("XCG_NATIVE", "0")
    options = {"jac": True, "method": "ssbroyden", "gtol": 0, "maxiter": 10}
    options["bounds"] = (0.5 * unit, 2 * unit) if is_bounded else None
    expected, found = (
        xcg.minimize(objective(array, unit, height), array(np.full(SMALL, unit), dtype), **options)
        for array in (np.array, put)
    )
    assert (found.nit, to_numpy(found.x).dtype) == (10, dtype)
    tolerance = unit * (1e-8 if dtype == "float64" else 1e-3)
    np.testing.assert_allclose(to_numpy(found.x), expected.x, rtol=0, atol=tolerance)


def test_a_copy_or_an_interruption_changes_no_bit(put, monkeypatch):
    fun = objective(put)
    plain, stopped = (xcg.Solver(put(np.ones(SMALL)), method="ssbroyden", gtol=0) for _ in "ab")
    assert "matrix on the device" in plain._solve.current.engine.sweeps.name
    stopped.run(fun, jac=True, maxiter=3)
    twin, times = copy.deepcopy(stopped), DeviceMatrix.times

    def interrupted(matrix, vector):
        if matrix._update is not None:  # the step is nearly done
            raise KeyboardInterrupt
        return times(matrix, vector)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(DeviceMatrix, "times", interrupted)
        stopped.run(fun, jac=True)
    expected = to_numpy(plain.run(fun, jac=True, maxiter=7).x)
    for solver in (twin, stopped):
        np.testing.assert_array_equal(to_numpy(solver.run(fun, jac=True, maxiter=4).x), expected)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_an_evaluation_takes_few_launches_and_one_read(cupy, stand_in, dtype):
    found = gpu_pass.traffic(cupy.ones(SIZE, dtype), method="ssbroyden", maxfev=8)
    assert max(found.launches[1:]) <= 8  # the stand-in does not count cuBLAS's one product
    assert set(found.reads[1:]) == {1}


def test_only_a_change_of_the_active_bounds_takes_a_second_read(cupy, stand_in, on_device):
    options = {"method": "ssbroyden", "bounds": (0.5, 2), "gtol": 0, "maxfev": 50}
    found = gpu_pass.traffic(cupy.ones(SMALL), **options)
    assert set(found.reads) == {1, 2} and set(found.reads[-10:]) == {1}
    assert max(found.launches[1:]) <= 8
