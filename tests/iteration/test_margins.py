"""What each constant of the ending is for. The others are needed by `test_verdict.py`."""

import math

import numpy as np
import pytest
import scipy.special

import xcg
from tests.iteration.test_verdict import loose_chain
from xcg_benchmarks.speed import endings
from xcg_benchmarks.speed.units import best_fit
from xcg_problems.endings import build
from xcg_problems.raw_fits import raw_fit

pytestmark = pytest.mark.filterwarnings(
    "ignore:(overflow|invalid value|divide by zero) encountered"
)


def bowl(x):
    weights = np.arange(1, len(x) + 1)
    return weights @ (np.cosh(x - 1) - 1), weights * np.sinh(x - 1)


def with_noise(fun, size, offset=0.0):
    def noisy(x):
        f, g = fun(x)
        noise = size * np.random.default_rng(list(x.tobytes())).normal(size=1 + len(x))
        return offset + f + noise[0], g + math.sqrt(size) * noise[1:] / size

    return noisy


def test_the_outward_step_does_not_overflow_an_exponential():
    def fun(x):
        ratio = math.exp(x[0]) / math.exp(500)
        return ratio - (x[0] - 500), np.array([ratio - 1])

    assert xcg.minimize(fun, [498.0], jac=True).success


def test_a_last_step_goes_below_what_float32_can_confirm():
    excesses = []
    for seed in range(12):
        fit = raw_fit("photon_counts", seed)
        found = xcg.minimize(fit.value, np.float32(fit.start), jac="2-point", bounds=fit.bounds)
        least = fit.value(best_fit(fit))
        excesses.append((fit.value(found.x.astype(float)) - least) / abs(least))
    assert np.mean(excesses) < 1.2 * np.finfo(np.float32).eps


def test_an_f_that_only_approaches_zero_ends_long_before_it_underflows():
    result = xcg.minimize(lambda x: (np.exp(x).sum(), np.exp(x)), np.ones(2), jac=True)
    assert result.success and result.fun > 1e-150


@pytest.mark.parametrize("seed", range(4))
def test_noise_under_a_millionth_of_f_does_not_matter(seed):
    x0 = np.random.default_rng(seed).uniform(0, 2, 3)
    assert xcg.minimize(with_noise(bowl, 1e-8, offset=1), x0, jac=True).success


@pytest.mark.parametrize("seed", range(4))
def test_nor_does_noise_under_a_billionth_of_the_fall(seed):
    x0 = np.random.default_rng(seed).uniform(2, 3, 3)
    assert xcg.minimize(with_noise(bowl, 2e-11, offset=1e-7), x0, jac=True).success


@pytest.mark.parametrize("factor", [0.5, 2])
def test_a_gradient_that_has_lost_a_factor_has_the_right_zero(factor):
    result = xcg.minimize(lambda x: (1 + bowl(x)[0], factor * bowl(x)[1]), np.zeros(3), jac=True)
    assert result.success and abs(result.x - 1).max() < 1e-4


def test_an_unknown_at_zero_whose_unit_is_1e20():
    units = np.array([1, 1e20])

    def fun(x):
        f, g = bowl(x / units)
        return 1 + f, g / units

    result = xcg.minimize(fun, np.zeros(2), jac=True, method="hz")
    assert result.success and result.fun == pytest.approx(1)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("jac", [True, "2-point"])
def test_a_kink_across_the_axes_is_no_minimum(seed, jac):
    def fun(x):
        side = 5 * np.sign(x[0] - x[1])
        f, g = bowl(x)
        f += 1 + side * (x[0] - x[1])
        return (f, g + np.array([side, -side])) if jac is True else f

    x0 = np.random.default_rng(seed).uniform(2, 4) * np.ones(2)
    result = xcg.minimize(fun, x0, jac=jac, maxfev=3000)
    assert not result.success or result.fun < 1.001


def mean_count(results):
    return np.exp(np.mean(np.log([result.nfev for result in results])))


def cost_by_differences(kinds, dtype, seeds):
    runs = (
        run for kind in kinds for seed in range(seeds) for run in endings.runs(kind, seed, dtype)
    )
    return np.exp(np.mean(np.log([run.evaluations for run in runs if run.differences])))


def test_a_line_that_falls_away_is_followed_far():
    results = (
        xcg.minimize(loose_chain(n, seed), np.zeros(n), jac=True, maxfev=3000)
        for n in (2, 5, 10)
        for seed in range(8)
    )
    assert mean_count(results) < 140  # 60, and 320 without


def test_values_show_their_noise_by_a_rough_parabola():
    kinds = "expanded_square", "divergence", "slight_noise_in_both"
    assert cost_by_differences(kinds, "float32", 20) < 230  # 190, and 280 without


def test_a_position_far_from_its_origin_does_not_get_that_for_its_unit():
    fits = [raw_fit(name, seed) for name in ("spectral_line", "resonance") for seed in range(8)]
    results = (
        xcg.minimize(fit.value_and_grad, np.float32(fit.start), jac=True, bounds=fit.bounds)
        for fit in fits
    )
    assert mean_count(results) < 37  # 24, and 57 without


def test_units_are_found_although_f_starts_at_zero():
    units = np.geomspace(1e-8, 1e8, 60)
    x0 = 1.5 * units

    def fun(x):
        f, g = bowl(x / units)
        return f - bowl(x0 / units)[0], g / units

    first = xcg.minimize(fun, x0, jac=True, maxiter=1)
    assert first.fun < -10 and first.nfev < 10


def test_a_steep_slope_just_above_a_bound_passes_gtol_when_the_budget_is_spent():
    options = {"jac": True, "bounds": (0, None), "gtol": 1e-6, "maxiter": 0}
    assert xcg.minimize(lambda x: (1 + x[0], np.ones(1)), [5e-7], **options).success


def test_a_gtol_at_the_edge_of_rounding_gets_more_tries():
    cases = (build("many_features", seed, "float32") for seed in range(120))
    results = (xcg.minimize(c.value_and_grad, c.start, jac=True, gtol=1e-4) for c in cases)
    assert sum(result.success for result in results) > 21  # 40, and 10 without


def test_the_margin_inside_a_singular_bound_suits_tiny_unknowns():
    def fun(x):
        p, costs = x / 1e-9, np.array([1, 6, 12])
        return np.sum(scipy.special.xlogy(p, p) + costs * p), (np.log(p) + 1 + costs) / 1e-9

    result = xcg.minimize(fun, np.full(3, 1e-9), jac=True, bounds=(0, None), gtol=1e-3)
    np.testing.assert_allclose(result.x / 1e-9, np.exp([-2, -7, -13]), rtol=1e-3)


def test_a_small_kink_in_a_large_f_of_float32():
    def kinked(x):
        return np.float32(3e4 + bowl(x)[0] + 5 * abs(x[0] - x[1]))

    starts = np.linspace(1.6, 2.6, 200)
    results = [xcg.minimize(kinked, np.float32([s, s]), jac="2-point", maxfev=3000) for s in starts]
    wrong = sum(result.success and result.fun > 3e4 + 0.5 for result in results)
    assert wrong < 15  # 5, and 40 if the lines may be as short as f's rounding


def test_far_from_the_answer_the_check_hands_back_to_the_method():
    t = np.linspace(0, 5, 40)

    def model(x):  # only a product and a sum of the first four unknowns matter
        return x[0] * x[1] * np.exp(-(x[2] + x[3]) * t) + x[4]

    results = []
    for rng in map(np.random.default_rng, range(20)):
        data = model(np.array([20, 50, 0.3, 0.5, 3]) * rng.uniform(0.7, 1.4, 5))
        objective = lambda x, data=data: np.sum((model(x) - data) ** 2)  # noqa: E731
        results.append(xcg.minimize(objective, [1, 2, 0.1, 0.2, 0], jac="2-point", maxfev=20_000))
    assert sum(result.success and result.fun < 1e-6 for result in results) > 15
    assert mean_count(results) < 900
