"""`ftol` and `xtol` end a solve early, in every way to run."""

import numpy as np
import pytest

import xcg
from tests.support.libraries import on
from xcg_problems.arrays import namespace_of

both_tolerances = pytest.mark.parametrize("name", ["ftol", "xtol"])


def slow_bowl(x, unit=1.0):
    """Of one point, or of rows. Its minimum is flat, so the last digits come slowly."""
    xp = namespace_of(x)
    weights = xp.asarray(np.geomspace(1, 30, x.shape[-1]), dtype=x.dtype)
    u = x / unit - 2
    return 1 + xp.sum(weights * u**6, axis=-1), 6 * weights * u**5 / unit


def start(n, dtype=float, unit=1.0):
    return (unit * np.linspace(0.2, 1, n)).astype(dtype)


@on("numpy", "strict", "cupy", "jax", "jit", "torch")
@both_tolerances
def test_it_stops_sooner_and_the_message_names_it(lib, name):
    x0 = start(40)
    whole = xcg.minimize(slow_bowl, x0, jac=True)
    result = lib.minimize(slow_bowl, lib.array(x0), jac=True, **{name: 0.05})
    assert result.success and name in result.message
    assert result.nfev < 0.8 * whole.nfev and float(result.fun) < 1.05


@both_tolerances
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("unit", [1e-7, 1e6])
@pytest.mark.parametrize("options", [{}, {"gtol": 0}, {"method": "hz"}, {"bounds": (0, None)}])
def test_in_any_units_and_beside_other_options(name, dtype, unit, options):
    x0 = start(40, dtype, unit)
    result = xcg.minimize(slow_bowl, x0, (unit,), jac=True, **options, **{name: 0.3})
    assert result.success and name in result.message and result.fun < 1.3


@both_tolerances
@pytest.mark.parametrize("n", [4, 40])
def test_in_a_batch(name, n):
    x0 = start(n) * np.linspace(0.5, 1, 3)[:, None]
    whole = xcg.minimize_batch(slow_bowl, x0, jac=True)
    result = xcg.minimize_batch(slow_bowl, x0, jac=True, **{name: 0.05})
    assert result.success.all() and (result.nfev < whole.nfev).all() and (result.fun < 1.05).all()


@both_tolerances
def test_a_solver_goes_on_with_a_smaller_one(name):
    solver = xcg.Solver(start(40))
    rough = solver.run(slow_bowl, jac=True, **{name: 0.05})
    assert rough.success and name in rough.message
    whole = solver.run(slow_bowl, jac=True)
    assert whole.success and "check" in whole.message and whole.fun < rough.fun


@pytest.mark.parametrize("tolerance", [1e-2, 1e-5])
def test_they_hold_over_the_last_stretch(tolerance):
    for name in ("ftol", "xtol"):
        seen = []
        result = xcg.minimize(
            slow_bowl, start(40), jac=True, gtol=0, callback=seen.append, **{name: tolerance}
        )
        assert name in result.message
        earlier = seen[-1 - max(5, result.nit // 11)]
        if name == "ftol":
            assert earlier.fun - result.fun < tolerance * result.fun
        else:
            assert abs(earlier.x - result.x).max() < 1.01 * tolerance * abs(result.x).max()


@both_tolerances
def test_a_slow_start_is_no_end(name):
    """The first steps are short, and f and x are large beside them."""

    def far_bowl(x):
        return 1e6 + np.sum((x - 1003) ** 2), 2 * (x - 1003)

    result = xcg.minimize(far_bowl, np.full(3, 1e3), jac=True, max_step=0.1, **{name: 1e-2})
    np.testing.assert_allclose(result.x, 1003, atol=1)


@both_tolerances
@pytest.mark.parametrize("value", [-1, np.nan, "tight"])
def test_a_bad_value_is_named(name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        xcg.minimize(slow_bowl, start(3), jac=True, **{name: value})
