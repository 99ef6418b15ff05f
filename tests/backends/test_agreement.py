"""One code path: every backend takes the same steps."""

import numpy as np
import pytest

import xcg
import xcg_problems
from tests.support.libraries import on, to_numpy
from xcg.algorithm.methods import METHODS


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
    assert_same_five_steps(lib, n=2100 if method == "auto" else 300, method=method)


@on("strict", "cupy", "jit", "torch")
def test_auto_with_a_whole_matrix(lib):
    assert_same_five_steps(lib, n=10)


@on("strict", "jax", "jit")
def test_auto_goes_over_from_pairs_to_matrices(lib):
    def solve(minimize, array):
        # With Chebyshev's spacing, conjugate directions do not amplify rounding.
        weights, steps = array(1001 + 1000 * np.cos(np.linspace(0, np.pi, 210))), []
        result = minimize(
            lambda x: (x @ (weights * x) / 2, weights * x), array(np.ones(210)), jac=True,
            method=xcg.method(learn_scales=False), maxiter=50, history=True,
            callback=lambda info: steps.append(int(info.nit)),
        )  # fmt: skip
        assert steps == list(range(1, 51))
        assert np.flatnonzero(result.history["restarted"]).tolist() == [210**2 // 1000 + 1]
        return to_numpy(result.x)

    expected = solve(xcg.minimize, np.asarray)
    np.testing.assert_allclose(solve(lib.minimize, lib.array), expected, rtol=0, atol=1e-6)


@on("strict", "cupy", "jit", "torch")
@pytest.mark.parametrize("method", [xcg.method(memory=3), "hz"])
def test_with_bounds(lib, method):
    assert_same_five_steps(lib, n=300, method=method, bounds=(-1.15, 0.95))


@on("jit")
@pytest.mark.parametrize("search", ["exact", "armijo", "nonmonotone", "conmin"])
def test_the_other_searches_compile(lib, search):
    assert_same_five_steps(lib, method="smbfgs", line_search=search)


@on("jit")
def test_every_rule_traces(lib):
    import jax

    products = xcg.Products(*np.random.default_rng(0).uniform(0.5, 2, 12))
    for name in set(METHODS) - {"auto", "ssbroyden"}:
        rule = METHODS[name].directions.rule
        np.testing.assert_allclose(jax.jit(rule)(products), rule(products), rtol=1e-12)


@on("strict")
def test_the_result_stays_on_the_device_of_x0(lib):
    x0 = lib.xp.ones(3, device=lib.xp.Device("device1"))
    result = xcg.minimize(lambda x: (lib.xp.sum(x**4), 4 * x**3), x0, jac=True)
    assert result.success
    assert result.x.device == result.jac.device == x0.device


@on("torch")
@pytest.mark.parametrize("n", [4, 3000])
@pytest.mark.usefixtures("no_learning")
def test_torch_reads_once_an_evaluation_and_needs_no_float64(lib, monkeypatch, n):
    import torch

    monkeypatch.setenv("XCG_NATIVE", "0")  # so that the CPU's tensors are treated as a device's
    reads, marks = [], []

    class Device(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            name = getattr(function, "__name__", "")
            reads.extend([name] * (name in ("cpu", "item", "tolist", "__float__", "__bool__")))
            answer = function(*args, **(kwargs or {}))
            if getattr(answer, "dtype", None) == torch.float64:
                raise TypeError("this device has no float64")
            return answer

    def objective(x):
        marks.append(len(reads))
        return (weights * (x - 1) ** 4).sum(), 4 * weights * (x - 1) ** 3

    weights = torch.linspace(1, 9, n)
    with Device():
        result = xcg.minimize(objective, torch.zeros(n, dtype=int), jac=True, bounds=(-0.1, 5))
    assert result.success
    assert result.x.dtype == torch.float32
    assert set(np.diff(marks[1:])) == {1}
