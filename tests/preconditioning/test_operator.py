import json
import pickle

import jax
import numpy as np
import pytest

import xcg
from tests.preconditioning.test_transforms import SCIPY
from tests.support.libraries import on, to_numpy
from xcg.algorithm.preconditioning.learned import LearnedPreconditioner, from_described, part_names
from xcg.algorithm.preconditioning.spectrum import Grid, Spectrum
from xcg.algorithm.preconditioning.transforms import half_waves
from xcg_backends.choose import read_x0

MIXED = Grid((12, 2, 13), ("fixed-free", None, "periodic"))


def spectrum_on(grid, level=0.0, spread=1.0):
    random = np.random.default_rng(grid.shape)
    logs = (random.standard_normal(grid.shape_at(k)) for k in (grid.octaves(), grid.cells()))
    return Spectrum(grid, level + spread * next(logs), next(logs) / 2)


def operator_on(grid, *more):
    return LearnedPreconditioner((spectrum_on(grid, *more),), ("",))


def dense(spectrum):
    """M from its definition, with Kronecker products."""
    t = by_octave = by_cell = np.ones((1, 1))

    def hats(places, count):
        return np.transpose([np.interp(places, np.arange(count), row) for row in np.eye(count)])

    for axis, (n, kind) in enumerate(zip(*spectrum.grid, strict=True)):
        own = [np.eye(n)] * 3
        if kind:
            octaves, cells = spectrum.log_spectrum.shape[axis], spectrum.log_scale.shape[axis]
            rank = np.log1p(half_waves(kind, n, np.arange(n)) / 2) / np.log1p(n / 2)
            places = rank * (octaves - 1), np.linspace(0, cells - 1, n)
            own = SCIPY[kind](np.eye(n), 0), hats(places[0], octaves), hats(places[1], cells)
        t, by_octave, by_cell = map(np.kron, (t, by_octave, by_cell), own)
    t = t * np.exp(by_cell @ spectrum.log_scale.ravel())
    return t.T * np.exp(by_octave @ spectrum.log_spectrum.ravel()) @ t


def assert_close(found, expected, tolerance=1e-5):
    found = to_numpy(found)
    assert found.shape == expected.shape
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * abs(expected).max())


@pytest.mark.parametrize("spread", [1.0, 6.0])
def test_it_is_its_definition_and_symmetric_and_positive_definite(spread):
    operator = operator_on(MIXED, 0.0, spread)
    matrix = np.array([operator(row) for row in np.eye(12 * 2 * 13)])
    assert_close(matrix, dense(operator.spectra[0]))
    assert_close(matrix, matrix.T, 1e-13)
    assert np.linalg.eigvalsh(matrix).min() > 0


@on("numpy", "strict", "torch")
@pytest.mark.parametrize(("dtype", "unit"), [(np.float64, 1e120), (np.float32, 1e-15)])
def test_it_acts_alike_on_every_library_and_in_any_units(lib, dtype, unit):
    operator = operator_on(MIXED, 2 * np.log(unit))
    g = (np.random.default_rng(0).standard_normal(MIXED.shape) / unit).astype(dtype)
    expected, given = dense(operator.spectra[0]) @ g.ravel(), lib.array(g, dtype)
    for found in (operator(given), operator.times(lib.xp.reshape(given, (-1,)))):
        assert type(found) is type(given) and found.dtype == given.dtype
        assert_close(lib.xp.reshape(found, (-1,)), expected, 3e-5)
    assert (to_numpy(given) == g).all()
    assert not to_numpy(operator.times(lib.array(0 * g.ravel(), dtype))).any()


def test_a_wide_spectrum_is_not_rounded_to_float32():
    grid = Grid.of((64,))
    logs = np.linspace(30, 0, grid.shape_at(grid.octaves())[0])
    operator = LearnedPreconditioner((Spectrum(grid, logs, np.zeros(17)),), ("",))
    rough = SCIPY["free"](np.eye(64), 0)[-1]
    assert_close(operator.times(rough), dense(operator.spectra[0]) @ rough, 0.05)


@pytest.mark.slow
def test_trees_complex_arrays_and_jit():
    random = np.random.default_rng(0)
    g = {"z": random.random((12, 13)) + 1j * random.random((12, 13)), "a": random.random(3)}
    grids = (
        Grid((12, 13), ("fixed", "free")),
        Grid((12, 13), ("free-fixed", "fixed")),
        Grid.of((3,)),
    )
    spectra = tuple(map(spectrum_on, grids))
    operator = LearnedPreconditioner(spectra, part_names(read_x0(g).layout))
    real, imaginary, a = (
        dense(s) @ v.ravel()
        for s, v in zip(spectra, (g["z"].real, g["z"].imag, g["a"]), strict=True)
    )
    for found in (operator(g), jax.jit(operator)(g), operator(dict(reversed(g.items())))):
        assert_close(found["z"], (real + 1j * imaginary).reshape(12, 13))
        assert_close(found["a"], a)
    assert repr(operator) == (
        "LearnedPreconditioner(['z'].real: 12 fixed by 13 free, "
        "['z'].imag: 12 free-fixed by 13 fixed, ['a']: 3 fields)"
    )
    with pytest.raises(ValueError, match="like the one that it was learned on"):
        operator({"z": g["z"], "a": np.ones(4)})


@pytest.mark.slow
def test_tables_from_a_trace_are_not_kept():
    operator = operator_on(Grid((12,), ("fixed",)))
    g = jax.numpy.arange(12.0)
    for found in (jax.jit(lambda: operator(g))(), operator(g), jax.jit(operator)(g), operator(g)):
        assert_close(found, dense(operator.spectra[0]) @ np.arange(12.0))


def test_it_preconditions_a_solve():
    operator = operator_on(MIXED, 0.0, 2.0)
    hessian = np.linalg.inv(dense(operator.spectra[0]))

    def fun(x):
        g = hessian @ (x.ravel() - 1)
        return g @ (x.ravel() - 1) / 2, g.reshape(x.shape)

    result = xcg.minimize(fun, np.zeros(MIXED.shape), jac=True, gtol=1e-6, precondition=operator)
    assert result.success and result.nit <= 4


def test_copies_are_small_and_give_the_same_bits():
    operator = operator_on(Grid((200, 200), ("free", "fixed")))
    g = np.random.default_rng(0).standard_normal((200, 200))
    expected, pickled, (text, arrays) = operator(g), pickle.dumps(operator), operator.described()
    assert len(pickled) < g.nbytes / 20
    for copy in (pickle.loads(pickled), from_described(json.loads(json.dumps(text)), arrays)):
        assert (copy(g) == expected).all()
    for damaged in (np.ones(3), np.nan * arrays["log_scale_0"]):
        with pytest.raises(ValueError, match="do not suit its grid"):
            from_described(text, arrays | {"log_scale_0": damaged})
    with pytest.raises(ValueError, match="unknown grid"):
        from_described(text | {"grids": [[[200, 200], ["free", "loose"]]]}, arrays)


def test_the_settings_of_pytorch_do_not_lower_its_precision():
    torch = pytest.importorskip("torch")
    operator, g = operator_on(MIXED), np.random.default_rng(0).random(MIXED.shape, np.float32)
    with torch.autocast("cpu"):
        assert_close(operator(torch.asarray(g)), operator(g))
