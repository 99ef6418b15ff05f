"""Every backend's two sweeps against the reference, and the reference against plain formulas."""

import numpy as np
import pytest

from tests.support.libraries import library, on
from tests.support.native import WIDTHS, needs_core
from xcg_backends.arrays import Box
from xcg_backends.arrays.host import HostAdapter
from xcg_backends.choose import host_adapter, read_x0
from xcg_backends.native import sweeps as native_sweeps
from xcg_backends.native.sweeps import DirectSweeps
from xcg_backends.scalars import ONE, TRUE
from xcg_backends.scalars.records import replace
from xcg_backends.sweeps import Storage, Trial, blocks
from xcg_backends.sweeps.array_api import ArraySweeps
from xcg_backends.sweeps.matrices import DenseStep, Matrices
from xcg_backends.sweeps.measures import measured
from xcg_backends.sweeps.sample_pass import sample_pass

RULE, PAIRS, MATRICES = Storage(), Storage(2, diagonal=True), Storage(diagonal=True, matrices=2)
NARROW = Storage(3, diagonal=True, float32_pairs=True)
OPERATORS = [Storage(pairs, float32_pairs=pairs > 1, operator=True) for pairs in (0, 1, 5)]


def adapter_for(n, dtype=np.float64, lib="numpy"):
    start = read_x0(library(lib).array(np.zeros(n), dtype))
    return host_adapter(start) if lib == "cupy" else HostAdapter(start.layout)


def every_dense_operation(work, restarts):
    old = work.matrices(restarts, work.diagonal * 0.5)
    s, y = (work.d - old.s * 0.2) * 0.01, (work.y / work.diagonal + old.y) * 0.01
    (sy,) = work.dots((old.symmetric.times(s), y * work.diagonal))
    symmetric, projector = old.symmetric.plus((s, y), (y, s), (s, s), multiple=0.7), old.projector
    direction = symmetric.times(work.g)
    if projector is not None:
        a, b = projector.transposed_times(s, y)
        projector = projector.plus((s, a))
        direction = direction - projector.times(b)
    direction = work.keep(Matrices(symmetric, projector, s, y), direction)
    slope, dd, theta = work.dots((direction, work.g), (direction, direction), (s, y))
    return DenseStep(slope, dd, theta, sy)


def assert_agrees(kind, n, dtype, storage, bounded, lib="numpy", **options):
    options["formula"] = every_dense_operation
    with np.errstate(all="ignore"):
        expected = sample_pass(ArraySweeps, adapter_for(n, dtype), storage, bounded, **options)
        found = sample_pass(kind, adapter_for(n, dtype, lib), storage, bounded, **options)
    is_coarse = storage.float32_pairs or dtype is np.float32 or n >= 10_000  # D is in float32
    tolerance = 1e-4 if is_coarse else 1e-11
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance * n**0.5)


def test_the_reference_measures_what_the_names_say():
    x, p, d, g, diagonal, *rows = np.random.default_rng(0).uniform(-1, 1, (9, 50))
    sweeps = ArraySweeps(adapter_for(50), x, Box(np.array(-0.5), np.array(0.5)), PAIRS, np.inf)
    vectors = sweeps.vectors
    x, diagonal, s, y_rows = vectors.x, abs(diagonal), np.array(rows[:2]), np.array(rows[2:])
    vectors.gradient, vectors.d, vectors.diagonal = p, d, diagonal
    vectors.s_rows, vectors.y_rows = list(s), list(y_rows)
    sweeps.receive(7.0, g)
    m = measured(sweeps.measure(Trial(ONE / 4, ONE * 2, TRUE)))

    moved = np.clip(x + d / 4, -0.5, 0.5)
    was_free, free = ((abs(at) < 0.5) | (at * slope > 0) for at, slope in ((x, p), (moved, g)))
    q, old, y, e = 2 * g * free, 2 * p * was_free, 2 * (g - p) * was_free, 4 * (moved - x)
    found = m.f, m.gg, m.gy, m.yy, m.gd, m.pd, m.dy, m.dd, m.slope, m.first_slope, m.largest_g
    expected = 7, q @ q, q @ y, y @ y, q @ e, old @ e, y @ e, e @ e, q @ (d * (abs(moved) < 0.5))
    np.testing.assert_allclose(found, [*expected, old @ d, abs(q).max() / 2])
    np.testing.assert_allclose(
        m.largest_projected_g, abs(np.clip(moved - g, -0.5, 0.5) - moved).max()
    )
    np.testing.assert_allclose(
        [m.diagonal.yy, m.diagonal.dd], [y @ (diagonal * y), e @ (e / diagonal)]
    )
    np.testing.assert_allclose([m.pairs.sg, m.pairs.sy, m.pairs.yd], [s @ q, s @ y, y_rows @ e])
    basis = np.array([*y_rows, y, q])
    np.testing.assert_allclose(m.pairs.gram, basis * diagonal @ basis.T)


@on("numpy", "strict", "torch")
@pytest.mark.parametrize(
    "storage", [RULE, PAIRS, Storage(4), Storage(1, True), NARROW, MATRICES, *OPERATORS[1:]]
)
@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_reference_in_blocks(monkeypatch, lib, storage, bounded, dtype):
    if storage.matrices and lib.name != "numpy":
        pytest.skip("the vectors of a dense formula are always NumPy's")

    def in_blocks(*arguments):
        monkeypatch.setattr(blocks, "NUMPY_BLOCK", 64)
        monkeypatch.setattr(blocks, "DEVICE_BLOCK", 64)
        return ArraySweeps(*arguments)

    assert_agrees(in_blocks, 150, dtype, storage, bounded, lib.name)


@needs_core
@pytest.mark.parametrize("width", WIDTHS)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize(
    "storage",
    [
        RULE,
        PAIRS,
        Storage(1),
        Storage(3, True),
        Storage(9),
        NARROW,
        MATRICES,
        Storage(0, True, 1),
        *OPERATORS,
    ],
)
def test_native_at_awkward_lengths(monkeypatch, width, dtype, bounded, storage):
    monkeypatch.setattr(native_sweeps, "WIDTH", width)
    for n in (1, 3, 8, 15, 17, 513) + (4097, 30_011) * (not storage.matrices):
        assert_agrees(DirectSweeps, n, dtype, storage, bounded)


@needs_core
@pytest.mark.parametrize("width", WIDTHS)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("storage", [PAIRS, OPERATORS[1]])
def test_native_with_an_entry_that_is_not_finite(monkeypatch, width, dtype, bounded, bad, storage):
    monkeypatch.setattr(native_sweeps, "WIDTH", width)
    for n, place in ((5, 0), (21, 19), (9001, 4100)):

        def spoil(gradient, place=place):
            gradient[place] = bad
            return gradient

        assert_agrees(DirectSweeps, n, dtype, storage, bounded, spoil=spoil)


@pytest.mark.parametrize(
    ("n", "dtype", "storage", "bounded"),
    [
        (1, np.float64, RULE, False),
        (257, np.float32, RULE, True),
        (33, np.float64, PAIRS, True),
        (10_500, np.float64, Storage(5, True, float32_pairs=True), False),
        (600, np.float32, Storage(11, True), True),
        (300, np.float64, OPERATORS[2], True),
        (257, np.float32, OPERATORS[0], False),
    ],
)
@needs_core
@pytest.mark.parametrize("reverse", [False, True])
def test_cuda(monkeypatch, counter, n, dtype, storage, bounded, reverse):
    from xcg_backends.cupy.self_check import checked_kernels

    def on_gpu(adapter, *arguments):
        with adapter.on_device():
            return DirectSweeps(adapter, *arguments, checked_kernels(adapter, storage, bounded))

    if counter:
        monkeypatch.setattr(counter, "reverse", reverse)
    assert_agrees(on_gpu, n, dtype, storage, bounded, "cupy")


@pytest.mark.parametrize("kind", [ArraySweeps, pytest.param(DirectSweeps, marks=needs_core)])
def test_changes_do_not_cancel_in_float32(kind):
    p = np.random.default_rng(0).uniform(1, 2, 700).astype(np.float32)
    g, sweeps = p * np.float32(1 + 1e-5), kind(adapter_for(700, np.float32), p, None, RULE, np.inf)
    sweeps = sweeps.with_contents(replace(sweeps.contents(), gradient=p))
    sweeps.receive(0.0, g)
    m = measured(sweeps.measure(Trial(ONE, ONE, TRUE)))
    y = g.astype(float) - p
    np.testing.assert_allclose([m.gy, m.yy], [g @ y, y @ y], rtol=1e-5)
