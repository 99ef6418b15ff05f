"""`hess_inv` and warm starts."""

import itertools
import pickle

import numpy as np
import pytest
from scipy import optimize

import xcg
from tests.support.libraries import on, to_numpy
from tests.support.objectives import quadratic, scaled
from xcg_benchmarks.speed import warm_path


def bowl(seed, n=6):
    rng = np.random.default_rng(seed)
    turn = np.linalg.qr(rng.normal(size=(n, n)))[0]
    hessian, centre = turn * np.geomspace(1, 10 ** (1 + seed % 3), n) @ turn.T, rng.normal(size=n)
    return hessian, lambda x: ((x - centre) @ hessian @ (x - centre) / 2, hessian @ (x - centre))


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("gtol", [1e-8, 1e-12])
@pytest.mark.parametrize("memory", [None, 10])
def test_a_quadratic_gives_its_inverse_hessian(seed, gtol, memory):
    (hessian, fun), method = bowl(seed), xcg.method(memory=memory)
    solver = xcg.Solver(np.zeros(6), gtol=gtol, method=method)
    solver.run(fun, jac=True)
    assert abs(np.array([solver.hess_inv(row) for row in hessian]) - np.eye(6)).max() < 0.05

    result = optimize.minimize(
        fun, np.zeros(6), jac=True, method=xcg.scipy_method(method), tol=gtol
    )
    estimate = pickle.loads(pickle.dumps(result)).hess_inv
    assert abs(estimate.todense() @ hessian - np.eye(6)).max() < 0.05
    np.testing.assert_allclose(estimate.T @ np.ones(6), estimate.todense().sum(axis=0))


@pytest.mark.parametrize("seed", range(6))
def test_the_estimate_outlives_restarts(seed):
    hessian, fun = bowl(seed)
    result = optimize.minimize(
        lambda x: fun(x)[0], np.zeros(6), method=xcg.scipy_method(), tol=1e-7
    )
    assert abs(result.hess_inv.todense() @ hessian - np.eye(6)).max() < 0.5


@on("numpy", "strict", "cupy", "jax", "torch")
@pytest.mark.parametrize(
    ("options", "factor"),
    [
        *itertools.product([{}, {"method": xcg.method(memory=8)}], [1, 1e120]),
        ({"precondition": lambda g: g / 3}, 1),
    ],
)
def test_a_warm_start_on_a_shifted_quadratic_takes_one_step(lib, options, factor):
    fun, ones = scaled(quadratic, factor), lib.array(np.ones(4))
    solver = xcg.Solver(lib.array([5, -3, 2, 7]), gtol=1e-7 * factor, **options)
    solver.run(fun, jac=True)
    np.testing.assert_allclose(to_numpy(solver.hess_inv(ones)) * factor, 1 / np.arange(1, 5), 1e-5)
    solver.warm_start()
    result = solver.run(lambda x: fun(x - ones), jac=True)
    assert (result.success, result.nit, result.nfev) == (True, 1, 2)
    np.testing.assert_allclose(to_numpy(result.x), 2)


@pytest.mark.parametrize("n", [20, 100])
def test_a_path_takes_fewer_evaluations_than_with_bfgs_or_cold(n):
    warm, cold, peer = warm_path.evaluations(n)
    assert warm < min(cold, peer)


@pytest.mark.parametrize("method", ["auto", xcg.method(memory=3), "mscg"])
def test_a_warm_start_keeps_to_the_bounds_and_the_step_limit(method):
    solver = xcg.Solver(np.zeros(8), bounds=(-1, 1.5), max_step=0.3, method=method)
    solver.run(quadratic, jac=True)
    solver.warm_start(np.full(8, -7.0))
    last = np.full(8, -1.0)
    while not solver.done:
        solver = pickle.loads(pickle.dumps(solver))
        x = solver.ask()
        assert abs(x - last).max() <= 0.6
        assert -1 <= x.min() <= x.max() <= 1.5
        solver.tell(*quadratic(x - np.linspace(-3, 3, 8)))
        last = solver.result.x
    np.testing.assert_allclose(last, np.clip(1 + np.linspace(-3, 3, 8), -1, 1.5), atol=1e-5)


def test_a_rule_has_no_estimate():
    with pytest.raises(ValueError, match="method='auto'"):
        xcg.Solver(np.zeros(2), method="fr").hess_inv(np.ones(2))
    assert "hess_inv" not in optimize.minimize(
        quadratic, [0.0], jac=True, method=xcg.scipy_method("fr")
    )


@pytest.mark.parametrize("memory", [None, 1, 4])
@pytest.mark.parametrize("factor", [1e100, 1e-100, 1e200, 0])
@pytest.mark.parametrize("evaluations", [1, 2, 3])
def test_the_estimate_is_finite_after_a_warm_start_at_another_scale(memory, factor, evaluations):
    solver = xcg.Solver(np.zeros(3), method=xcg.method(memory=memory), gtol=0)
    solver.run(quadratic, jac=True, maxiter=1)
    solver.warm_start()
    with np.errstate(over="ignore"):
        solver.run(scaled(quadratic, factor), jac=True, maxfev=evaluations)
    assert 0 < solver.hess_inv(np.ones(3)).sum() < np.inf
