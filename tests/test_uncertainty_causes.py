"""Error bars where the Hessian is hard to find, and the reasons that are given for NaN."""

import subprocess
import sys
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import xcg
from tests.support.libraries import on, to_numpy
from tests.test_uncertainty import CLOSE, NO_MINIMA, UNITS, both_precisions, bowl
from xcg.error_bars.calls import WORKING_COPIES
from xcg_benchmarks.speed import nist
from xcg_problems.arrays import namespace_of

pytestmark = pytest.mark.filterwarnings(
    "ignore:(overflow|invalid value|divide by zero) encountered"
)


def errors_from(hessian):
    return np.diag(np.linalg.inv(hessian)) ** 0.5


@both_precisions
@pytest.mark.parametrize("jac", [True, None])
@pytest.mark.parametrize("unit", [1, 1e-9])
def test_an_almost_exact_fit(dtype, jac, unit):
    """Lines through the origin with no noise, a little off their answers."""
    for seed in range(20):
        random = np.random.default_rng(seed)
        design = np.column_stack([np.ones(30), random.uniform(0, 10, 30)]) / (0.1 * unit)
        answer = np.array([0, random.uniform(1, 3) * unit])
        x = answer + unit * 10.0 ** -random.uniform(5, 20) * random.normal(size=2)
        rows, seen = design.astype(dtype), (design @ answer).astype(dtype)

        def fun(x, rows=rows, seen=seen):
            gap = rows @ x - seen
            return (gap @ gap / 2, gap @ rows) if jac else gap @ gap / 2

        found = xcg.uncertainty(fun, x.astype(dtype), jac=jac)
        expected = errors_from(design.T @ design)
        np.testing.assert_allclose(found.standard_errors, expected, CLOSE[dtype], err_msg=seed)


def test_an_exact_fit_with_unknown_noise_has_errors_near_0():
    design = np.column_stack([np.ones(30), np.linspace(0.1, 7, 30)])
    x = np.linalg.lstsq(design, seen := design @ [0, 1.7])[0]
    found = xcg.uncertainty(lambda x: np.sum((design @ x - seen) ** 2), x, observations=30)
    assert (found.standard_errors < 1e-12).all(), found.message


T = np.linspace(0, 10, 120)
PEAKS = np.array([50, 3, 0.6, 0, 7.5, 0.5, 4, 0.3])  # two heights, centres and widths; a line
LOWER = np.array([0, 0, 0.01, 0, 0, 0.01, -np.inf, -np.inf])


def spectrum(x, t):
    peaks = [x[k] * namespace_of(x).exp(-(((t - x[k + 1]) / x[k + 2]) ** 2) / 2) for k in (0, 3)]
    return sum(peaks) + x[6] + x[7] * t


def peaks_misfit(x):
    """The data have a dip where the second peak would be."""
    seen = spectrum(PEAKS - 0.3 * np.eye(8)[3], T)
    t, seen = (namespace_of(x).asarray(a, dtype=x.dtype) for a in (T, seen))
    return ((spectrum(x, t) - seen) ** 2).sum() / 2


@pytest.fixture(scope="module")
def peaks():
    """The answer, and the exact errors of the five unknowns that matter."""
    upper = np.where(np.isin(range(8), (4, 5)), PEAKS, np.inf)
    bounds = np.where(upper < np.inf, PEAKS, LOWER), upper
    x = xcg.minimize(peaks_misfit, PEAKS, jac="3-point", bounds=bounds).x
    free, errors = [0, 1, 2, 6, 7], np.full(8, np.nan)
    errors[free] = errors_from(np.array(jax.jit(jax.hessian(peaks_misfit))(x))[free][:, free])
    return x, errors


@on("numpy", "jax", "torch")
@both_precisions
@pytest.mark.parametrize("height", [0, 1e-7, "fixed"])
def test_unknowns_that_a_bound_leaves_idle(lib, dtype, height, peaks):
    x, expected = peaks[0].copy(), peaks[1]
    x[3], upper = (
        (0, np.where(np.arange(8) == 3, 0, np.inf)) if height == "fixed" else (height, None)
    )
    found = xcg.uncertainty(peaks_misfit, lib.array(x, dtype), bounds=(LOWER, upper))
    assert found.is_minimum, found.message
    np.testing.assert_allclose(to_numpy(found.standard_errors), expected, CLOSE[dtype])
    assert "A bound holds x[3]." in found.message
    assert "does not depend on x[4] and x[5]." in found.message


def test_unknowns_that_matter_only_together_are_not_idle():
    found = xcg.uncertainty(
        lambda x: 1 + x[0] + x[1] * x[2] + x[3] ** 2, np.zeros(4), bounds=([0, -9, -9, -9], 9)
    )
    assert not found.is_minimum
    assert "x[1] and x[2]" in found.message


SIGNS = np.arange(200) % 2 * 2.0 - 1
DESIGN = np.random.default_rng(0).integers(-3, 4, (30, 2)).astype(float)
ALIKE = np.array([[1, 1], [1, 1.01]]) * 300


def stable_logistic(xp, b, own):
    z = own(SIGNS) * b
    return (z.clip(min=0) + xp.log1p(xp.exp(-abs(z)))).sum() + b @ b / 2


# Each has its f, its x, and its true Hessian.
SMOOTH_WITH_KINKS_IN_THE_CODE = {
    "logistic": (stable_logistic, [0], [[51]]),
    "norm": (
        lambda xp, x, own: xp.linalg.norm(own(DESIGN) @ x - own(DESIGN @ [1, 2])) ** 2 / 2,
        [1, 2],
        DESIGN.T @ DESIGN,
    ),
    "abs": (lambda xp, x, own: 1 + (abs(x) ** 2).sum() + x @ x, [0, 0], 4 * np.eye(2)),
    "two halves": (
        lambda xp, x, own: ((x - 5e3).clip(min=0) ** 2 + (x - 5e3).clip(max=0) ** 2).sum(),
        [5e3],
        [[2]],
    ),
    "a weak prior beside alike columns": (
        lambda xp, x, own: ((own(ALIKE) @ x) ** 2).sum() / 2 + (abs(x) ** 2).sum(),
        [0, 0],
        ALIKE.T @ ALIKE + 2 * np.eye(2),
    ),
}


@on("jax", "torch")
@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=pytest.mark.slow)])
@pytest.mark.parametrize("case", SMOOTH_WITH_KINKS_IN_THE_CODE)
def test_a_kink_in_the_code_alone(lib, dtype, case):
    fun, x, hessian = SMOOTH_WITH_KINKS_IN_THE_CODE[case]
    x = lib.array(x, dtype)
    found = xcg.uncertainty(lambda x: fun(namespace_of(x), x, lambda a: lib.array(a, dtype)), x)
    np.testing.assert_allclose(to_numpy(found.standard_errors), errors_from(hessian), CLOSE[dtype])


@on("jax", "torch")
@both_precisions
def test_autodiff_does_not_hide_a_true_kink(lib, dtype):
    """The members lie on it, just beside it, and far from it."""
    centres = lib.array([[0.2], [0.2], [6]], dtype)
    x = lib.array([[0], [1e-13], [5]], dtype)
    found = xcg.uncertainty_batch(lambda x, c: ((x - c) ** 2 / 2 + abs(x))[:, 0], x, data=centres)
    np.testing.assert_allclose(to_numpy(found.standard_errors)[:, 0], [np.nan, np.nan, 1], 1e-6)
    assert "In members 0 and 1, no two lengths" in found.message


def test_a_given_gradient_that_is_nan_at_x_alone():
    def fun(x):
        length = np.linalg.norm(gap := DESIGN @ (x - [1, 2]))
        return length**2 / 2, length * (gap / length) @ DESIGN

    found = xcg.uncertainty(fun, [1.0, 2.0], jac=True)
    np.testing.assert_allclose(found.standard_errors, errors_from(DESIGN.T @ DESIGN), 0.01)


REASONS = {
    "a saddle": "curves down along x[0] and x[1].",
    "an unused unknown": "f does not depend on x[1],",
    "only a sum is fixed": "do not determine x[0] and x[1]:",
    "only a product is fixed": "do not determine x[0] and x[1]:",
    "a slope": "outside the error bars of x[0].",
    "a kink": "the same curvature along x[0].",
    "noise": "the same curvature along x[0] and x[1].",
}


@both_precisions
@pytest.mark.parametrize("case", NO_MINIMA)
def test_the_message_names_the_cause_and_no_bystander(case, dtype):
    fun, x = NO_MINIMA[case]
    if case != "noise":
        fun, x = lambda x, own=fun: own(x) + (x[2] - 4) ** 2, [*x, 4]
    for xp in (np,) if case == "noise" or dtype == "float32" else (np, jnp):
        message = xcg.uncertainty(fun, xp.array(x, dtype)).message
        assert REASONS[case] in message
        assert message.endswith("All the errors are NaN.")


def test_the_other_causes():
    assert xcg.uncertainty(bowl, UNITS, jac=True).message == "Every unknown has its error."
    assert "x or f is NaN" in xcg.uncertainty(lambda x: np.nan, [1.0]).message
    at_edge = xcg.uncertainty(lambda x: x[0] ** 2 + np.sqrt(x[1]) ** 4, [0.0, 0.0])
    assert "just beside x, along x[1]." in at_edge.message
    with jax.enable_x64(False):
        wide = xcg.uncertainty(
            lambda x: 1e-20 + 1e20 * x[0] ** 2 + x[1] ** 2, jnp.zeros(2), observations=3
        )
    assert "float32 cannot hold the variance of x[0]," in wide.message
    assert wide.standard_errors[0] == pytest.approx(1e-20, rel=0.1, abs=0)


def test_the_message_of_a_batch_names_the_members():
    x, weights = np.zeros((5, 2, 2)), np.ones((5, 2, 2))
    x[0, 0, 0], weights[[1, 3], 1, 0] = np.nan, -1
    found = xcg.uncertainty_batch(
        lambda x, w: 1 + np.sum(w * x**2, axis=(1, 2)), x, data=weights, observations=[9] * 4 + [3]
    )
    few, not_finite, saddles = found.message.splitlines()
    assert few.startswith("In member 4, there is no estimate of the noise")
    assert not_finite.startswith("In member 0, x or f is NaN")
    assert saddles.startswith("In members 1 and 3, x is a saddle")
    assert "along x[:, 1, 0]." in saddles


def test_unknowns_are_named_as_x_holds_them():
    x = {"name": "fit", "z": np.zeros(2, complex), "peaks": [np.zeros((1, 2)), np.zeros(())]}
    found = xcg.uncertainty(lambda x: 1 + np.sum(x["z"].real ** 2) + x["z"][0].imag ** 2, x)
    names = "x['z'][1].imag, x['peaks'][0][0, 0], x['peaks'][0][0, 1] and x['peaks'][1],"
    assert names in found.message
    labelled = pd.Series({"height": 0.0, "width": 1.0})
    assert "on x.loc['width']," in xcg.uncertainty(lambda x: 1 + x[0] ** 2, labelled).message
    assert jax.tree.map(np.asarray, found).message == found.message


@pytest.mark.parametrize("name", nist.regressions())
def test_nists_data_and_models_give_its_certified_errors(name):
    fit = nist.regressions()[name]
    moved = fit.answer + 1e-30j * np.eye(len(fit.answer))
    jacobian = np.transpose([fit.residuals(b).imag / 1e-30 for b in moved])
    errors = np.linalg.norm(np.linalg.pinv(jacobian * fit.errors), axis=1)
    np.testing.assert_allclose(errors, 1, 1e-5)


@pytest.mark.parametrize(
    "name",
    [
        "Bennett5",
        *(
            pytest.param(n, marks=pytest.mark.slow)
            for n in ("Lanczos1", "MGH10", "Nelson", "Hahn1")
        ),
    ],
)
def test_a_narrow_curved_minimum(name):
    for gradient in nist.GRADIENTS:
        verdicts = [nist.judged(nist.by_xcg(name, d, gradient), name, d) for d in CLOSE]
        assert "wrong" not in verdicts
        assert verdicts[0] == "right"


@pytest.mark.parametrize("jac", [True, None])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_curved_valley_with_a_level_floor_is_never_a_minimum(jac, noise):
    """Only a exp(b) is fixed, however near to the floor x is."""
    t = np.linspace(0, 2, 25)
    seen = 3 * np.exp(-t) + noise * np.sin(50 * t)

    def fun(x):
        gap = (model := x[0] * np.exp(x[1] - x[2] * t)) - seen
        gradient = np.array([gap @ model / x[0], gap @ model, -gap @ (t * model)])
        return (gap @ gap / 2, gradient) if jac else gap @ gap / 2

    floor = xcg.minimize(fun, [2.0, 0.2, 0.8], jac=jac or "3-point").x
    for offset in 10.0 ** -np.arange(3, 17, 2):
        for sign in (1, -1):
            assert not xcg.uncertainty(fun, floor * [1 + sign * offset, 1, 1], jac=jac).is_minimum


def test_the_advice_for_too_many_unknowns_gives_the_right_error():
    with pytest.raises(ValueError, match=r"equal bounds.* d / sqrt\(2 \* the rise in f\)"):
        xcg.uncertainty(pytest.fail, np.zeros(10**6))
    expected = xcg.uncertainty(bowl, UNITS, jac=True).standard_errors[0]
    lower, upper = np.full((2, 3), np.inf) * [[-1], [1]]
    lower[0] = upper[0] = UNITS[0] + (d := expected / 3)
    rise = xcg.minimize(bowl, UNITS, jac=True, bounds=(lower, upper)).fun - bowl(UNITS)[0]
    assert d / np.sqrt(2 * rise) == pytest.approx(expected, rel=0.01)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this cap")
def test_a_cap_on_the_process_is_met_before_any_evaluation():
    code = """if True:
        import resource, numpy, xcg
        pages = int(open("/proc/self/statm").read().split()[0])
        resource.setrlimit(resource.RLIMIT_AS, (pages * resource.getpagesize() + 10**8, -1))
        xcg.uncertainty(lambda x: 1 / 0, numpy.zeros(2000))
    """
    ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "ValueError: the covariance of 2,000 unknowns" in ended.stderr


def test_the_memory_that_is_asked_for_is_enough(monkeypatch):
    """The worst case: the steps along the unknowns fail, and so do those along the axes."""
    size = 150
    monkeypatch.setattr("xcg.error_bars.calls.refuse_too_large", lambda *_: None)  # it reserves
    tracemalloc.start()
    found = xcg.uncertainty(
        lambda x: (1 + np.sum(x) ** 2, 2 * np.sum(x) + 0 * x), np.zeros(size), jac=True
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert not found.is_minimum
    assert peak <= WORKING_COPIES * 8 * size**2
