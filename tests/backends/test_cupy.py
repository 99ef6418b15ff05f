"""The CUDA kernels, and how often the solver launches them and waits."""

import numpy as np
import pytest

import xcg
from tests.support import cuda
from tests.support.objectives import quadratic


@pytest.fixture
def cupy():
    return cuda.cupy()


def solver_traffic(cupy, n=300, separate=False, **options):
    """The solver's launches and reads for each evaluation, once a solve is under way."""
    device, marks = cuda.stand_in(), []
    weights = cupy.asarray(np.linspace(1, 100, n))
    centres = cupy.asarray(np.linspace(0, 3, n))

    def objective(x):
        before = len(device.launches)
        answer = (weights * (x - centres) ** 4).sum() / 4, weights * (x - centres) ** 3
        del device.launches[before:]
        return answer

    def value(x):
        marks.append((len(device.launches), device.reads))
        return objective(x)[0] if separate else objective(x)

    jac = (lambda x: objective(x)[1]) if separate else True
    xcg.minimize(value, cupy.ones(n), jac=jac, maxiter=6, **options)
    return np.diff(marks[2:], axis=0)


@pytest.mark.parametrize("method", ["smmar", "oki2", "nn", "mscg", "isl", "hz", "prp3"])
def test_at_most_four_launches_and_one_read(cupy, method):
    launches, reads = solver_traffic(cupy, method=method).T
    assert launches.max() <= 4
    assert set(reads) == {1}


@pytest.mark.parametrize("memory", [None, 2])
@pytest.mark.parametrize("bounds", [None, (0.5, 2)])
def test_auto_takes_three_launches_and_one_read(cupy, memory, bounds):
    method = xcg.method(memory=memory)
    launches, reads = solver_traffic(
        cupy, n=300 if memory else 2001, method=method, bounds=bounds
    ).T
    assert set(launches) == {3}
    assert set(reads) == {1}


def test_a_small_default_solve_runs_on_the_host_with_one_read(cupy):
    launches, reads = solver_traffic(cupy).T
    assert launches.max() <= 4
    assert set(reads) == {1}


def test_a_separate_gradient_costs_one_more_launch(cupy):
    launches, reads = solver_traffic(cupy, separate=True, method="hz").max(axis=0)
    assert launches <= 5
    assert reads == 1


def test_a_strided_gradient_of_another_dtype(cupy):
    def objective(x):
        f, g = quadratic(x)
        wide = cupy.zeros(2 * len(x), np.float32)
        wide[::2] = g
        return f, wide[::2]

    np.testing.assert_allclose(
        xcg.minimize(objective, cupy.zeros(5), jac=True, method="hz").x.get(), 1, atol=1e-5
    )


def test_vectors_stay_on_the_device_of_x0(cupy):
    if cupy.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("there is one GPU")
    with cupy.cuda.Device(1):
        x0 = cupy.zeros(4)
    result = xcg.minimize(quadratic, x0, jac=True, method=xcg.method(memory=2))
    assert result.success
    assert (result.x.device.id, result.jac.device.id, cupy.cuda.Device().id) == (1, 1, 0)
    elsewhere = cupy.zeros(4)
    with pytest.raises(ValueError, match="one device"):
        xcg.minimize(lambda x: (0.0, elsewhere), x0, jac=True)


def test_faulty_kernels_warn_and_are_not_used(cupy, monkeypatch):
    from xcg_backends.cupy import kernels, self_check

    faulty = kernels.source_of("kernels.cu").replace("offset = 16", "offset = 8")
    monkeypatch.setattr(kernels, "source_of", lambda name: faulty)
    monkeypatch.setattr(self_check, "_checked", self_check._checked.__wrapped__)
    with pytest.warns(RuntimeWarning, match="failed their check"):
        assert xcg.minimize(quadratic, cupy.zeros(4), jac=True, method="hz").success
    monkeypatch.setenv("XCG_CUPY_KERNELS", "0")
    assert xcg.minimize(quadratic, cupy.zeros(4), jac=True, method="hz").success
