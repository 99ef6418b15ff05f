"""Seeded fault injection. Warnings are errors in this suite, so the solver's own raise too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import xcg
import xcg_problems
from tests.support.libraries import on, to_numpy
from tests.support.objectives import ROSENBROCK_START, quadratic, rosenbrock
from xcg.algorithm.line_searches.catalogue import LINE_SEARCHES
from xcg.algorithm.methods import METHODS

EVERY_METHOD = [*METHODS, xcg.method(memory=3)]


class Faulty:
    """Spoils some evaluations, and remembers what it returned for each x."""

    def __init__(self, lib, random):
        self.lib, self.random, self.rate = lib, random, random.choice([0.02, 0.2, 0.7])
        self.problem = xcg_problems.get(random.choice(["ext_rosenbrock", "raydan1", "ext_psc1"]), 4)
        self.returned = {}

    def __call__(self, given):
        x, random = to_numpy(given), self.random
        assert np.isfinite(x).all()
        with np.errstate(all="ignore"):
            f, g = self.problem.value_and_grad(x)
            if random.random() < self.rate:
                bad = random.choice(
                    [np.nan, np.inf, -np.inf, 1e300, 0, -1, 1 + 1e-3 * random.normal()]
                )
                if random.random() < 0.5:
                    f = f * bad
                else:
                    g[random.integers(4)] *= bad
        self.returned.setdefault(x.tobytes(), []).append(np.append(f, g))
        return f, self.lib.array(g)


def assert_honest(lib, seed, **options):
    objective = Faulty(lib, np.random.default_rng(seed))
    x0 = lib.array(objective.problem.start())
    result = xcg.minimize(objective, x0, jac=True, maxiter=60, **options)
    x, reported = to_numpy(result.x), np.append(result.fun, to_numpy(result.jac))
    assert any(
        np.allclose(reported, seen, 1e-15, 1e-150, True) for seen in objective.returned[x.tobytes()]
    )
    assert result.nfev == sum(map(len, objective.returned.values()))
    is_finite = np.isfinite(reported).all()
    if "gtol" in options:
        assert result.success == (is_finite and abs(reported[1:]).max() <= options["gtol"])
    assert is_finite or not result.success
    assert result.status != xcg.Status.BAD_PRECONDITIONER
    assert result.message


@on("numpy")
@pytest.mark.parametrize("method", EVERY_METHOD)
def test_random_faults_with_every_method(lib, method):
    for seed, search in enumerate(LINE_SEARCHES):
        for tolerance in ({}, {"gtol": 1e-6}):
            options = {"method": method, "line_search": search, **tolerance}
            assert_honest(lib, [seed, EVERY_METHOD.index(method)], **options)


@on("numpy", "strict", "cupy")
@pytest.mark.parametrize("memory", [None, 2])
def test_random_faults_with_auto(lib, memory):
    for seed in range(100 if lib.name == "numpy" else 3):
        for tolerance in ({}, {"gtol": 1e-6}):
            assert_honest(lib, seed, method=xcg.method(memory=memory), **tolerance)


@pytest.mark.parametrize("method", ["auto", "dk"])
def test_faults_and_scales_under_vmap(method):
    def objective(x, rate, scale):
        f, g = rosenbrock(x)
        luck = jnp.sin(1e9 * x[0]) ** 2  # random, but the same for the same x
        return scale * jnp.where(luck < rate, jnp.nan, f), scale * jnp.where(
            1 - luck < rate, jnp.inf, g
        )

    def solve(rate, scale):
        x0 = jnp.array(ROSENBROCK_START)
        return xcg.minimize(
            objective, x0, (rate, scale), jac=True, method=method, gtol=1e-6 * scale
        )

    rates, scales = (
        grid.ravel()
        for grid in jnp.meshgrid(jnp.array([0, 1e-3, 0.03, 0.2]), jnp.logspace(-100, 100, 9))
    )
    result = jax.vmap(solve)(rates, scales)
    f, g = jax.vmap(rosenbrock)(result.x)
    assert result.success[rates <= 1e-3].all()
    assert (abs(g[result.success]) <= 1e-6).all()
    finite = result.status != xcg.Status.NOT_FINITE
    np.testing.assert_allclose((result.fun / scales)[finite], f[finite], atol=1e-12)


@pytest.mark.parametrize("method", ["auto", xcg.method(memory=3), "hz", "mscg", "nn", "fr", "bb"])
@pytest.mark.parametrize("f_scale", [1e-100, 1e-30, 1, 1e30, 1e100])
@pytest.mark.parametrize("x_scale", [1e-100, 1, 1e100])
def test_scales(method, f_scale, x_scale):
    def objective(x):
        with np.errstate(all="ignore"):
            f, g = quadratic(x / x_scale)
            return f_scale * f, f_scale / x_scale * g

    for start in (0, 3 * x_scale):
        result = xcg.minimize(
            objective, np.full(4, start), jac=True, method=method, gtol=0, rtol=1e-8
        )
        assert result.success
        np.testing.assert_allclose(result.x, x_scale, rtol=1e-6)
        np.testing.assert_array_equal(result.jac, objective(result.x)[1])


@pytest.mark.parametrize("order", [np.inf, 2, 1, 3.5])
def test_a_gradient_whose_square_underflows_is_not_zero(order):
    def objective(x):
        return 1e-200 * quadratic(x)[0], 1e-200 * quadratic(x)[1]

    result = xcg.minimize(objective, np.zeros(3), jac=True, gtol=1e-209, norm=order)
    assert result.success
    assert np.linalg.norm(quadratic(result.x)[1], order) <= 1e-9


@pytest.mark.parametrize("error", [KeyboardInterrupt(), StopIteration(), FloatingPointError("own")])
@pytest.mark.parametrize("jac", [True, "2-point"])
def test_the_users_exception_passes_through(error, jac):
    for fatal_call in (1, 2, 7):
        calls = iter(range(1, 100))

        def objective(x, calls=calls, fatal_call=fatal_call):
            if next(calls) == fatal_call:
                raise error
            return rosenbrock(x) if jac is True else rosenbrock(x)[0]

        with pytest.raises(type(error)) as caught:
            xcg.minimize(objective, ROSENBROCK_START, jac=jac)
        assert caught.value is error


def test_user_code_keeps_its_own_numpy_error_settings():
    seen = []

    def objective(x):
        seen.append(np.geterr()["over"])
        return rosenbrock(x)

    with np.errstate(all="raise"):
        xcg.minimize(objective, ROSENBROCK_START, jac=True, callback=lambda info: objective(info.x))
    assert set(seen) == {"raise"}


def test_noise_in_f_alone_does_not_stop_the_solve():
    random = np.random.default_rng(0)

    def objective(x):
        f, g = quadratic(x)
        return f + 1e-8 * random.normal(), g

    assert xcg.minimize(objective, np.zeros(30), jac=True, gtol=1e-9).success


def test_an_unreachable_tolerance_stalls_soon():
    problem = xcg_problems.get("gen_tridiagonal1", 50)
    starts = problem.start() + 1e-3 * np.random.default_rng(0).standard_normal((9, 50))
    results = [xcg.minimize(problem.value_and_grad, x0, jac=True, gtol=0) for x0 in starts]
    assert {result.status for result in results} == {xcg.Status.STALLED}
    assert max(abs(result.jac).max() for result in results) < 1e-12
    # A lucky rounding counts as progress and buys more time, so one count is a matter of chance.
    assert np.median([result.nfev for result in results]) < 1000
