"""The CUDA kernels, and how often the solver launches them and waits."""

import numpy as np
import pytest

import xcg
from tests.support import cuda
from tests.support.objectives import quadratic
from xcg_backends.choose import host_backend


@pytest.fixture
def cupy():
    return cuda.cupy()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n", [1, 33, 256, 257, 1500])
@pytest.mark.parametrize("reverse", [False, True])
def test_the_reduction(cupy, monkeypatch, dtype, n, reverse):
    from xcg_backends.cupy import kernels

    if not cuda.has_gpu():
        monkeypatch.setattr(cuda.stand_in(), "reverse", reverse)
    monkeypatch.setattr(kernels, "MOST_BLOCKS", 3)  # so that threads take several entries
    vectors = np.random.default_rng(n).uniform(1, 2, (3, n)).astype(dtype)
    gradient, previous, direction = map(cupy.asarray, vectors)
    backend = host_backend(previous)
    f, own, gg, gd = backend.measure(gradient[0], gradient, -2.0, previous, direction)
    measured = f, gg, gd, *backend.change(own, previous, gg, gg), backend.max_abs(own)
    g, p, d = vectors.astype(float) * [[-2], [1], [1]]
    expected = -g[0] / 2, g @ g, g @ d, g @ p, g @ (g - p), (g - p) @ (g - p), -g.min()
    np.testing.assert_allclose(measured, expected, rtol=1e-13)
    np.testing.assert_array_equal(own.get(), g)

    gradient[n // 2] = np.nan
    assert np.isnan(backend.max_abs(backend.measure(0.0, gradient, 1.0, previous, direction)[1]))


def solver_traffic(cupy, separate=False, **options):
    """The solver's launches and reads for each evaluation, once a solve is under way."""
    device, marks = cuda.stand_in(), []
    weights = cupy.asarray(np.linspace(1, 100, 300))

    def objective(x):
        before = len(device.launches)
        answer = (weights * x**4).sum() / 4, weights * x**3
        del device.launches[before:]
        return answer

    def value(x):
        marks.append((len(device.launches), device.reads))
        return objective(x)[0] if separate else objective(x)

    jac = (lambda x: objective(x)[1]) if separate else True
    xcg.minimize(value, cupy.ones(300), jac=jac, maxiter=12, **options)
    return np.diff(marks[2:], axis=0)


@pytest.mark.parametrize("method", ["smmar", "oki2", "nn", "mscg", "isl", "hz", "prp3"])
def test_at_most_four_launches_and_one_read(cupy, method):
    launches, reads = solver_traffic(cupy, method=method).T
    assert launches.max() <= 4
    assert set(reads) == {1}


@pytest.mark.parametrize("memory", [2, 10])
def test_auto_needs_a_fixed_few_whatever_its_memory(cupy, memory):
    assert solver_traffic(cupy, method=xcg.method(memory=memory)).max(axis=0).tolist() == [9, 4]


def test_a_separate_gradient_costs_one_more_launch(cupy):
    assert solver_traffic(cupy, separate=True, method="hz").max(axis=0).tolist() == [5, 1]


def test_a_strided_gradient_of_another_dtype(cupy):
    def objective(x):
        f, g = quadratic(x)
        wide = cupy.zeros(2 * len(x), np.float32)
        wide[::2] = g
        return f, wide[::2]

    np.testing.assert_allclose(
        xcg.minimize(objective, cupy.zeros(5), jac=True).x.get(), 1, atol=1e-5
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
    from xcg_backends.cupy import choose, kernels

    monkeypatch.setattr(kernels, "SOURCE", kernels.SOURCE.replace("offset = 16", "offset = 8"))
    monkeypatch.setattr(kernels, "raw_kernel", kernels.raw_kernel.__wrapped__)
    monkeypatch.setattr(choose, "kernels_work", choose.kernels_work.__wrapped__)
    with pytest.warns(RuntimeWarning, match="failed their check"):
        assert xcg.minimize(quadratic, cupy.zeros(4), jac=True).success
    monkeypatch.setenv("XCG_CUPY_KERNELS", "0")
    assert xcg.minimize(quadratic, cupy.zeros(4), jac=True, method="hz").success


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_every_kernel_compiles_with_nvrtc(cupy, dtype):
    from xcg_backends.cupy import kernels

    sources = [(kernels.source_for(dtype), ())]
    vector = cupy.ones(3, dtype)
    for count in (1, 2, 3):  # CuPy writes these kernels' source when they are called
        kernels.sum_kernel(count)(*[vector.dtype.type(2), vector] * count, cupy.empty_like(vector))
    if not cuda.has_gpu():
        wanted = f"typedef {'float' if dtype == 'float32' else 'double'} T"
        sources += [s for s in cuda.stand_in().sources if "xcg_sum" in s[0] and wanted in s[0]]
        assert len(sources) >= 4
    for source, options in sources:
        for architecture in ("75", "90"):
            program = cupy.cuda.nvrtc.createProgram(source, "xcg.cu", (), ())
            flags = [*options, f"-arch=sm_{architecture}", "--std=c++17", "-ftz=true"]
            cupy.cuda.nvrtc.compileProgram(program, flags)
            assert cupy.cuda.nvrtc.getCUBIN(program).startswith(b"\x7fELF")
