"""Bounds that are near but idle, and bounds on which the gradient is not finite."""

import numpy as np
import pytest

import xcg
from tests.support.libraries import on, to_numpy

EVERYWHERE = "numpy", "strict", "cupy", "jax", "jit"
METHODS = ["auto", xcg.method(memory=3), "mscg", "hz"]


def idle_bound(lib, unit, sign=1, **options):
    def objective(x):
        return lib.xp.sum((x / unit - sign * 4.7) ** 2), 2 * (x / unit - sign * 4.7) / unit

    bounds = (0, None) if sign > 0 else (None, 0)
    x0 = lib.array([sign * 20 * unit])
    result = lib.minimize(objective, x0, jac=True, bounds=bounds, **options)
    assert to_numpy(result.x) / unit == pytest.approx(sign * 4.7, rel=1e-6)


@on(*EVERYWHERE)
def test_an_idle_bound_does_not_end_the_solve(lib):
    idle_bound(lib, 1e-9)


@on("numpy")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("unit", [1e-8, 1e-12, 1e-30])
@pytest.mark.parametrize("options", [{}, {"sign": -1}, {"norm": 2}, {"rtol": 1e-9}])
def test_nor_in_other_units_or_norms(lib, method, unit, options):
    idle_bound(lib, unit, method=method, **options)


@pytest.mark.parametrize("offset", [0, 1e3, 1e9])
@pytest.mark.parametrize("jac", [True, "2-point", "3-point"])
def test_nor_does_a_box_narrower_than_gtol(offset, jac):
    unit, target = np.array([1e-9, 1.0]), np.array([4.7, 2])

    def objective(x):
        f = offset + np.sum((x / unit - target) ** 2)
        return (f, 2 * (x / unit - target) / unit) if jac is True else f

    result = xcg.minimize(
        objective, [2e-8, 2], jac=jac, bounds=(np.array([0, -5]), np.array([1e-7, 5]))
    )
    np.testing.assert_allclose(result.x / unit, target, rtol=1e-3)


def test_a_near_bound_still_counts_where_f_has_nothing_to_gain():
    result = xcg.minimize(
        lambda x: (1 + x[0], np.ones(1)), [1e-13], jac=True, bounds=(0, None), gtol=1e-6
    )
    assert (result.success, result.nfev) == (True, 1)


def entropy(lib, c, zero_at_zero=True):
    xp, c = lib.xp, lib.array(c)

    def objective(p):
        with np.errstate(all="ignore"):
            terms = xp.where(p > 0, p * xp.log(p), 0.0) if zero_at_zero else p * xp.log(p)
            return xp.sum(terms + c * p), xp.log(p) + 1 + c

    return objective


FEW, MANY = np.array([0, 1, 3, 20, 40.0]), np.linspace(0, 6, 100)


def finds_entropy(lib, c, start=0.5, zero_at_zero=True, **options):
    x0, objective = lib.array(np.full(len(c), start)), entropy(lib, c, zero_at_zero)
    result = lib.minimize(objective, x0, jac=True, bounds=(0, 1), **options)
    assert result.success, result.message
    np.testing.assert_allclose(to_numpy(result.x), np.exp(-1 - c), atol=1e-5)


@on(*EVERYWHERE)
@pytest.mark.parametrize("c", [FEW, MANY], ids=["few", "many"])
def test_a_gradient_that_is_infinite_on_the_bound(lib, c):
    finds_entropy(lib, c)


@on("numpy")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("c", [FEW, MANY, np.linspace(0, 4, 3000)], ids=len)
@pytest.mark.parametrize("zero_at_zero", [True, False])
def test_that_with_other_methods(lib, method, c, zero_at_zero):
    finds_entropy(lib, c, method=method, zero_at_zero=zero_at_zero)


@on("numpy", "jit")
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_that_from_a_start_on_the_bound(lib, start):
    finds_entropy(lib, FEW, start)


@on("numpy", "jit")
def test_a_minimum_on_a_bound_where_the_gradient_is_infinite(lib):
    xp = lib.xp

    def objective(x):
        with np.errstate(all="ignore"):
            return xp.sum(xp.sqrt(x) + (x - 0.1) ** 2), 0.5 / xp.sqrt(x) + 2 * (x - 0.1)

    result = lib.minimize(objective, lib.array([0.5, 0.9]), jac=True, bounds=(0, 1))
    assert result.success
    assert to_numpy(result.x).max() < 1e-6


@on("numpy", "jit")
def test_a_likelihood_whose_gradient_is_nan_on_its_bounds(lib):
    xp, wins, losses = lib.xp, lib.array([0, 3, 10]), lib.array([10, 7, 0])

    def objective(p):
        with np.errstate(all="ignore"):
            terms = xp.where(wins > 0, wins * xp.log(p), 0.0)
            terms += xp.where(losses > 0, losses * xp.log(1 - p), 0.0)
            return -xp.sum(terms), losses / (1 - p) - wins / p

    result = lib.minimize(objective, lib.array([0.5] * 3), jac=True, bounds=(0, 1))
    assert result.success
    np.testing.assert_allclose(to_numpy(result.x), [0, 0.3, 1], atol=1e-6)


@on("numpy", "jit")
@pytest.mark.parametrize("f", [np.inf, np.nan, 1.0])
def test_a_gradient_that_is_never_finite_ends_the_solve(lib, f):
    def objective(x):
        return lib.xp.sum(0 * x) + f, x * np.nan

    result = lib.minimize(objective, lib.array([0, 0.5]), jac=True, bounds=(0, 1))
    assert result.status == xcg.Status.NOT_FINITE
    assert result.nfev <= 2
