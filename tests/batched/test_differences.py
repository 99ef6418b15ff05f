"""Batches with no gradient keep the promises of a single solve."""

import dataclasses

import numpy as np
import pytest

import xcg
from tests.support.batches import bowls, drawn
from tests.support.libraries import on, to_numpy
from xcg import Status
from xcg_benchmarks.speed.units import best_fit, judge_of
from xcg_problems.raw_fits import KINDS, raw_fit

pytestmark = pytest.mark.filterwarnings(
    "ignore:(overflow|invalid value|divide by zero) encountered"
)


def values(x, centres):
    return 1 + bowls(x, centres)[0]


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("name", KINDS)
def test_fits_in_raw_units(name, dtype):
    fits = raw_fit(name, seed=100, members=6)
    x0 = fits.start.astype(dtype)
    result = xcg.minimize_batch(fits.value, x0, data=fits.seen, jac="2-point", bounds=fits.bounds)

    def is_right(seen, x):
        fit = dataclasses.replace(fits, seen=seen)
        f, least = fit.value(x.astype(float)), fit.value(best_fit(fit))
        return judge_of(fit)(x.astype(float)) or f - least < 8 * np.finfo(dtype).eps * abs(f)

    are_right = list(map(is_right, fits.seen, result.x))
    assert np.sum(result.success & are_right) >= 5  # a rough start may lead to another minimum


@on("numpy", "strict", "cupy", "jax", "torch")
@pytest.mark.parametrize(
    ("n", "dtype", "jac"),
    [(3, float, "2-point"), (3, "f4", "3-point"), (17, float, "3-point"), (17, "f4", "2-point")],
)
def test_on_every_library_within_the_bounds(lib, n, dtype, jac):
    x0, centres = drawn(4, n, dtype)
    x0[1] = np.nan

    def fun(x, centres):
        assert lib.name == "jax" or not (to_numpy(x) < -1).any()
        return values(x, centres)

    start, data = (lib.array(array, dtype) for array in (x0, centres))
    result = xcg.minimize_batch(fun, start, data=data, jac=jac, bounds=(-1, None))
    exact = xcg.minimize_batch(bowls, x0, data=centres, jac=True, bounds=(-1, None))
    assert type(result.x) is type(start) and result.x.dtype == start.dtype
    assert to_numpy(result.status).tolist() == [0, Status.NOT_FINITE, 0, 0]
    np.testing.assert_allclose(to_numpy(result.x), exact.x, atol=1e-4 if dtype is float else 0.02)


@pytest.mark.parametrize(
    "options", [{}, {"gtol": 1e-6, "norm": 2}, {"maxfev": 30}, {"difference_step": 1e-6}]
)
@pytest.mark.parametrize("n", [2, 17])
def test_each_call_serves_many_and_each_member_counts_its_own(n, options):
    (x0, centres), calls = drawn(40 if n == 2 else 3, n), []

    def fun(x, centres, numbers):
        calls.append(numbers)
        return values(x, centres)

    options = options | {"jac": "2-point"}
    result = xcg.minimize_batch(fun, x0, data=(centres, range(len(x0))), **options)
    assert np.bincount(np.concatenate(calls)).tolist() == result.nfev.tolist()
    assert len(calls) < 3 * result.nfev.max() <= 3 * options.get("maxfev", 10**4)
    one = xcg.minimize(lambda x: values(x[None], centres[:1])[0], x0[0], **options)
    assert result.status[0] == one.status
    np.testing.assert_allclose(result.x[0], one.x, atol=1e-5)


def test_a_member_whose_differences_cannot_be_trusted_claims_no_success():
    x0, centres = drawn(4, 2)

    def fun(x, centres, grain):
        return 1 + np.round(values(x, centres) / grain) * grain

    grains = [1e-16, 1e-3, 1e-16, 1e3]
    result = xcg.minimize_batch(fun, x0, data=(centres, grains), jac="2-point", gtol=1e-6)
    assert result.success.tolist() == [True, False, True, False]
