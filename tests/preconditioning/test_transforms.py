import numpy as np
import pytest
import scipy.fft

from tests.support.libraries import on, to_numpy
from xcg.algorithm.preconditioning import splines, transforms
from xcg.algorithm.preconditioning.spectrum import Grid
from xcg.algorithm.preconditioning.transforms import KINDS, half_waves, transform

SCIPY = {
    "free": lambda v, axis: scipy.fft.dct(v, 2, axis=axis, norm="ortho"),
    "fixed": lambda v, axis: scipy.fft.dst(v, 2, axis=axis, norm="ortho"),
    "free-fixed": lambda v, axis: scipy.fft.dct(v, 4, axis=axis, norm="ortho"),
    "fixed-free": lambda v, axis: scipy.fft.dst(v, 4, axis=axis, norm="ortho"),
    "periodic": lambda v, axis: ((1 + 1j) * scipy.fft.fft(v, axis=axis, norm="ortho")).real,
}


def assert_like_scipy(shape, kind, dtype, array=np.array):
    v = (1e7 * np.random.default_rng(0).standard_normal(shape)).astype(dtype)
    edges = tuple(kind if n > 3 else None for n in shape)
    expected = v
    for axis in np.flatnonzero(edges):
        expected = SCIPY[kind](expected, axis)
    tolerance = 1e9 * np.finfo(dtype).eps
    found = to_numpy(transform(array(v), edges))
    assert found.dtype == dtype
    np.testing.assert_allclose(found, expected, atol=tolerance, rtol=0)
    back = to_numpy(transform(array(expected), edges, inverse=True))
    np.testing.assert_allclose(back, v, atol=tolerance, rtol=0)


@on("numpy", "strict", "torch")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_each_transform_is_scipys(lib, kind, dtype):
    for shape in ((16, 2, 13), (27, 18), (509,), (2, 83, 83)):
        assert_like_scipy(shape, kind, dtype, lambda v: lib.array(v, dtype))


@pytest.mark.parametrize("kind", KINDS)
def test_scipy_is_not_needed(kind, monkeypatch):
    monkeypatch.setattr(transforms, "_scipy_fft", lambda: None)
    assert_like_scipy((16, 2, 27), kind, np.float32)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n", [12, 15])
def test_each_diagonalizes_the_second_difference_with_its_edges(kind, n):
    second = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    if kind == "periodic":
        second[0, -1] = second[-1, 0] = -1
    else:
        for end in (0, -1):
            second[end, end] += 1 if kind.split("-")[end] == "fixed" else -1
    eigenvalues = 4 * np.sin(np.pi * half_waves(kind, n, np.arange(n)) / (2 * n)) ** 2
    np.testing.assert_allclose(transform(second, (kind, kind)), np.diag(eigenvalues), atol=1e-12)


@on("numpy", "strict")
@pytest.mark.parametrize("kind", ["free", "fixed", "periodic"])
@pytest.mark.parametrize("chunk", [16, splines.CHUNK])
def test_spreading_interpolates_and_gathering_is_its_adjoint(lib, kind, chunk, monkeypatch):
    monkeypatch.setattr(splines, "CHUNK", chunk)
    grid, random = Grid((101, 2), (kind, None)), np.random.default_rng(0)
    for knots in (grid.octaves(), grid.cells()):
        values, v = random.standard_normal(grid.shape_at(knots)), random.standard_normal(grid.shape)
        found = to_numpy(splines.spread(lib.array(values), knots))
        places = knots[0].place(np.arange(101.0))
        expected = np.interp(places, np.arange(knots[0].number), values[:, 1])
        np.testing.assert_allclose(found[:, 1], expected, atol=1e-12)
        sums = splines.gathered(lib.array(v), knots)
        assert (sums * values).sum() == pytest.approx((found * v).sum())
