"""Every backend's two sweeps against the reference, and the reference against plain formulas."""

import numpy as np
import pytest

from tests.support import cuda
from tests.support.libraries import library, on
from xcg_backends.choose import host_edge, host_layout
from xcg_backends.scalars import ONE, TRUE
from xcg_backends.sweeps import Box, Storage, Trial
from xcg_backends.sweeps.array_api import ArrayBackend
from xcg_backends.sweeps.numpy import NumpyBackend
from xcg_backends.sweeps.sample_pass import sample_pass

RULE, PAIRS = Storage(), Storage(2, diagonal=True)


def edge_for(n, dtype=np.float64, lib="numpy"):
    return host_edge(host_layout(library(lib).array(np.zeros(n), dtype)))


def assert_agrees(kind, n, dtype, storage, bounded, lib="numpy"):
    expected = sample_pass(ArrayBackend, edge_for(n, dtype), storage, bounded)
    found = sample_pass(kind, edge_for(n, dtype, lib), storage, bounded)
    tolerance = 1e-4 if dtype is np.float32 or n >= 10_000 else 1e-11  # there D is in float32
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance * n**0.5)


def test_the_reference_measures_what_the_names_say():
    x, p, d, g, diagonal, *rows = np.random.default_rng(0).uniform(-1, 1, (9, 50))
    backend = ArrayBackend(edge_for(50), Box(np.array(-0.5), np.array(0.5)))
    vectors, _ = backend.restart(backend.start(x, PAIRS, False), None, ONE, ONE)
    x, diagonal, s, y_rows = vectors.x, abs(diagonal), np.array(rows[:2]), np.array(rows[2:])
    vectors.gradient, vectors.d, vectors.diagonal = p, d, diagonal
    vectors.s_rows, vectors.y_rows, vectors.oldest = s[::-1], y_rows[::-1], 1
    m = backend.measure(vectors, 7.0, g, None, Trial(ONE / 4, ONE * 2, TRUE))

    moved = np.clip(x + d / 4, -0.5, 0.5)
    was_free, free = ((abs(at) < 0.5) | (at * slope > 0) for at, slope in ((x, p), (moved, g)))
    q, old, y, e = 2 * g * free, 2 * p * was_free, 2 * (g - p) * was_free, 4 * (moved - x)
    found = m.f, m.gg, m.gy, m.yy, m.gd, m.pd, m.dy, m.dd, m.slope, m.first_slope, m.largest
    expected = 7, q @ q, q @ y, y @ y, q @ e, old @ e, y @ e, e @ e, q @ (d * (abs(moved) < 0.5))
    np.testing.assert_allclose(found, [*expected, old @ d, abs(q).max() / 2])
    np.testing.assert_allclose(m.residual, abs(np.clip(moved - g, -0.5, 0.5) - moved).max())
    np.testing.assert_allclose(
        [m.diagonal.yy, m.diagonal.dd], [y @ (diagonal * y), e @ (e / diagonal)]
    )
    np.testing.assert_allclose([m.pairs.sg, m.pairs.sy, m.pairs.yd], [s @ q, s @ y, y_rows @ e])
    basis = np.array([*y_rows, y, q])
    np.testing.assert_allclose(m.pairs.gram, basis * diagonal @ basis.T)


@pytest.mark.parametrize("kind", [ArrayBackend, NumpyBackend])
@pytest.mark.parametrize("storage", [RULE, PAIRS, Storage(4), Storage(1, True)])
@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize(("n", "dtype"), [(40, np.float64), (150, np.float64), (150, np.float32)])
def test_numpy_in_blocks(kind, storage, bounded, n, dtype):
    assert_agrees(type("Blocked", (kind,), {"block_size": 64}), n, dtype, storage, bounded)


@on("strict", "torch")
def test_other_libraries_in_blocks(lib):
    kind = type("Blocked", (ArrayBackend,), {"block_size": 64})
    assert_agrees(kind, 150, np.float64, PAIRS, True, lib.name)


@pytest.mark.parametrize(
    ("n", "dtype", "storage", "bounded"),
    [
        (1, np.float64, RULE, False),
        (257, np.float32, RULE, True),
        (33, np.float64, PAIRS, True),
        (1500, np.float64, PAIRS, False),
    ],
)
@pytest.mark.parametrize("reverse", [False, True])
def test_cuda(monkeypatch, n, dtype, storage, bounded, reverse):
    cuda.cupy()
    from xcg_backends.cupy import kernels
    from xcg_backends.cupy.backend import CupyBackend

    if not cuda.has_gpu():
        monkeypatch.setattr(cuda.stand_in(), "reverse", reverse)
    monkeypatch.setattr(kernels, "MOST_BLOCKS", 3)  # so that threads take several entries
    assert_agrees(CupyBackend, n, dtype, storage, bounded, "cupy")


def test_changes_do_not_cancel_in_float32():
    p = np.random.default_rng(0).uniform(1, 2, 700).astype(np.float32)
    g, backend = p * np.float32(1 + 1e-5), NumpyBackend(edge_for(700, np.float32))
    vectors = backend.start(p, RULE, False)
    vectors.gradient = p
    m = backend.measure(vectors, 0.0, g, None, Trial(ONE, ONE, TRUE))
    y = g.astype(float) - p
    np.testing.assert_allclose([m.gy, m.yy], [g @ y, y @ y], rtol=1e-5)
