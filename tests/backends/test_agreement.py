"""One code path: every backend takes the same steps."""

import numpy as np
import pytest

import xcg
import xcg_problems
from tests.support.libraries import on, to_numpy
from xcg.methods import METHODS
from xcg_backends import numpy as numpy_backend


def assert_same_five_steps(lib, n=300, **options):
    problem = xcg_problems.get("ext_rosenbrock", n)
    x0 = problem.start() + np.random.default_rng(0).uniform(-0.1, 0.1, n)
    options |= {"jac": True, "maxiter": 5}
    expected = xcg.minimize(problem.value_and_grad, x0, **options)
    start = lib.array(x0)
    result = lib.minimize(problem.value_and_grad, start, **options)
    assert (type(result.x), type(result.jac)) == (type(start), type(start))
    assert (result.nit, result.nfev) == (5, expected.nfev)
    np.testing.assert_allclose(to_numpy(result.x), expected.x, rtol=0, atol=1e-8)


@on("strict", "cupy", "jax", "jit", "torch")
@pytest.mark.parametrize("method", ["auto", "smmar", "oki2", "nn", "mscg", "isl"])
def test_auto_and_the_five_papers(lib, method):
    assert_same_five_steps(lib, method=method)


@on("strict", "cupy", "jit", "torch")
def test_auto_with_a_whole_matrix(lib):
    assert_same_five_steps(lib, n=10)


@on("jit")
@pytest.mark.parametrize("search", ["exact", "armijo", "nonmonotone", "conmin"])
def test_the_other_searches_compile(lib, search):
    assert_same_five_steps(lib, method="smbfgs", line_search=search)


@on("jit")
def test_every_rule_traces(lib):
    import jax

    products = xcg.Products(*np.random.default_rng(0).uniform(0.5, 2, 12))
    for name in set(METHODS) - {"auto"}:
        rule = METHODS[name].directions.rule
        np.testing.assert_allclose(jax.jit(rule)(products), rule(products), rtol=1e-12)


@pytest.mark.parametrize("method", ["auto", "prp3", "bb"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 1e-4)])
def test_numpy_in_blocks(monkeypatch, method, dtype, tolerance):
    problem = xcg_problems.get("gen_tridiagonal1", 500)
    options = {"x0": problem.start(dtype=dtype), "jac": True, "method": method, "maxiter": 5}
    whole = xcg.minimize(problem.value_and_grad, **options)
    monkeypatch.setattr(numpy_backend, "BLOCK", 64)
    blocked = xcg.minimize(problem.value_and_grad, **options)
    assert blocked.x.dtype == dtype
    assert blocked.fun == problem.value(blocked.x)
    np.testing.assert_allclose(blocked.x, whole.x, atol=tolerance)


@on("strict")
def test_the_result_stays_on_the_device_of_x0(lib):
    x0 = lib.xp.ones(3, device=lib.xp.Device("device1"))
    result = xcg.minimize(lambda x: (lib.xp.sum(x**4), 4 * x**3), x0, jac=True)
    assert result.success
    assert result.x.device == result.jac.device == x0.device
