"""With default options, the answer is right and says so, in any units and in either precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import xcg
import xcg_problems
from tests.support.libraries import on, to_numpy
from xcg import Status
from xcg_benchmarks.speed.units import judge_of
from xcg_problems.arrays import namespace_of
from xcg_problems.raw_fits import KINDS, raw_fit

DTYPES = ["float64", "float32"]
both_precisions = pytest.mark.parametrize("dtype", DTYPES)
pytestmark = pytest.mark.filterwarnings(
    "ignore:(overflow|invalid value|divide by zero) encountered"
)


def bowl(centres, widths, height=1.0):
    """Coupled, not quadratic, and with its minimum of `height` at the centres."""

    def fun(x):
        xp = namespace_of(x)
        c, w = (xp.asarray(np.asarray(a, float), dtype=x.dtype) for a in (centres, widths))
        z = (x - c) / w
        mean = xp.mean(z)
        f = 1 + xp.sum(z * z + z**4) + 3 * mean * mean
        return height * f, height * (2 * z + 4 * z**3 + 6 * mean / z.shape[0]) / w

    return fun


def line_fit(dtype):
    t = np.linspace(0, 100, 50, dtype=dtype)
    seen = 3 + 2 * t + np.sin(t)

    def fun(x):
        misfit = x[0] + x[1] * t - seen
        return misfit @ misfit, 2 * np.array([misfit.sum(), misfit @ t])

    return fun, np.polyfit(t.astype(float), seen.astype(float), 1)[::-1]


@both_precisions
@pytest.mark.parametrize("name", KINDS)
def test_a_fit_in_raw_units(name, dtype):
    fit = raw_fit(name, seed=100)
    result = xcg.minimize(fit.value_and_grad, fit.start.astype(dtype), jac=True, bounds=fit.bounds)
    assert result.success and result.nfev < 100
    assert judge_of(fit)(result.x.astype(float))


@both_precisions
@pytest.mark.parametrize("height", [1e-9, 1e9])
@pytest.mark.parametrize("method", ["auto", xcg.method(memory=4)], ids=["matrices", "pairs"])
def test_on_every_library(lib, method, height, dtype):
    centres = np.array([6e7, 3e-9, -40.0])
    fun, x0 = bowl(centres, centres / 3, height), lib.array(centres * [0.6, 1.5, 0.8], dtype)
    result = lib.minimize(fun, x0, jac=True, method=method)
    assert result.success and result.nfev < 80
    np.testing.assert_allclose(to_numpy(result.x), centres, rtol=1e-3)


@both_precisions
@pytest.mark.parametrize("n", [2, 300, 12_000])
def test_sizes_1e30_apart(n, dtype):
    centres = np.resize([1e15, 1e-15], n) * np.linspace(1, 2, n)
    x0 = (centres * (1 + np.sin(np.arange(1, n + 1)) / 3)).astype(dtype)
    result = xcg.minimize(bowl(centres, centres / 2), x0, jac=True)
    assert result.success and result.nfev < 150
    np.testing.assert_allclose(result.x, centres, rtol=2e-3)


@both_precisions
@pytest.mark.parametrize("method", ["fr", "hz", "mscg"])
@pytest.mark.parametrize("height", [1e-12, 1e12])
def test_a_rule_has_the_same_test(method, height, dtype):
    fun = bowl([2, 3, 4], [1, 2, 1], height)
    result = xcg.minimize(fun, np.ones(3, dtype), jac=True, method=method)
    assert result.success
    np.testing.assert_allclose(result.x, [2, 3, 4], rtol=1e-3)


@both_precisions
@pytest.mark.parametrize("name", ["fluorescence", "photocurrent", "mri_t1", "enzyme", "cooling"])
def test_without_a_gradient(name, dtype):
    fit = raw_fit(name, seed=100)
    result = xcg.minimize(fit.value, fit.start.astype(dtype), jac="2-point", bounds=fit.bounds)
    assert result.success
    assert judge_of(fit)(result.x.astype(float))


@both_precisions
@pytest.mark.parametrize("n", [3, 20])
def test_in_a_batch_and_under_vmap(n, dtype):
    units = np.resize([6e7, 3e-9, 40.0], n)
    fun = bowl(units, units / 3, 1e6)
    x0 = (units * np.random.default_rng(0).uniform(0.6, 1.5, (5, n))).astype(dtype)

    def rows(x):
        return tuple(map(np.array, zip(*map(fun, x), strict=True)))

    by_vmap = jax.vmap(lambda x: xcg.minimize(fun, x, jac=True))(jnp.asarray(x0))
    for result in (xcg.minimize_batch(rows, x0, jac=True), by_vmap):
        assert result.success.all() and result.nfev.max() < 120
        np.testing.assert_allclose(result.x / units, 1, rtol=1e-3)


@both_precisions
def test_a_bound_of_0_does_not_hold_a_tiny_unknown_under_grad(dtype):
    def answer(shift):
        def fun(x):
            z = x / 3e-9 - jnp.array([1.1, 2.3], dtype) - shift
            return 1e9 * (1 + jnp.sum(jnp.cosh(z)) + jnp.exp(z.sum()))

        return xcg.minimize(fun, jnp.array([2e-9, 5e-9], dtype), bounds=(0, None)).x / 3e-9

    np.testing.assert_allclose(jax.jacobian(answer)(jnp.array(0.5, dtype)), 1, rtol=1e-2)


@pytest.mark.parametrize("seed", range(12))
def test_a_position_far_from_its_origin_without_a_gradient(seed):
    fit = raw_fit("resonance", seed)
    result = xcg.minimize(fit.value, fit.start, jac="3-point")
    is_out_of_sight = abs(result.x[1] - 5e9) > 3e7
    assert judge_of(fit)(result.x.astype(float)) or is_out_of_sight or not result.success


@pytest.mark.parametrize("tolerance", [{}, {"gtol": 1e-12}])
def test_rounding_in_a_network_is_no_wrong_gradient(tolerance):
    t = jnp.linspace(-1, 1, 4, dtype="float32")

    def loss(w):
        return jnp.mean((w[0] @ jnp.tanh(w[1, :, None] * t + w[2, :, None]) - jnp.sin(2 * t)) ** 2)

    start = jnp.asarray(np.random.default_rng(0).uniform(-1, 1, (3, 8)), "float32")
    result = xcg.minimize(loss, start, **tolerance)
    assert result.fun < 1e-8 and "gradient is wrong" not in result.message
    assert "float32 is used up" in result.message or result.success


def test_a_nearly_exact_fit_by_differences_in_float32_is_not_ended_in_its_valley():
    """A T1 fit in MRI, whose residual is 3e-4 of the signal. Stalling is allowed."""
    angles, random = np.radians([3, 6, 9, 15, 24, 35]), np.random.default_rng(0)

    def signal(x, angles):
        decay = -np.expm1(-0.005 * x[1])
        return x[0] * np.sin(angles) * decay / (1 - (1 - decay) * np.cos(angles))

    def misfit(x, seen):
        return np.sum((signal(x, angles.astype(x.dtype)) - seen.astype(x.dtype)) ** 2)

    excesses = []
    for rate in np.geomspace(0.5, 40, 30):
        seen = signal([2e4, rate], angles) * (1 + 3e-4 * random.standard_normal(6))
        seen = seen.astype(np.float32).astype(float)
        best = xcg.minimize(misfit, [2e4, rate], (seen,), jac="3-point").fun
        found = xcg.minimize(misfit, np.float32([15 * seen.max(), 1]), (seen,), jac="2-point")
        if found.success:
            excesses.append(misfit(found.x.astype(float), seen) / best - 1)
    assert len(excesses) >= 5 and np.mean(np.array(excesses) > 0.05) < 0.1


def test_a_large_unknown():
    def fun(x):
        a = (x[0] - 2e10) / 1e9
        return a * a + np.cosh(x[1] - 1), np.array([2 * a / 1e9, np.sinh(x[1] - 1)])

    result = xcg.minimize(fun, [1e10, 0], jac=True)
    assert (result.success, result.fun) == (True, pytest.approx(1))


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_start_that_says_nothing_of_the_size(start):
    result = xcg.minimize(bowl([2e10], [1e10]), [start], jac=True)
    assert (result.success, result.fun) == (True, pytest.approx(1))


@pytest.mark.parametrize(("name", "unknowns", "start"), [
    ("calibration", [0, 1, 2], 0), ("fluorescence", [2], 1), ("spectral_line", [3], 0),
])  # fmt: skip
def test_rounding_in_some_unknowns_does_not_hide_one_that_is_far_too_small(name, unknowns, start):
    fit = raw_fit(name, seed=100)
    x0 = fit.start.copy()
    x0[unknowns] = start
    result = xcg.minimize(fit.value_and_grad, x0, jac=True)
    assert result.success
    assert judge_of(fit)(result.x.astype(float))


def test_a_line_in_float32():
    fun, answer = line_fit("float32")
    result = xcg.minimize(fun, np.zeros(2, "float32"), jac=True)
    assert result.success and result.nfev <= 50
    np.testing.assert_allclose(result.x, answer, rtol=1e-3)

    strict = xcg.minimize(fun, np.zeros(2, "float32"), jac=True, gtol=1e-6)
    assert (strict.status, strict.nfev <= 300) == (Status.STALLED, True)
    assert "float32 is used up" in strict.message


@pytest.mark.parametrize("tolerance", [{"gtol": 1e-6}, {"rtol": 1e-12}])
def test_a_given_tolerance_is_the_gradient_test_alone(tolerance):
    result = xcg.minimize(bowl([2, 3], [1, 1], 1e-12), np.ones(2), jac=True, **tolerance)
    assert (result.success, result.nfev) == (True, 1)


def test_scipy_gets_the_default_test_unless_it_gives_a_tolerance():
    def solve(**options):
        fun, method = bowl([2, 3], [1, 1], 1e-12), xcg.scipy_method()
        return scipy.optimize.minimize(fun, np.ones(2), jac=True, method=method, **options)

    np.testing.assert_allclose(solve().x, [2, 3], rtol=1e-3)
    assert solve(tol=1e-5).nfev == 1


def test_a_solve_that_is_cut_short_does_not_pass_on_a_small_f():
    result = xcg.minimize(bowl([2, 3], [1, 1], 1e-12), np.ones(2), jac=True, maxfev=2)
    assert result.status == Status.MAXFEV


@pytest.mark.parametrize("factor", [1e-7, 1e4])
def test_a_large_problem_in_float32(factor):
    problem = xcg_problems.get("denoise", 4096)
    x0 = problem.start(dtype=np.float32)
    plain = xcg.minimize(problem.value_and_grad, x0, jac=True)
    found = xcg.minimize(lambda x: [factor * a for a in problem.value_and_grad(x)], x0, jac=True)
    assert found.success and found.nfev <= 3 * plain.nfev
    assert found.fun / factor == pytest.approx(plain.fun, rel=1e-4)


def test_positions_that_look_like_units_cost_few_steps():
    """A chain of springs, whose one stretched spring lies at the origin."""
    sites = np.arange(-1500.0, 1500) + 0.5

    def fun(x):
        stretch, off = np.diff(x) - 1, x - sites
        pull = np.diff(stretch, prepend=0, append=0)
        return (stretch @ stretch + off @ off / 10) / 2, off / 10 - pull

    x0 = sites + 0.3 * (abs(sites) < 1) * np.sign(sites)
    counts = [
        xcg.minimize(fun, x0, jac=True, method=xcg.method(learn_scales=learns)).nfev
        for learns in (True, False)
    ]
    assert counts[0] <= counts[1] + 15


def kink(x):
    return 3 * abs(x[0] - x[1] ** 2) + (x[1] - 3) ** 2, np.array(
        [3 * np.sign(x[0] - x[1] ** 2), 2 * (x[1] - 3) - 6 * x[1] * np.sign(x[0] - x[1] ** 2)]
    )


def jump(x):
    f, g = bowl([4, 3], [1, 1])(x)
    return f + 100 * (x[0] > 2.5), g


def noise(x):
    f, g = bowl([4, 3], [1, 1])(x)
    random = np.random.default_rng(list(x.tobytes()))
    return f + random.normal() / 10, g + random.normal(size=2).astype(x.dtype) / 10


def wrong_gradient(x):
    f, g = bowl([4, 3], [1, 1])(x)
    return f, g * np.array([1, -1], x.dtype)


@both_precisions
@pytest.mark.parametrize("height", [1e-12, 1, 1e9])
@pytest.mark.parametrize("fault", [kink, jump, noise, wrong_gradient])
def test_a_fault_is_not_taken_for_rounding(fault, height, dtype):
    def fun(x):
        f, g = fault(x)
        return height * f, (height * g).astype(dtype)

    for tolerance in ({}, {"gtol": 0}):
        result = xcg.minimize(fun, np.array([2, 1.2], dtype), jac=True, **tolerance)
        is_at_minimum = fault is kink and result.fun < 1e-4 * height
        assert is_at_minimum or not (result.success or "rounding" in result.message)


@on("numpy", "jax")
@pytest.mark.parametrize("tolerance", [{}, {"gtol": 0, "rtol": 1e-6}])
def test_falling_far_is_not_unbounded(lib, tolerance):
    def bell(x):
        height = namespace_of(x).exp(-x * x)
        return -height.sum(), 2 * x * height

    result = lib.minimize(bell, lib.array([10.0]), jac=True, bounds=(-12, 12), **tolerance)
    assert result.status != Status.UNBOUNDED
    assert float(result.fun) == pytest.approx(-1)


@both_precisions
@pytest.mark.parametrize("lower", [0, 1e-9])
@pytest.mark.parametrize(("start", "unit"), [(3, 1), (40, 1), (0, 1), (3, 1e-4), (3, 1e4)])
@pytest.mark.parametrize("squares", [[1.5], [0.5], [1.5, 0.5, 3]], ids=str)
def test_a_bound_with_no_slope_may_be_a_maximum(squares, start, unit, lower, dtype):
    """Each unknown is a deviation in a mixed model."""
    c = np.array(squares, dtype)

    def fun(x):
        s = x / unit
        variance = 1 + s * s
        return np.sum(np.log(variance) + c / variance), 2 * s * (variance - c) / variance**2 / unit

    x0 = np.full(len(c), start * unit, dtype)
    result = xcg.minimize(fun, x0, jac=True, bounds=(lower * unit, None))
    assert result.success
    np.testing.assert_allclose(result.x / unit, np.sqrt(np.maximum(c - 1, 0)), atol=0.01)
    if squares == [0.5] and (start, unit, lower) == (3, 1, 0):
        assert result.x[0] == 0


def pair_potential(energy_of, x):
    atoms = x.reshape(-1, 3)
    gaps = atoms[:, None] - atoms
    r = np.linalg.norm(gaps, axis=2) + 1e3 * np.eye(len(atoms))
    energy, slope = energy_of(r)
    return energy.sum() / 2, np.sum((slope / r)[..., None] * gaps, axis=1).ravel()


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("share", [0.03, 0.3])
def test_an_energy_that_disagrees_with_its_forces_ends_soon(share, seed):
    def morse(r):
        e = np.exp(3 * (1 - r))
        return e * (e - 2), 6 * e * (1 - e)

    random, golden = np.random.default_rng(seed), (1 + 5**0.5) / 2
    corners = [np.roll([0, a, b * golden], k) for a in (-1, 1) for b in (-1, 1) for k in range(3)]
    x0 = np.ravel([[0, 0, 0], *corners]) / 2 + 0.05 * random.standard_normal(39)
    exact = xcg.minimize(lambda x: pair_potential(morse, x), x0, jac=True)
    fall, waves = pair_potential(morse, x0)[0] - exact.fun, 5 * random.standard_normal(39)

    def fun(x):
        f, g = pair_potential(morse, x)
        return f + share * fall * np.sin(waves @ x), g

    assert xcg.minimize(fun, x0, jac=True, gtol=0.005, max_step=0.2).nfev <= 300


@pytest.mark.parametrize("seed", range(20))
def test_a_cutoff_ends_soon_and_is_named(seed):
    def cut_off(r):
        sixth = (r < 2.5) / r**6
        return 4 * sixth * (sixth - 1), 24 * sixth * (1 - 2 * sixth) / r

    x0 = 1.12 * np.mgrid[:3, :3, :3].reshape(3, -1).T.ravel()
    x0 = x0 + 0.1 * np.random.default_rng(seed).standard_normal(81)
    result = xcg.minimize(
        lambda x: pair_potential(cut_off, x), x0, jac=True, gtol=0.01, max_step=0.2
    )
    assert result.nfev <= 1000
    assert result.success or "jump" in result.message
