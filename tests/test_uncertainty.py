"""Error bars, against exact Hessians and against other libraries."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import xcg
from tests.support.libraries import on, to_numpy
from xcg_benchmarks.speed.units import best_fit
from xcg_problems.arrays import namespace_of
from xcg_problems.raw_fits import KINDS, raw_fit

CLOSE = {"float64": 0.01, "float32": 0.1}
both_precisions = pytest.mark.parametrize("dtype", CLOSE)
pytestmark = pytest.mark.filterwarnings(
    "ignore:(overflow|invalid value|divide by zero) encountered"
)


def exact_errors(fit, x):
    """JAX differentiates the fit's own NumPy code, which for this is given jax.numpy."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("xcg_problems.raw_fits.np", jnp)
        hessian = np.array(jax.jit(jax.hessian(fit.value))(x.astype(float)))
    units = np.diag(hessian) ** -0.5
    return units * np.sqrt(np.diag(np.linalg.inv(units * hessian * units[:, None])))


@pytest.mark.parametrize("name", KINDS)
def test_fits_in_raw_units_against_their_exact_hessians(name):
    fit = raw_fit(name, seed=100)
    expected = exact_errors(fit, x := best_fit(fit))
    for dtype, close in CLOSE.items():
        found = xcg.uncertainty(fit.value_and_grad, x.astype(dtype), jac=True, bounds=fit.bounds)
        assert found.is_minimum and found.standard_errors.dtype == dtype
        np.testing.assert_allclose(found.standard_errors, expected, rtol=close)
        found = xcg.uncertainty(fit.value, x.astype(dtype), jac="2-point", bounds=fit.bounds)
        if dtype == "float64" or found.is_minimum:
            np.testing.assert_allclose(found.standard_errors, expected, rtol=close)


UNITS = np.array([6e7, 3e-9, 40.0])
ROOT = np.array([[2.0, 0, 0], [1, 1, 0], [-1, 0.5, 0.3]])
COVARIANCE = np.linalg.inv(ROOT.T @ ROOT) * UNITS * UNITS[:, None] / 1e4


def bowl(x):
    """Of one x, or of rows."""
    xp = namespace_of(x)
    units, root = (xp.asarray(a, dtype=x.dtype) for a in (UNITS, ROOT))
    z = (100 * (x / units - 1)) @ root.T
    return 7 + xp.sum(z * z / 2 + z**4 / 100, axis=-1), 100 * ((z + z**3 / 25) @ root) / units


@on("numpy", "strict", "cupy", "jax", "torch")
@both_precisions
@pytest.mark.parametrize("jac", [True, "function", "3-point", None])
def test_on_every_library(lib, jac, dtype):
    fun = bowl if jac is True else lambda x: bowl(x)[0]
    jac = (lambda x: bowl(x)[1]) if jac == "function" else jac
    x, rows = lib.array(UNITS, dtype), lib.array([UNITS, np.nan * UNITS, UNITS], dtype)
    one, many = xcg.uncertainty(fun, x, jac=jac), xcg.uncertainty_batch(fun, rows, jac=jac)
    assert type(one.standard_errors) is type(many.covariance) is type(x)
    assert one.is_minimum is True and to_numpy(many.is_minimum).tolist() == [True, False, True]
    for covariance in (one.covariance, many.covariance[2, ...]):
        np.testing.assert_allclose(to_numpy(covariance), COVARIANCE, rtol=CLOSE[dtype])
    errors = to_numpy(many.standard_errors)
    np.testing.assert_allclose(errors[0], np.diag(COVARIANCE) ** 0.5, rtol=CLOSE[dtype])
    assert np.isnan(errors[1]).all()


@on("numpy", "jax", "torch")
def test_a_tree_with_a_complex_array(lib):
    def fun(x):
        return (x["z"].real ** 2 / 8 + x["z"].imag ** 2 / 18).sum() + (x["a"] ** 2).sum() / 2 + 1

    found = xcg.uncertainty(
        fun, {"z": lib.array([0, 0], complex), "a": lib.array([[0]], "float32")}
    )
    np.testing.assert_allclose(to_numpy(found.standard_errors["z"]), [2 + 3j] * 2, rtol=0.02)
    np.testing.assert_allclose(to_numpy(found.standard_errors["a"]), [[1]], rtol=0.02)
    assert tuple(found.covariance.shape) == (5, 5)


@both_precisions
def test_against_statsmodels(dtype):
    random, models = (
        np.random.default_rng(0),
        pytest.importorskip("statsmodels.discrete.discrete_model"),
    )
    units = np.array([1e4, 1, 1e-5])
    features = random.normal(size=(500, 3)) * units
    outcomes = features @ [1e-4, -1, 5e4] + random.logistic(size=500) > 0
    theirs = models.Logit(outcomes, features / units).fit(disp=False)

    def fun(w):
        odds = features.astype(dtype) @ w
        return np.sum(np.logaddexp(0, odds) - outcomes * odds)

    ours = xcg.uncertainty(fun, (theirs.params / units).astype(dtype))
    np.testing.assert_allclose(ours.standard_errors, theirs.bse / units, rtol=CLOSE[dtype])


@both_precisions
@pytest.mark.parametrize("name", ["calibration", "cooling", "two_lifetimes"])
def test_against_curve_fit(name, dtype):
    """It leaves the residuals' curvature out of the Hessian, which for these fits is slight."""
    fit = raw_fit(name, seed=100)
    t, seen = fit.kind.abscissae, fit.seen.astype(float)
    x, covariance = scipy.optimize.curve_fit(fit.kind.curve, t, seen, best_fit(fit))

    def thrice(x):
        return [3 * part for part in fit.value_and_grad(x)]

    ours = xcg.uncertainty(thrice, x.astype(dtype), jac=True, observations=len(t))
    np.testing.assert_allclose(ours.standard_errors, np.diag(covariance) ** 0.5, rtol=CLOSE[dtype])


@on("numpy", "jax", "torch")
@pytest.mark.parametrize("jac", [None, True])
@pytest.mark.parametrize("upper", [0.99, 1.0, 1 + 1e-9, "fixed"])
def test_a_bound(lib, jac, upper):
    high = UNITS * [np.inf, 1 if upper == "fixed" else upper, np.inf]
    bounds = np.where(upper == "fixed", high * [-1, 1, -1], -np.inf), high

    def fun(x):
        assert lib.name == "jax" or float(x.tolist()[1]) <= high[1]
        return bowl(x) if jac else bowl(x)[0]

    x = UNITS if upper != 0.99 else xcg.minimize(bowl, UNITS, jac=True, bounds=bounds).x
    errors = to_numpy(xcg.uncertainty(fun, lib.array(x), jac=jac, bounds=bounds).standard_errors)
    if upper in (0.99, "fixed") or (upper == 1 and np.isnan(errors[1])):
        free = np.array(jax.hessian(lambda x: bowl(x)[0])(jnp.asarray(x)))[::2, ::2]
        expected = np.insert(np.diag(np.linalg.inv(free)) ** 0.5, 1, np.nan)
    else:
        expected = np.diag(COVARIANCE) ** 0.5
    np.testing.assert_allclose(errors, expected, rtol=0.01)


def noisy(x):
    return 1 + x @ x + 0.1 * np.random.default_rng(list(x.tobytes())).normal() * (1 + x @ x)


NO_MINIMA = {
    "a saddle": (lambda x: 1 + x[0] ** 2 + 3 * x[0] * x[1] + x[1] ** 2, [0, 0]),
    "an unused unknown": (lambda x: 1 + (x[0] - 3) ** 2 + 0 * x[1], [3, 1]),
    "only a sum is fixed": (lambda x: 1 + (x[0] + x[1] - 3) ** 2, [1, 2]),
    "only a product is fixed": (lambda x: 1 + 1e4 * (x[0] * x[1] - 6) ** 2, [2, 2.9999]),
    "a slope": (lambda x: 1 + (x[0] - 30) ** 2 + x[1] ** 2, [1, 0]),
    "a kink": (lambda x: 1 + abs(x[0] - 1) + x[1] ** 2, [1, 0]),
    "noise": (noisy, [0.001, 0]),
}


@both_precisions
@pytest.mark.parametrize("case", NO_MINIMA)
def test_no_number_rather_than_a_wrong_one(case, dtype):
    fun, x = NO_MINIMA[case]
    for xp in (np,) if case in ("noise", "a kink") else (np, jnp):
        found = xcg.uncertainty(fun, xp.array(x, dtype))
        assert not found.is_minimum
        assert np.isnan(found.standard_errors).all() and np.isnan(found.covariance).all()


@pytest.mark.parametrize("x", [0, 1e-11])
def test_a_minimum_of_zero_at_zero(x):
    found = xcg.uncertainty(lambda x: (np.cosh(x) - 1).sum(), [x, 0])
    np.testing.assert_allclose(found.standard_errors, 1, rtol=0.01)


def test_each_member_has_its_own_number_of_observations():
    seen = np.ma.masked_invalid([[1, 2, 6], [1, 5, np.nan], [4, np.nan, np.nan]])
    found = xcg.uncertainty_batch(
        lambda x, seen: np.sum((x - seen) ** 2, axis=1), seen.mean(axis=1, keepdims=True),
        data=seen, observations=seen.count(axis=1),
    )  # fmt: skip
    np.testing.assert_allclose(found.standard_errors[:, 0], [(7 / 3) ** 0.5, 2, np.nan])


def test_an_objective_that_autograd_can_differentiate_only_once():
    torch = pytest.importorskip("torch")

    class Square(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            context.save_for_backward(x)
            return x * x

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(context, pull):
            return 2 * pull * context.saved_tensors[0]

    found = xcg.uncertainty(lambda x: (3 * Square.apply(x) + x * x).sum() / 2 + 1, torch.zeros(2))
    np.testing.assert_allclose(found.standard_errors, 0.5, rtol=0.01)


@pytest.mark.parametrize(
    ("x", "options", "advice"),
    [
        (np.zeros(10**6), {}, "GB"),
        (UNITS, {"bounds": (None, 1)}, "outside the bounds"),
        (UNITS, {"observations": 2.5}, "whole number"),
        (UNITS, {"observations": np.ones(9)}, "number of squares"),
    ],
)
def test_a_wrong_call_is_refused_before_any_evaluation(x, options, advice):
    with pytest.raises(ValueError, match=advice):
        xcg.uncertainty(functools.partial(pytest.fail, "called"), x, **options)


def test_too_few_observations():
    with pytest.raises(ValueError, match="3 free unknowns"):
        xcg.uncertainty(bowl, UNITS, jac=True, observations=3)
