"""With no tolerance, `success` means that nothing is left to gain, in every way to run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.ndimage
import scipy.special

import xcg
import xcg_problems
from tests.support.libraries import on, to_numpy
from xcg import Status
from xcg_benchmarks.speed import endings
from xcg_problems.arrays import namespace_of
from xcg_problems.endings import KINDS

both_precisions = pytest.mark.parametrize("dtype", ["float64", "float32"])
pytestmark = pytest.mark.filterwarnings(
    "ignore:(overflow|invalid value|divide by zero) encountered"
)


def squares(design, seen):
    def fun(x):
        xp = namespace_of(x)
        matrix = xp.asarray(design, dtype=x.dtype)
        misfit = x @ matrix.T - xp.asarray(seen, dtype=x.dtype)
        return xp.sum(misfit * misfit, axis=-1), 2 * misfit @ matrix

    return fun


def trend(origin, unit, seed=0):
    """A line against times that lie far from 0, and its least misfit."""
    share = np.linspace(0, 1, 50)
    seen = unit * (12 + share / 2 + np.random.default_rng(seed).normal(0, 0.01, 50))
    least = np.sum((np.polyval(np.polyfit(share, seen, 1), share) - seen) ** 2)
    return squares(np.c_[np.ones(50), origin + 5 * share], seen), least


def loose_chain(n, seed=0):
    """Springs with a net load and no anchor, which slide for ever."""
    stretch, load = np.diff(np.eye(n), axis=0), np.random.default_rng(seed).uniform(0.1, 1, n)
    springs = squares(stretch, np.zeros(n - 1))

    def fun(x):
        xp, (f, g) = namespace_of(x), springs(x)
        pull = xp.asarray(load, dtype=x.dtype)
        return f - xp.sum(pull * x, axis=-1), g - pull

    return fun


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_the_benchmark(kind):
    """By differences some end in a false alarm, but none may in a false success."""
    seed = 1  # which leaves out differences among many unknowns
    for run in endings.records([seed], [kind]):
        assert run.verdict != "false success", run
        assert run.verdict == "right" or run.differences or run.second, run


@on("numpy", "strict", "cupy", "jax", "jit", "torch")
def test_a_narrow_valley_of_small_numbers_from_zeros(lib):
    fun, least = trend(2.46e6, 1e-9)
    result = lib.minimize(fun, lib.array([0, 0]), jac=True)
    assert result.success and fun(to_numpy(result.x))[0] < 1.001 * least


@pytest.mark.parametrize("method", ["auto", "ssbroyden", "hz", "mscg"])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("jac", [True, "2-point"])
def test_a_narrow_valley_by_any_method(method, seed, jac):
    fun, least = trend(2.46e6, 1, seed)
    given = fun if jac is True else lambda x: fun(x)[0]
    result = xcg.minimize(given, np.zeros(2), jac=jac, method=method)
    assert result.success and result.fun < 1.001 * least


@on("numpy", "strict", "cupy", "jax", "jit", "torch")
@pytest.mark.parametrize("n", [5, 50])
def test_an_unbounded_problem_on_every_library(lib, n):
    result = lib.minimize(loose_chain(n), lib.array(np.zeros(n)), jac=True, maxfev=3000)
    assert not result.success


@both_precisions
@pytest.mark.parametrize("n", [2, 10, 50])
@pytest.mark.parametrize("jac", [True, "2-point"])
def test_an_unbounded_problem_is_never_a_success(n, jac, dtype):
    for seed in range(8):
        fun = loose_chain(n, seed)
        given = fun if jac is True else lambda x, fun=fun: fun(x)[0]
        assert not xcg.minimize(given, np.zeros(n, dtype), jac=jac, maxfev=5000).success


@both_precisions
@pytest.mark.parametrize("n", [4, 20])
def test_a_batch_of_unbounded_problems(n, dtype):
    x0 = np.random.default_rng(0).normal(size=(20, n)).astype(dtype)
    assert not xcg.minimize_batch(loose_chain(n), x0, jac=True, maxfev=3000).success.any()


def test_under_vmap():
    fun, least = trend(2.46e6, 1e-9)
    starts = jnp.array([[0, 0], [1e-8, 0], [0, 1e-15]])
    result = jax.vmap(lambda x0: xcg.minimize(fun, x0, jac=True))(starts)
    assert result.success.all() and (result.fun < 1.001 * least).all()


def test_a_batch_of_decays_in_microvolts_with_the_background_from_zero():
    times, random = np.float32(0.4e-9 * np.arange(32)), np.random.default_rng(0)
    truth = random.uniform([1e-6, 1.5e-9, 1e-7], [3e-6, 3.5e-9, 2e-7], (200, 3))

    def model(x):
        return x[:, :1] * np.exp(-times / x[:, 1:2]) + x[:, 2:]

    def misfit(x, seen):
        return np.sum((model(x) - seen) ** 2, axis=1)

    seen = np.float32(model(truth) + random.normal(0, 1e-8, (200, 32)))
    x0 = np.float32(np.c_[seen[:, 0], np.full(200, 2e-9), np.zeros(200)])
    result = xcg.minimize_batch(misfit, x0, data=(seen,), jac="2-point")
    assert result.success.mean() > 0.95
    assert (result.fun < 1.01 * misfit(truth, seen))[result.success].all()


@pytest.mark.parametrize("n", [20, 100])
def test_a_float32_model_behind_float64_unknowns(n):
    random = np.random.default_rng(n)
    design, answer = random.normal(0, 0.1, (3 * n, n)), random.normal(size=n)
    fun = squares(design, design @ answer)
    result = xcg.minimize(lambda x: fun(np.float32(x)), np.zeros(n), jac=True)
    assert result.success and result.nfev < 500
    np.testing.assert_allclose(result.x, answer, atol=1e-4)


def test_noise_is_not_taken_for_rounding():
    for seed in range(30):
        random = np.random.default_rng(seed)

        def fun(x, random=random):
            noise = random.normal(0, [1e-3, 0.1, 0.1])
            return np.sum(np.cosh(x - 1)) + noise[0], np.sinh(x - 1) + noise[1:]

        result = xcg.minimize(fun, np.zeros(2), jac=True)
        assert not result.success and result.nfev < 1000


def test_an_exact_deblurring_ends_soon():
    def blur(image):
        return scipy.ndimage.gaussian_filter(image, 0.8, mode="wrap")

    seen = blur(np.random.default_rng(0).uniform(size=(48, 48)))

    def fun(x):
        misfit = blur(x) - seen
        return np.sum(misfit**2), 2 * blur(misfit)

    result = xcg.minimize(fun, seen, jac=True)
    assert result.success and result.nfev < 2000 and result.fun < 1e-10


@pytest.mark.parametrize("seed", range(3))
def test_spins_whose_length_is_free(seed):
    """A weak field pushes a wall out of a chain. Joules make the gradient tiny."""
    exchange, anisotropy, field = 1e-20, 1e-22, 1e-23

    def energy(x):
        length = np.linalg.norm(x, axis=1, keepdims=True)
        spins = x / length
        twist, up = np.diff(spins, axis=0), spins[:, 2]
        f = exchange * np.sum(twist**2) + np.sum(anisotropy * (1 - up**2) + field * (1 - up))
        g = -2 * exchange * np.diff(twist, axis=0, prepend=0 * x[:1], append=0 * x[:1])
        g[:, 2] -= 2 * anisotropy * up + field
        return f, (g - spins * np.sum(g * spins, axis=1, keepdims=True)) / length

    angle = 2 * np.arctan(np.exp(np.linspace(-12, 12, 256)))
    x0 = np.c_[np.sin(angle), np.random.default_rng(seed).normal(0, 0.01, 256), np.cos(angle)]
    result = xcg.minimize(energy, np.float32(x0), jac=True, maxfev=20_000)
    assert not result.success or result.fun < 10 * field


def test_differences_near_an_answer_where_f_cancels():
    x0 = np.array([1e-3, -2e-3, 5e-4])
    result = xcg.minimize(lambda x: np.sum(1 - np.cos(x)), x0, jac="2-point")
    assert result.success and result.nfev < 150 and abs(result.x).max() < 1e-6


@pytest.mark.parametrize("n", [9, 4096])
def test_the_cost_does_not_depend_on_the_units_of_f(n):
    problem = xcg_problems.get("minimal_surface", n)

    def solve(unit):
        def fun(x):
            return tuple(unit * part for part in problem.value_and_grad(x))

        return xcg.minimize(fun, problem.start(), jac=True)

    results = [solve(unit) for unit in (1e-8, 1, 1e4)]
    counts = [result.nfev for result in results]
    assert all(result.success for result in results) and max(counts) <= 1.3 * min(counts)


@both_precisions
@pytest.mark.parametrize("n", [4, 30, 900])
def test_a_second_solve_is_a_cheap_success(n, dtype):
    problem = xcg_problems.get("raydan1", n)
    first = xcg.minimize(problem.value_and_grad, problem.start(dtype=dtype) + 1, jac=True)
    second = xcg.minimize(problem.value_and_grad, first.x, jac=True)
    assert first.success and second.success and second.nfev < 20 + 4 * min(n, 32)


def test_a_saddle_on_an_axis_is_left():
    def fun(x):
        return x[0] ** 2 + (x[1] ** 2 - 1) ** 2, np.array([2 * x[0], 4 * x[1] * (x[1] ** 2 - 1)])

    result = xcg.minimize(fun, [1.0, 0.0], jac=True)
    assert result.success and result.fun < 1e-10


def test_a_spent_budget_names_no_tolerance():
    result = xcg.minimize(trend(0, 1e-9)[0], np.zeros(2), jac=True, maxfev=2)
    assert result.status == Status.MAXFEV and "tolerance" not in result.message


def membrane_with_held_edges(side, load, dtype):
    """The gradient is set to 0 on the edges, although f depends on them."""
    x0, is_inside = np.zeros((side, side), dtype), np.zeros((side, side), bool)
    x0[0], is_inside[1:-1, 1:-1] = np.linspace(1, 2, side), True

    def fun(x):
        down, across = np.diff(x, axis=0), np.diff(x, axis=1)
        g = -np.diff(np.pad(down, [(1, 1), (0, 0)]), axis=0)
        g -= np.diff(np.pad(across, [(0, 0), (1, 1)]))
        return (np.sum(down**2) + np.sum(across**2)) / 2 - load * x.sum(), (g - load) * is_inside

    return fun, x0, is_inside


@both_precisions
@pytest.mark.parametrize("side", [3, 5, 12, 48])
@pytest.mark.parametrize("load", [0, 3])
@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_unknowns_with_a_gradient_of_zero_are_held(side, load, bounds, dtype):
    fun, x0, is_inside = membrane_with_held_edges(side, load, dtype)
    result = xcg.minimize(fun, x0, jac=True, bounds=bounds)
    assert result.success and result.nfev < 400
    assert (result.x == x0)[~is_inside].all()
    plain = xcg.minimize(fun, x0.astype(float), jac=True, method="hz", gtol=1e-8)
    np.testing.assert_allclose(result.x, plain.x, atol=2e-3 * plain.x.max())


@pytest.mark.parametrize("n", [2, 20])
def test_a_gradient_that_is_always_zero_is_no_success(n):
    result = xcg.minimize(lambda x: (np.sum((x - 3) ** 2), 0 * x), np.ones(n), jac=True)
    assert not result.success and result.nfev < 500


@pytest.mark.parametrize("n", [3, 8, 60])
def test_a_projected_gradient_keeps_its_constraint(n):
    """f is lower off the plane. That the gradient does not say so may well be reported."""
    centre = np.linspace(1, 6, n)

    def fun(x):
        gap = x - centre
        return gap @ gap, 2 * (gap - gap.mean())

    result = xcg.minimize(fun, np.ones(n), jac=True)
    np.testing.assert_allclose(result.x, centre - 2.5, atol=1e-6)


@pytest.mark.parametrize("jac", [True, "2-point"])
@pytest.mark.parametrize("start", [0, 3])
def test_an_idle_unknown_is_not_sent_far_away(jac, start):
    """A peak whose height ends at 0 has no width."""
    t = np.linspace(-3, 3, 40)

    def fun(x):
        assert abs(x[2]) < 100
        peak = np.exp(-t * t / np.exp(x[2]))
        misfit = x[0] + x[1] * peak - 1 + np.exp(-t * t) / 10
        columns = np.array([1 + 0 * t, peak, x[1] * peak * t * t / np.exp(x[2])])
        return (misfit @ misfit, 2 * columns @ misfit) if jac is True else misfit @ misfit

    bounds = [-np.inf, 0, -np.inf], None
    result = xcg.minimize(fun, [0.5, 0.5, start], jac=jac, bounds=bounds)
    assert result.success and result.x[1] == 0


@pytest.mark.parametrize("seed", range(10))
def test_a_loss_that_only_approaches_zero_is_not_unbounded(seed):
    random = np.random.default_rng(seed)
    features = random.normal(size=(12, 6))
    signed = features * np.sign(features @ random.normal(size=(6, 1)))

    def loss(w):
        return np.logaddexp(0, -signed @ w).sum(), -scipy.special.expit(-signed @ w) @ signed

    result = xcg.minimize(loss, np.zeros(6), jac=True)
    assert result.success and result.fun < 1e-12 and result.nfev < 500


def test_a_second_solve_where_the_terms_of_f_cancel():
    for seed in range(40):
        p = np.random.default_rng(seed).uniform(10, 1000, 5)

        def divergence(x, p=p):
            return np.sum(x * np.log(x / p) - x + p), np.log(x / p)

        first = xcg.minimize(divergence, np.full(5, p.mean()), jac=True, bounds=(0, None))
        assert (
            first.success and xcg.minimize(divergence, first.x, jac=True, bounds=(0, None)).success
        )
