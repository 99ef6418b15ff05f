"""For large n, `auto` stores its pairs in float32, and grows its memory only if that pays."""

import copy
import pickle

import numpy as np
import pytest
import scipy.optimize

import xcg
import xcg_problems
from xcg.algorithm.directions import auto

N = auto.FLOAT32_PAIRS_FROM
ROSENBROCK = xcg_problems.get("ext_rosenbrock", N).value_and_grad
SCATTERED = np.random.default_rng(0).uniform(-2, 2, N)
CURVATURES = np.geomspace(1, 300, N)


def bowl(x, unit=1.0, height=1.0):
    gap = x / unit - 1
    return height * (CURVATURES * gap * gap).sum() / 2, height / unit * CURVATURES * gap


def storage_of(solver):
    return solver._solve.current.schedule.first.storage


def with_wide_pairs(monkeypatch, make):
    with monkeypatch.context() as patch:
        patch.setattr(auto, "FLOAT32_PAIRS_FROM", N + 1)
        return make()


@pytest.mark.parametrize("native", ["1", "0"])
@pytest.mark.parametrize(("unit", "height"), [(1, 1), (1e-60, 1e-20), (1e50, 1e-40)])
def test_the_iterates_are_those_of_float64_pairs_in_any_units(unit, height, native, monkeypatch):
    monkeypatch.setenv("XCG_NATIVE", native)
    x0, method = unit * SCATTERED, xcg.method(learn_scales=False)

    def solve():
        return xcg.minimize(bowl, x0, args=(unit, height), jac=True, method=method, maxiter=12)

    narrow, wide = solve(), with_wide_pairs(monkeypatch, solve)
    assert (narrow.nit, narrow.nrestart) == (12, 0)
    assert 0 < abs(narrow.x - wide.x).max() / unit < 1e-4


def test_under_jit_they_are_those_of_the_host():
    jax = pytest.importorskip("jax")
    options = {"jac": True, "maxiter": 8, "args": (1e-60, 1e-20)}
    with jax.enable_x64():
        found = jax.jit(lambda x0: xcg.minimize(bowl, x0, **options).x)(1e-60 * SCATTERED)
    expected = xcg.minimize(bowl, 1e-60 * SCATTERED, **options).x
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-64)


@pytest.mark.parametrize("is_older", [False, True])
def test_a_saved_solver_goes_on_grows_and_warm_starts(is_older, tmp_path, monkeypatch):
    def begun():
        solver = xcg.Solver(SCATTERED)
        solver.run(ROSENBROCK, jac=True, maxiter=9)
        solver.save(tmp_path / "solver.npz")
        return solver.run(ROSENBROCK, jac=True, maxiter=5)

    expected = with_wide_pairs(monkeypatch, begun) if is_older else begun()
    solver = xcg.Solver.load(tmp_path / "solver.npz")
    assert storage_of(solver).float32_pairs is not is_older
    twin = copy.deepcopy(solver)
    np.testing.assert_array_equal(solver.run(ROSENBROCK, jac=True, maxiter=5).x, expected.x)
    twin.warm_start()
    for each in solver, twin:
        assert each.run(ROSENBROCK, jac=True).fun < 1e-6
        assert storage_of(each).pairs == auto.GROWN_PAIRS - 1


def test_hess_inv_meets_the_secant_equation():
    points, method = [], xcg.scipy_method(maxiter=6)
    result = scipy.optimize.minimize(
        bowl, SCATTERED, jac=True, method=method, callback=points.append
    )
    step = points[-1] - points[-2]
    for each in result, pickle.loads(pickle.dumps(result)):
        gaps = [
            np.linalg.norm(each.hess_inv @ (CURVATURES * (b - a)) - (b - a)) / np.linalg.norm(step)
            for a, b in [points[-2:], points[-3:-1]]
        ]
        assert min(gaps) < 1e-4


def pairs_after(iterations, fun, x0):
    solver = xcg.Solver(x0, method=xcg.method(learn_scales=False), gtol=0)
    assert solver.run(fun, jac=True, maxiter=iterations).nit == iterations
    return storage_of(solver).pairs + 1


def test_the_memory_does_not_grow_on_a_quadratic():
    assert pairs_after(40, bowl, SCATTERED) == 3


def test_the_memory_grows_only_in_a_long_solve():
    assert [pairs_after(nit, ROSENBROCK, SCATTERED) for nit in (18, 25)] == [3, 8]
