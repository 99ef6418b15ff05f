"""Finite differences."""

import numpy as np
import pytest

import xcg
from tests.support.libraries import on, to_numpy
from tests.support.objectives import ROSENBROCK_START, quadratic, rosenbrock

A = np.array([1.0, 2, 3])


@on("numpy", "strict", "jit")
@pytest.mark.parametrize(
    ("scheme", "dtype", "gtol"), [("2-point", np.float64, 1e-6), ("3-point", np.float32, 1e-3)]
)
def test_a_solve_and_its_count_of_calls(lib, scheme, dtype, gtol):
    calls = []

    def objective(x):
        calls.append(None)
        return quadratic(x)[0]

    result = lib.minimize(objective, lib.array(np.zeros(5), dtype), jac=scheme, gtol=gtol)
    assert result.success
    assert abs(to_numpy(result.x) - 1).max() < 2 * gtol
    assert lib.name == "jit" or result.nfev == len(calls)


def test_a_gradient_that_would_overrun_maxfev_is_not_begun():
    result = xcg.minimize(lambda x: rosenbrock(x)[0], ROSENBROCK_START, jac="2-point", maxfev=20)
    assert result.nfev == 18


@pytest.mark.parametrize("scheme", ["2-point", "3-point"])
@pytest.mark.parametrize(
    "spoil",
    [
        np.float32,
        lambda f: float(np.float32(f)),
        lambda f: 1e10 + f,
        lambda f: (1e10 + f) - 1e10,
        lambda f: round(f, 5),
    ],
)
def test_a_difference_lost_in_rounding_is_not_a_zero_gradient(scheme, spoil):
    def fun(x):
        return spoil(np.sum((x - A) ** 2))

    result = xcg.minimize(fun, np.zeros(3), jac=scheme, gtol=1e-6)
    assert abs(result.x - A).max() < (2e-6 if result.success else 1e-2)
    assert result.success or "finite differences" in result.message
    assert abs(xcg.minimize(fun, np.zeros(3), jac=scheme).x - A).max() < 1e-2


@on("numpy", "jit")
def test_a_float32_value_of_float64_unknowns(lib):
    result = lib.minimize(
        lambda x: lib.xp.sum((x - A) ** 2).astype(np.float32), lib.array([0, 0, 0]), jac="2-point"
    )
    assert abs(to_numpy(result.x) - A).max() < 1e-5


@pytest.mark.parametrize("start", [1e-9, 0])
def test_the_step_suits_a_tiny_unknown(start):
    result = xcg.minimize(lambda x: (x / 1e-9 - 2) ** 2, start, jac="2-point", gtol=0, rtol=1e-5)
    assert result.success
    assert result.x == pytest.approx(2e-9, rel=1e-4, abs=0)


def test_a_tiny_start_does_not_hide_an_ordinary_unknown():
    result = xcg.minimize(lambda x: np.sum((x - A) ** 2), np.full(3, 1e-12), jac="2-point")
    np.testing.assert_allclose(result.x, A, atol=1e-6)


def test_an_unknown_without_effect():
    assert xcg.minimize(lambda x: 1 + (x[0] - 1) ** 2, np.zeros(2), jac="2-point").success


@pytest.mark.parametrize(
    ("step", "expected"), [(1e-3, [1e-3, 1e-3]), ([1e-2, -1e-4], [1e-2, -1e-4])]
)
def test_the_users_step(step, expected):
    points = []
    xcg.minimize(
        lambda x: points.append(x) or x.sum(), np.ones(2), jac="2-point", difference_step=step,
        maxiter=0,
    )  # fmt: skip
    np.testing.assert_allclose(np.array(points[1:]) - 1, np.diag(expected))


def ripple(xp, u):
    return xp.sum(0.05 * u**2 + xp.sin(3 * u))


def ripple_slope(u):
    return 0.1 * u + 3 * np.cos(3 * u)


@on("numpy", "jax", "jit")
@pytest.mark.parametrize(("far", "jac"), [(1e6, "2-point"), (1e8, "3-point")])
@pytest.mark.parametrize("gtol", [None, 1e-4])
def test_far_from_the_origin(lib, far, jac, gtol):
    result = lib.minimize(
        lambda x: ripple(lib.xp, x - far), lib.array([far + 2]), jac=jac, gtol=gtol
    )
    u = to_numpy(result.x) - far
    assert result.success and result.nfev < 2000
    assert float(result.fun) == pytest.approx(ripple(np, u), rel=1e-12)
    assert abs(ripple_slope(u)) < (gtol or 1e-5)


@on("numpy", "jit")
def test_a_budget_that_ends_before_the_gradient_is_confirmed_is_no_success(lib):
    """The fixed step is too long there, and finds a zero slope where the true one is not."""
    x0, options = lib.array([1e6 + 2]), {"jac": "2-point", "gtol": 1e-6, "maxfev": 40}
    result = lib.minimize(lambda x: ripple(lib.xp, x - 1e6), x0, **options)
    assert result.status == xcg.Status.MAXFEV and result.nfev <= 40
    assert 1e-5 < abs(ripple_slope(to_numpy(result.x) - 1e6)) < 1


@on("numpy", "jit")
@pytest.mark.parametrize("jac", ["2-point", "3-point"])
@pytest.mark.parametrize(("far", "dtype"), [(1e6, np.float32), (1e4, np.float32), (1e10, float)])
@pytest.mark.parametrize("gtol", [None, 3e-4])
def test_a_dip_that_is_narrower_than_the_step_is_found(lib, jac, far, dtype, gtol):
    def dip(x):
        return lib.xp.sum(0.001 * (x - far) ** 2 - lib.xp.exp(-((x - far - 1) ** 2)))

    result = lib.minimize(dip, lib.array([far + 2], dtype), jac=jac, gtol=gtol)
    u = float(result.x[0]) - far
    spacing = np.spacing(dtype(far))
    assert abs(u - 0.999) < max(5e-3, spacing)
    # Where the floats are 1/16 apart, none has so small a gradient.
    assert result.success == (gtol is None or spacing < 0.01)
