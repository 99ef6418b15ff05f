"""Kinds of input that break minimizers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import xcg
import xcg_problems
from tests.support.libraries import on, to_numpy
from tests.support.objectives import ROSENBROCK_START, Recorder, quadratic, rosenbrock, scaled
from xcg import Status
from xcg.algorithm.line_searches.catalogue import LINE_SEARCHES
from xcg.algorithm.methods import METHODS


def error(result, answer):
    return abs(to_numpy(result.x) - answer).max()


def f_stops_changing(lib, **options):
    result = lib.minimize(
        scaled(quadratic, offset=1e8), lib.array(np.zeros(20)), jac=True, gtol=1e-8, **options
    )
    assert result.success
    assert error(result, 1) <= 1e-8


def f_stops_changing_in_float32(lib, **options):
    x0 = lib.array(np.zeros(20), np.float32)
    result = lib.minimize(scaled(quadratic, offset=1e3), x0, jac=True, gtol=3e-4, **options)
    assert result.success
    assert error(result, 1) <= 1e-3


def equal_successive_gradients(lib, **options):
    def objective(x):
        assert lib.name in ("jax", "jit") or np.isfinite(to_numpy(x)).all()
        with np.errstate(over="ignore"):
            return lib.xp.sum(lib.xp.exp(x - 80) - x), lib.xp.exp(x - 80) - 1

    result = lib.minimize(objective, lib.array([0]), jac=True, **options)
    assert result.success
    assert error(result, 80) <= 1e-5


def trial_leaves_the_domain(lib, **options):
    xp = lib.xp

    def objective(x):
        with np.errstate(all="ignore"):
            f = xp.where(x > 0, 50 * x - xp.log(x), xp.full_like(x, np.inf))
            return xp.sum(f), xp.where(x > 0, 50 - 1 / x, xp.full_like(x, np.nan))

    result = lib.minimize(objective, lib.array([0.5]), jac=True, **options)
    assert result.success
    assert error(result, 0.02) <= 1e-8


def start_is_the_answer(lib, **options):
    result = lib.minimize(quadratic, lib.array(np.ones(5)), jac=True, **options)
    assert (result.success, result.nit, result.nfev) == (True, 0, 7)  # outward, and on each axis


def steep(lib, **options):
    x0 = lib.array(np.zeros(3))
    result = lib.minimize(scaled(quadratic, 1e12), x0, jac=True, rtol=1e-8, **options)
    assert result.success
    assert error(result, 1) <= 1e-6


def steep_in_float32(lib, **options):
    x0 = lib.array(np.zeros(3), np.float32)
    objective = scaled(quadratic, 1e20)
    result = lib.minimize(objective, x0, jac=True, rtol=1e-5, **options)
    assert result.success
    assert error(result, 1) <= 1e-3
    np.testing.assert_allclose(to_numpy(result.jac), to_numpy(objective(result.x)[1]), rtol=1e-6)


def flat(lib, **options):
    x0 = lib.array(ROSENBROCK_START)
    result = lib.minimize(scaled(rosenbrock, 1e-12), x0, jac=True, gtol=0, rtol=1e-9, **options)
    assert result.success
    assert error(result, 1) <= 1e-5


def unbounded_line(lib, **options):
    result = lib.minimize(
        lambda x: (-lib.xp.sum(x), -lib.xp.ones_like(x)), lib.array([0]), jac=True, **options
    )
    assert result.status == Status.UNBOUNDED
    assert "unbounded" in result.message
    assert result.nfev < 150


def unbounded_cubic(lib, **options):
    objective = xcg_problems.get("ext_himmelbh", 2).value_and_grad
    result = lib.minimize(objective, lib.array([-2, -2]), jac=True, **options)
    assert result.status == Status.UNBOUNDED
    assert result.nfev < 150


def wrong_gradient(lib, **options):
    def flipped(x):
        f, g = rosenbrock(x)
        return f, -g

    result = lib.minimize(flipped, lib.array(ROSENBROCK_START), jac=True, **options)
    assert result.status == Status.BAD_GRADIENT
    assert "check_gradient" in result.message


def rosenbrock_in_float32(lib, **options):
    x0 = lib.array(ROSENBROCK_START, np.float32)

    def objective(x):
        assert x.dtype == x0.dtype
        return rosenbrock(x)

    result = lib.minimize(objective, x0, jac=True, **options)
    assert result.x.dtype == result.jac.dtype == x0.dtype
    assert error(result, 1) <= 1e-2


CASES = [
    f_stops_changing,
    f_stops_changing_in_float32,
    equal_successive_gradients,
    trial_leaves_the_domain,
    start_is_the_answer,
    steep,
    steep_in_float32,
    flat,
    unbounded_line,
    unbounded_cubic,
    wrong_gradient,
    rosenbrock_in_float32,
]


@on("strict", "cupy", "jit")
@pytest.mark.parametrize("case", CASES)
def test_on_every_backend(lib, case):
    case(lib)


@on("numpy")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", CASES)
def test_with_every_method(lib, case, method):
    if case is flat and method in ("smmar", "mmar", "sd"):
        # Their beta vanishes with the scale of f, which leaves steepest descent.
        return case(lib, method=method, maxiter=100_000)
    return case(lib, method=method)


@on("numpy")
@pytest.mark.parametrize("search", LINE_SEARCHES)
@pytest.mark.parametrize("memory", [None, 3])
@pytest.mark.parametrize("case", CASES)
def test_with_every_search(lib, case, search, memory):
    case(lib, method=xcg.method(memory=memory), line_search=search)


@pytest.mark.parametrize("method", METHODS)
def test_a_failed_search_returns_the_lowest_point_seen(method):
    kink = Recorder(lambda x: (abs(x - 0.3).sum(), np.sign(x - 0.3)))
    result = xcg.minimize(kink, [1.7], jac=True, method=method)
    assert result.fun == min(kink.values) == abs(result.x[0] - 0.3)
    assert result.fun < 1e-8


@on("cupy", "jit")
def test_a_kink_is_found_on_other_backends(lib):
    xp = lib.xp
    result = lib.minimize(
        lambda x: (xp.sum(abs(x - 0.3)), xp.where(x > 0.3, 1.0, -1.0)), lib.array([1.7]), jac=True
    )
    assert float(result.fun) == error(result, 0.3) < 1e-8


def test_never_finite(lib):
    def objective(x, f, g):
        return lib.xp.sum(lib.xp.zeros_like(x)) + f, lib.xp.zeros_like(x) + g

    for start, f, g in [(0, np.nan, 0.0), (0, 1.0, np.nan), (0, -np.inf, 0.0), (np.inf, 1.0, 0.0)]:
        result = xcg.minimize(objective, lib.array([1, start]), (f, g), jac=True)
        assert (result.status, result.nfev, result.success) == (Status.NOT_FINITE, 1, False)
        np.testing.assert_equal(float(result.fun), f)


def test_a_wall_of_nan_is_named():
    result = xcg.minimize(lambda x: (x[0] if x[0] >= 0 else np.nan, np.ones(1)), [1.0], jac=True)
    assert result.status == Status.BLOCKED
    assert 0 <= result.x[0] < 1e-6


def test_a_flat_function_says_that_the_start_met_gtol():
    result = xcg.minimize(scaled(rosenbrock, 1e-12), ROSENBROCK_START, jac=True, gtol=1e-6)
    assert "start already met gtol" in result.message


def test_float32_start_with_a_float64_objective_under_jax():
    x0 = jnp.array(ROSENBROCK_START, jnp.float32)
    result = xcg.minimize(lambda x: rosenbrock(x.astype(jnp.float64))[0], x0)
    assert result.x.dtype == result.jac.dtype == jnp.float32
    assert error(result, 1) <= 1e-2


@pytest.mark.parametrize("x0", [np.array([3, -2]), [3, -2], (3, -2), 3, 3.0, np.float64(3), [True]])
def test_integer_list_or_scalar_start(x0):
    result = xcg.minimize(lambda x: (np.sum((x - 0.5) ** 2), 2 * (x - 0.5)), x0, jac=True)
    assert (result.x.dtype, result.x.shape) == (np.float64, np.shape(x0))
    assert error(result, 0.5) < 1e-6


def test_integer_matrix_start(lib):
    result = xcg.minimize(
        lambda x: (lib.xp.sum((x - 0.5) ** 2), 2 * (x - 0.5)), lib.array([[3], [-2]], int), jac=True
    )
    assert (result.x.dtype, result.x.shape) == (lib.xp.float64, (2, 1))
    assert error(result, 0.5) < 1e-6


@on("numpy", "cupy")
@pytest.mark.parametrize("form", ["fortran", "strided", "0-d"])
def test_any_shape(lib, form):
    grid = lib.array(np.arange(24).reshape(4, 6))
    target = {"fortran": lib.xp.asfortranarray(grid[:, :3]), "strided": grid[:, ::2]}.get(
        form, lib.array(7)
    )

    def objective(x):
        return lib.xp.sum((x - target) ** 2), lib.xp.array(2 * (x - target), order="F")

    x0 = grid[:, 1::2] if form == "strided" else lib.xp.zeros_like(target)
    result = xcg.minimize(objective, x0, jac=True)
    assert result.x.shape == result.jac.shape == target.shape
    assert error(result, to_numpy(target)) < 1e-6


@on("numpy", "strict", "cupy", "torch")
@pytest.mark.parametrize("method", ["auto", "prp3", xcg.method(memory=2)])
def test_one_gradient_buffer_reused(lib, method):
    buffer = lib.array([0, 0])

    def reusing(x):
        f, buffer[:] = rosenbrock(x)
        return f, buffer

    reused, fresh = (
        xcg.minimize(objective, lib.array(ROSENBROCK_START), jac=True, method=method, maxiter=8)
        for objective in (reusing, rosenbrock)
    )
    buffer[:] = np.nan
    np.testing.assert_array_equal(to_numpy(reused.x), to_numpy(fresh.x))
    np.testing.assert_array_equal(to_numpy(reused.jac), to_numpy(fresh.jac))


def test_the_gradient_is_x_itself(lib):
    result = xcg.minimize(lambda x: (lib.xp.sum(x * x) / 2, x), lib.array([3, 4]), jac=True)
    assert result.jac is not result.x
    assert error(result, 0) < 1e-6


@on("numpy", "strict", "cupy", "torch")
@pytest.mark.parametrize("separate", [False, True])
def test_the_objective_writes_to_x(lib, separate):
    def objective(x):
        x -= lib.array([2, -1])
        return lib.xp.sum(x * x), 2 * x

    x0 = lib.array([5, 5])
    fun, jac = (
        (lambda x: objective(x)[0], lambda x: objective(x)[1]) if separate else (objective, True)
    )
    assert error(xcg.minimize(fun, x0, jac=jac), [2, -1]) < 1e-6
    assert to_numpy(x0).tolist() == [5, 5]


@on("numpy", "cupy", "jax")
@pytest.mark.parametrize("method", ["auto", "bb"])
def test_the_budget_ends_inside_a_search(lib, method):
    x0 = lib.array(ROSENBROCK_START)
    for maxfev in range(1, 26):
        counted = rosenbrock if lib.name == "jax" else Recorder(rosenbrock)
        result = xcg.minimize(counted, x0, jac=True, method=method, maxfev=maxfev)
        f, g = rosenbrock(to_numpy(result.x))
        assert (result.status, result.nfev) == (Status.MAXFEV, maxfev)
        np.testing.assert_allclose([result.fun, *to_numpy(result.jac)], [f, *g], rtol=1e-10)
        assert f <= 24.2
        if lib.name != "jax":
            assert (len(counted.values), min(counted.values)) == (maxfev, result.fun)


def test_converging_on_the_last_allowed_step_is_success(lib):
    x0 = lib.array(ROSENBROCK_START)
    free = xcg.minimize(rosenbrock, x0, jac=True)
    assert xcg.minimize(rosenbrock, x0, jac=True, maxiter=free.nit, maxfev=free.nfev).success
    assert xcg.minimize(rosenbrock, x0, jac=True, maxiter=free.nit - 1).status == Status.MAXITER


def test_one_bad_member_under_vmap(capfd):
    def solve(c):
        return xcg.minimize(lambda x: (x - c) ** 2, jnp.zeros(()))

    result = jax.vmap(solve)(jnp.array([1, 0, np.nan, -40]))
    assert result.success.tolist() == [True, True, False, True]
    assert result.nit[1] == 0
    np.testing.assert_allclose(result.x, [1, 0, 0, -40], atol=1e-6)
    assert result.message == "3 CONVERGED, 1 NOT_FINITE"
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("budget", [{"maxiter": 300}, {"maxfev": 400}])
def test_a_spent_budget_points_to_an_inexact_gradient(budget):
    def inexact(x):
        f, g = rosenbrock(x)
        return f, g + 30 * np.sin(7 * x)

    wrong, right = (
        xcg.minimize(objective, ROSENBROCK_START, jac=True, method="sd", **budget)
        for objective in (inexact, rosenbrock)
    )
    assert "check_gradient" not in right.message
    assert "check_gradient" in wrong.message


@pytest.mark.parametrize("seed", range(4))
def test_progress_that_is_only_rounding_stalls(seed):
    """Rheinboldt's semiconductor, CUTEst's SCOND1LS: u near 700 cannot be set finely enough."""
    ca, cb = (1e-4 / 11) ** 2 * np.array([1e12, 1e13])

    def misfit(u):
        v, g = u[1:-1], np.zeros(12)
        with np.errstate(all="ignore"):
            a, b = ca * np.exp(-40 * v), cb * np.exp(40 * (v - 700))
            r = np.diff(u, 2) + a - b - np.append([ca] * 9, -cb)
            g += 2 * np.convolve(r, [1, -2, 1])
            g[1:-1] -= 80 * r * (a + b)
            return r @ r, g

    bounds = np.array([0, *[-5] * 10, 700]), np.array([0, *[705] * 10, 700])
    x0 = 1e-3 * seed * np.random.default_rng(seed).random(12)
    result = xcg.minimize(misfit, x0, jac=True, bounds=bounds)
    assert result.status in (Status.STALLED, Status.CONVERGED)
    assert result.nfev < 4000
    assert result.fun < 1e-15
