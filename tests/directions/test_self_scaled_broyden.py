"""The method against an independent statement of it, and in every way that it can run."""

import copy
import tracemalloc

import numpy as np
import pytest
import scipy.optimize
from numpy.linalg import norm

import xcg
import xcg_problems
from tests.support.libraries import on, to_numpy
from xcg_benchmarks.speed.units import judge_of
from xcg_problems.arrays import namespace_of
from xcg_problems.raw_fits import raw_fit

OPTIONS = {"jac": True, "method": "ssbroyden"}


def updated(inverse, s, y):
    """In the product form, whose root of phi may be imaginary. Returns the branch of tau too."""
    n, sy, image = len(s), s @ y, inverse @ y
    b, h = s @ np.linalg.solve(inverse, s) / sy, y @ image / sy
    a = max(b * h - 1, 1e-12)
    rho = min(1, h * (1 - (a / (1 + a)) ** 0.5))
    theta = max((rho - 1) / a, min(1 / rho, (1 - b) / b))
    sigma = 1 + a * theta
    root, q = complex((1 - theta) / sigma) ** 0.5, sigma ** (1 / (1 - n))
    tau = min(q * min(1, 1 / b), sigma) if theta <= 0 else min(1, 1 / b) * min(q, 1 / theta)
    shear = np.eye(n) - np.outer(root * s / sy + (1 - root) * image / (y @ image), y)
    new = shear @ inverse @ shear.T / np.clip(tau, 0.01, 100) + np.outer(s, s) / sy
    return new.real, np.digitize(theta, [0, 1])


@pytest.mark.parametrize("path", ["1", "0"])
def test_each_step_follows_the_formula(path, monkeypatch):
    monkeypatch.setenv("XCG_NATIVE", path)
    problem, x = xcg_problems.get("ext_rosenbrock", 10), np.random.default_rng(0).uniform(-2, 2, 10)
    solver, inverse, branches, trial = xcg.Solver(x, method="ssbroyden"), np.eye(10), set(), None
    solver.run(problem.value_and_grad, jac=True, maxiter=0)
    for _ in range(40):
        p = problem.value_and_grad(x)[1]
        if trial is not None:
            assert norm(solver.ask() - x - trial) <= 1e-6 * norm(trial)
        result = solver.run(problem.value_and_grad, jac=True, maxiter=1)
        s, y, x = result.x - x, result.jac - p, result.x
        inverse, branch = updated(inverse, s, y)
        branches.add(branch)
        d = -inverse @ result.jac
        trial = min(1, 1.01 * (s @ p) ** 2 / (s @ y) / abs(result.jac @ d)) * d
    assert branches == {0, 1, 2}
    np.testing.assert_allclose(solver.hess_inv(y), s, rtol=1e-6)


def chain(x):
    xp = namespace_of(x)
    u = x - 2
    mean = xp.mean(u, axis=-1, keepdims=True)
    weights = xp.asarray(np.linspace(1, 5, x.shape[-1]), dtype=x.dtype)
    f = xp.sum(weights * u * u / 2 + u**4 + mean * mean, axis=-1)
    return f, weights * u + 4 * u**3 + 2 * mean


@on("numpy", "strict", "cupy", "jax", "jit", "torch")
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("n", [1, 30, 2100])
def test_on_every_library_with_bounds(lib, n, dtype):
    upper = np.where(np.arange(n) % 3 == 1, 1.0, np.inf)
    result = lib.minimize(chain, lib.array(np.zeros(n), dtype), bounds=(None, upper), **OPTIONS)
    expected = xcg.minimize(chain, np.zeros(n), jac=True, bounds=(None, upper))
    assert result.success
    np.testing.assert_allclose(to_numpy(result.x), expected.x, atol=2e-3)


@pytest.mark.filterwarnings("ignore:(overflow|invalid value|divide by zero) encountered")
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("name", ["fluorescence", "photocurrent", "mri_t1", "dose_response"])
def test_in_raw_units(name, dtype):
    fit = raw_fit(name, seed=100)
    result = xcg.minimize(fit.value_and_grad, fit.start.astype(dtype), bounds=fit.bounds, **OPTIONS)
    assert result.success and judge_of(fit)(result.x.astype(float))


@pytest.mark.parametrize("n", [4, 30])
def test_in_a_batch(n):
    x0 = np.random.default_rng(0).uniform(size=(3, n))
    batch, one = xcg.minimize_batch(chain, x0, maxiter=5, **OPTIONS), x0[1]
    np.testing.assert_allclose(batch.x[1], xcg.minimize(chain, one, maxiter=5, **OPTIONS).x)


@on("numpy", "strict", "cupy", "torch")
@pytest.mark.parametrize("n", [30, 2010])
def test_saving_copying_and_warm_starts(lib, n, tmp_path):
    solver = xcg.Solver(lib.array(np.zeros(n)), method="ssbroyden")
    solver.run(chain, jac=True, maxiter=4)
    solver.save(tmp_path / "solver.npz")
    twins = [copy.deepcopy(solver), xcg.Solver.load(tmp_path / "solver.npz")]
    end, *others = (each.run(chain, jac=True, maxiter=3) for each in (solver, *twins))
    for other in others:
        np.testing.assert_array_equal(to_numpy(other.x), to_numpy(end.x))
    step = solver.hess_inv(end.jac)
    solver.warm_start()
    solver.run(chain, jac=True, maxiter=0)
    np.testing.assert_allclose(to_numpy(solver.ask()), to_numpy(end.x - step))


def test_as_scipy_method():
    found = scipy.optimize.minimize(
        scipy.optimize.rosen, [-1.2, 1], method=xcg.scipy_method("ssbroyden")
    )
    exact = np.linalg.inv(scipy.optimize.rosen_hess(found.x))
    assert found.success and norm(found.hess_inv.todense() - exact) < norm(exact)


@pytest.mark.parametrize("path", ["1", "0"])
def test_an_iteration_makes_no_copy_of_the_matrix(path, monkeypatch):
    monkeypatch.setenv("XCG_NATIVE", path)
    solver = xcg.Solver(np.zeros(2500), method="ssbroyden")
    solver.run(chain, jac=True, maxiter=2)
    tracemalloc.start()
    solver.run(chain, jac=True, maxiter=3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 2500**2 / 10


@on("numpy", "jax", "jit", "torch")
def test_a_matrix_that_would_not_fit_is_refused_at_once(lib):
    with pytest.raises(ValueError, match=r"8,000\.0 GB.*method='auto'"):
        lib.minimize(pytest.fail, lib.array(np.zeros(10**6)), **OPTIONS)


def test_other_refusals():
    with pytest.raises(ValueError, match="GB"):
        xcg.minimize_batch(pytest.fail, np.zeros((2000, 5000)), **OPTIONS)
    with pytest.raises(ValueError, match="leave out precondition"):
        xcg.minimize(chain, np.zeros(2), precondition=abs, **OPTIONS)
