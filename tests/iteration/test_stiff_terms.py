"""A stiff term makes up nearly all of the fall in f. What the others have left still counts."""

import numpy as np
import pytest
import scipy.special

import xcg
from xcg_benchmarks.speed import endings


def solve(fun, x0, jac=True, **options):
    objective = fun if jac is True else lambda x: fun(x)[0]
    return xcg.minimize(objective, x0, jac=jac, **options)


def parabolic_valley(weight):
    """The least f is 0."""

    def fun(x):
        off = x[1] - x[0] ** 2
        slopes = [2 * (x[0] - 1) - 4 * weight * x[0] * off, 2 * weight * off]
        return weight * off**2 + (1 - x[0]) ** 2, np.array(slopes)

    return fun


def slope_on_a_sphere(weight, downhill):
    """The least f is about -1, so f passes through 0 on its way."""

    def fun(x):
        off = x @ x - 1
        return weight * off**2 - downhill @ x, 4 * weight * off * x - downhill

    return fun


def two_instruments(n, weight, seed, dtype):
    """Linear least squares, in which half of the residuals are `weight` times as large."""
    rng, half = np.random.default_rng(seed), n // 2
    answer = rng.uniform(1, 2, n)
    matrix = rng.standard_normal((3 * n, n))
    matrix[: 3 * half, :half] *= weight
    matrix[: 3 * half, half:] = 0
    data, matrix = (matrix @ answer).astype(dtype), matrix.astype(dtype)

    def fun(x):
        residuals = matrix @ x - data
        return residuals @ residuals, 2 * residuals @ matrix

    return fun, answer


@pytest.mark.parametrize("weight", [1e8, 1e9, 1e10, 1e12])
@pytest.mark.parametrize("method", ["auto", "fr", "mscg"])
@pytest.mark.parametrize("jac", [True, "3-point"])
def test_the_floor_of_a_stiff_curved_valley_is_no_minimum(weight, method, jac):
    result = solve(parabolic_valley(weight), [-1.2, 1.0], jac, method=method, maxiter=200)
    assert not result.success or result.fun < 1e-3


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_such_a_valley_is_followed_to_its_end(unit):
    def fun(x):
        f, g = parabolic_valley(1e9)(x / unit)
        return f, g / unit

    result = solve(fun, np.array([-1.2, 1.0]) * unit, maxiter=50_000)
    assert result.success and abs(result.x / unit - 1).max() < 1e-3


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("n", [3, 300])
def test_an_f_that_passes_through_zero_has_not_settled(n, seed):
    downhill, x0 = np.random.default_rng(seed).standard_normal((2, n))
    downhill /= np.linalg.norm(downhill)
    x0 = 2 * x0 / np.linalg.norm(x0)
    x0 -= (x0 @ downhill + 0.1) * downhill  # a little uphill from f = 0
    result = solve(slope_on_a_sphere(1e10, downhill), x0, maxiter=1500)
    assert not result.success or result.fun < -0.999


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("n", "weight", "dtype", "jac"),
    [
        (2, 1e8, np.float64, True),
        (6, 1e10, np.float64, True),
        (6, 1e8, np.float64, "2-point"),
        (100, 1e4, np.float64, True),
        (100, 1e7, np.float64, True),
        (6, 1e5, np.float32, True),
        (100, 1e3, np.float32, True),
    ],
)
def test_small_residuals_are_fitted_beside_large_ones(n, weight, dtype, jac, seed):
    fun, answer = two_instruments(n, weight, seed, dtype)
    result = solve(fun, np.zeros(n, dtype), jac)
    assert result.success and abs(result.x - answer).max() < 0.02


@pytest.mark.parametrize("seed", range(3))
def test_among_many_unknowns_they_are_not_given_up_as_noise(seed):
    fun, answer = two_instruments(100, 1e9, seed, np.float64)
    result = solve(fun, np.zeros(100), maxiter=500)
    assert not result.success or abs(result.x - answer).max() < 0.02


def is_plane_solved(weight, seed):
    normal, target, x0 = np.random.default_rng(seed).standard_normal((3, 300))

    def fun(x):
        off, error = normal @ x - 1, x - target
        return weight * off**2 + error @ error / 300, 2 * weight * off * normal + error / 150

    projected = target - (normal @ target - 1) * normal / (normal @ normal)
    result = solve(fun, 2 * x0)
    return result.success and abs(result.x - projected).max() < 1e-3


def test_a_penalty_on_one_sum_of_many_unknowns():
    assert all(is_plane_solved(1e8, seed) for seed in range(10))
    # The condition number is now 2e15, so rounding decides some.
    solved = sum(is_plane_solved(2e10, seed) for seed in range(60))
    assert solved > 42


def logistic_excess(seed):
    """In float32, with 40 features in raw units."""
    rng = np.random.default_rng(seed)
    plain, units = 2 + rng.standard_normal((600, 40)), 10 ** rng.uniform(-3, 4, 40)
    labels = rng.random(600) < scipy.special.expit((plain - 2) @ rng.standard_normal(40) / 6)
    best = np.zeros(40)
    for _ in range(20):  # Newton's method
        p = scipy.special.expit(plain @ best)
        best -= np.linalg.solve(plain.T * (p * (1 - p)) @ plain, (p - labels) @ plain)

    def loss(features, x):
        scores = features @ x
        slopes = (scipy.special.expit(scores) - labels) @ features
        return np.sum(np.logaddexp(0, scores) - labels * scores), slopes

    raw = np.float32(plain * units)
    found = solve(lambda x: loss(raw, x), np.zeros(40, np.float32))
    return loss(plain, found.x * units)[0] - loss(plain, best)[0]


def test_a_pause_before_the_soft_unknowns_is_no_end():
    assert sum(logistic_excess(seed) > 0.03 for seed in range(60)) < 4  # 0, and 9 without


def test_the_crawl_to_a_singular_zero_is_cut_short():
    runs = [run for seed in range(12) for run in endings.runs("powell_singular", seed, "float64")]
    first = [run for run in runs if run.differences and not run.second]
    assert sum(run.verdict == "right" for run in first) > 8  # 12, and 4 without


def test_a_line_of_minima_in_a_float32_model_is_no_soft_valley():
    t, successes = np.linspace(0, 3, 30, dtype=np.float32), 0
    for rng in map(np.random.default_rng, range(40)):
        data = np.float32(2 * np.exp(-t) + 1e-3 * rng.standard_normal(30))

        def fun(x, data=data):
            a, b, rate = np.float32(x)  # only the product of a and b matters
            decay = np.exp(-rate * t)
            residuals = a * b * decay - data
            slopes = np.array([b * decay, a * decay, -a * b * t * decay]) @ residuals
            return residuals @ residuals, 2 * slopes.astype(float)

        successes += solve(fun, rng.uniform(0.5, 2, 3)).success
    assert successes > 32  # about 39, and 18 if a step too short for float32 counts as cancellation
