"""Each member of a batch ends as `minimize` would end it, whoever its neighbours are."""

import numpy as np
import pytest

import xcg
from tests.support.batches import alone, bowls, drawn
from tests.support.libraries import on, to_numpy
from tests.support.native import needs_core
from xcg import Status
from xcg.algorithm.line_searches.catalogue import LINE_SEARCHES
from xcg.algorithm.methods import METHODS
from xcg.running.batched import sequential
from xcg_backends import native
from xcg_problems.batches import BATCHES


def numbers_of(result):
    fields = result.x, result.fun, result.jac, result.status, result.nit, result.nfev
    return np.column_stack([to_numpy(field) for field in fields])


def assert_like_minimize(members, n, dtype=float, bounded=False, **options):
    """After a few steps, before rounding can have led two solves apart; and at the end."""
    (x0, centres), close = drawn(members, n, dtype), 1e-7 if dtype is float else 1e-2
    lower = -np.random.default_rng(1).uniform(size=(members, n))
    bounds = [(side, 1.0) if bounded else None for side in (lower, *lower)]
    for maxiter in (3, 2000):
        given = options | {"maxiter": maxiter}
        batch = xcg.minimize_batch(bowls, x0, data=centres, jac=True, bounds=bounds[0], **given)
        assert batch.x.dtype == batch.jac.dtype == batch.fun.dtype == dtype
        np.testing.assert_array_equal(batch.fun, bowls(batch.x, centres)[0])
        np.testing.assert_array_equal(batch.jac, bowls(batch.x, centres)[1])
        for k in {0, members // 2, members - 1}:
            one = alone(x0[k], centres[k], bounds=bounds[1 + k], **given)
            assert batch.status[k] == one.status
            np.testing.assert_allclose(
                batch.x[k], one.x, atol=close if maxiter == 3 else max(close, 1e-5)
            )
            if maxiter == 3 and dtype is float:
                assert (batch.nit[k], batch.nfev[k], batch.nrestart[k]) == (
                    one.nit,
                    one.nfev,
                    one.nrestart,
                )


@pytest.mark.parametrize("dtype", [float, np.float32])
@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize(("members", "n"), [(1, 1), (37, 2), (3, 16), (5, 17), (2, 230), (2, 2100)])
def test_sizes_on_both_sides_of_where_the_paths_meet(members, n, dtype, bounded):
    assert_like_minimize(members, n, dtype, bounded)


@pytest.mark.parametrize("method", METHODS)
def test_every_method(method):
    assert_like_minimize(5, 3, method=method, gtol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        *({"line_search": search, "method": "prp+"} for search in LINE_SEARCHES),
        {"method": xcg.method(memory=3), "bounded": True},
        {"method": xcg.method(learn_scales=False)},
        {"method": lambda p: xcg.maximum(p.gy / p.pp, 0)},
        {"method": lambda p: max(p.gy / p.pp, 0)},
        {"method": "fr", "restart": 2},
        {"norm": 2, "rtol": 1e-7, "max_step": 0.3},
        {"norm": 3.5, "bounded": True},
        {"f_target": 0.5},
        {"maxfev": 3},
    ],
)
@pytest.mark.parametrize("path", ["1", "0"])
def test_options(options, path, monkeypatch):
    monkeypatch.setenv("XCG_NATIVE", path)
    assert_like_minimize(3, 3, **options)


def test_a_rule_is_read_afresh_for_each_batch():
    constants = {}
    for constants["share"] in (0.1, 0.9):
        assert_like_minimize(3, 3, method=lambda p: constants["share"] * p.gy / p.pp)


@needs_core
@pytest.mark.parametrize("n", [3, 20])
def test_bits_under_a_shuffle_and_any_threads_and_vector_width(n, monkeypatch):
    x0, centres = drawn(1301 if n == 3 else 9, n)
    expected = numbers_of(xcg.minimize_batch(bowls, x0, data=centres, jac=True, bounds=(-1, 1)))
    for width, threads in zip(native.core.widths(), "1237", strict=False):
        monkeypatch.setattr("xcg_backends.native.lanes.WIDTH", width)
        monkeypatch.setenv("XCG_NUM_THREADS", threads)
        order = np.random.default_rng(width).permutation(len(x0))[width // 16 :]
        found = xcg.minimize_batch(bowls, x0[order], data=centres[order], jac=True, bounds=(-1, 1))
        np.testing.assert_array_equal(numbers_of(found), expected[order])


@on("numpy", "strict", "cupy", "jax", "torch")
@pytest.mark.parametrize(
    ("n", "dtype"), [(4, np.float32), (4, float), (18, np.float32), (18, float)]
)
def test_libraries_shapes_and_members_that_fail(lib, n, dtype):
    xp, (x0, centres) = lib.xp, drawn(11, n, dtype)
    x0[2, 0] = centres[5, 1] = np.nan
    signs = np.where(np.arange(11) == 7, -1, 1)[:, None]

    def fun(x, centres, signs, shift):
        f, g = bowls(xp.reshape(x, (-1, n)), centres)
        return f + shift, xp.reshape(signs * g, x.shape)

    start, *data = (lib.array(array, dtype) for array in (x0.reshape(11, 2, -1), centres, signs))
    result = xcg.minimize_batch(fun, start, (1.0,), data=tuple(data), jac=True, bounds=(-9, 9))
    failed = {2: Status.NOT_FINITE, 5: Status.NOT_FINITE, 7: Status.BAD_GRADIENT}
    assert to_numpy(result.status).tolist() == [failed.get(k, 0) for k in range(11)]
    assert {type(field) for field in (result.x, result.fun, result.nit)} == {type(start)}
    assert (result.x.shape, result.x.dtype) == (start.shape, start.dtype)
    good = to_numpy(result.success)
    np.testing.assert_allclose(to_numpy(result.x).reshape(11, n)[good], centres[good], atol=1e-3)
    assert "8 CONVERGED, 2 NOT_FINITE, 1 BAD_GRADIENT" in repr(result)
    np.testing.assert_array_equal(to_numpy(start).reshape(11, n), x0)


def test_members_of_one_number_with_a_gradient_apart_and_a_point_to_keep():
    seen = []

    def fun(x, numbers):
        seen.append((x, numbers, np.cosh(x - numbers)))
        return seen[-1][2]

    def jac(x, numbers):
        x -= numbers
        return np.sinh(x)

    result = xcg.minimize_batch(fun, [0] * 9, data=range(9), jac=jac)
    np.testing.assert_allclose(result.x, range(9), atol=1e-6)
    assert all((np.cosh(x - numbers) == f).all() for x, numbers, f in seen)
    assert np.bincount(np.concatenate([call[1] for call in seen])).tolist() == result.nfev.tolist()


def test_a_batch_whose_matrices_would_not_fit_keeps_to_pairs(monkeypatch):
    monkeypatch.setattr(sequential, "MAX_MATRIX_ENTRIES", 2 * 30**2)
    x0, centres = drawn(3, 30)
    batch = xcg.minimize_batch(bowls, x0, data=centres, jac=True, maxiter=15)
    pairs = alone(x0[0], centres[0], method=xcg.method(memory=10), maxiter=15)
    np.testing.assert_allclose(batch.x[0], pairs.x, atol=1e-9)
    assert abs(alone(x0[0], centres[0], maxiter=15).x - pairs.x).max() > 1e-7


@pytest.mark.parametrize("name", BATCHES)
def test_jax_finds_the_gradient_and_compiles_for_few_sizes(name):
    jnp, batch, sizes = pytest.importorskip("jax.numpy"), BATCHES[name], []
    x0, data = batch.draw(300 if batch.size < 10 else 3)

    def fun(x, rows):
        sizes.append(len(x))
        return batch.value(x, rows)

    found = xcg.minimize_batch(fun, jnp.asarray(x0), data=data, gtol=1e-6)
    assert found.success.all() and len(sizes) <= 3
    assert abs(batch.value_and_grad(np.asarray(found.x), data)[1]).max() <= 1.001e-6


def test_jax_reads_new_data_and_takes_an_objective_that_it_cannot_trace():
    jnp, (x0, centres) = pytest.importorskip("jax.numpy"), drawn(40, 2)
    for fun, jac in (
        (lambda x, c: bowls(x, c)[0], None),
        (lambda x, c: bowls(np.asarray(x), c), True),
    ):
        for _ in range(2):
            centres += 1
            found = xcg.minimize_batch(fun, jnp.asarray(x0), data=centres, jac=jac)
            np.testing.assert_allclose(found.x, centres, atol=1e-5)


def test_under_jax_a_member_keeps_its_row_and_the_last_few_get_a_smaller_program():
    jnp, (x0, centres), sizes = pytest.importorskip("jax.numpy"), drawn(60, 2), []
    found = xcg.minimize_batch(lambda x: bowls(x, centres)[0], jnp.asarray(x0))
    np.testing.assert_allclose(found.x, centres, atol=1e-5)

    def fun(x, centres):
        sizes.append(len(x))
        return bowls(x, centres)[0]

    x0[3:] = centres[3:]
    found = xcg.minimize_batch(fun, jnp.asarray(x0), data=centres, method="sd")
    np.testing.assert_allclose(found.x, centres, atol=1e-5)
    assert sizes == [60, 5]
