"""Box bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import Bounds, nnls

import xcg
from tests.support.libraries import on, to_numpy
from tests.support.objectives import Recorder, quadratic, rosenbrock
from xcg.algorithm.line_searches.catalogue import LINE_SEARCHES
from xcg.algorithm.methods import METHODS


def assert_agrees_with_nnls(seed, n=12, **options):
    random = np.random.default_rng(seed)
    matrix, b = random.standard_normal((2 * n, n)), random.standard_normal(2 * n)
    recorder = Recorder(lambda x: (np.sum((matrix @ x - b) ** 2) / 2, (matrix @ x - b) @ matrix))
    x0 = random.standard_normal(n)
    result = xcg.minimize(recorder, x0, jac=True, bounds=(0, None), gtol=1e-8, **options)
    expected = nnls(matrix, b)[0]
    assert result.success
    assert np.min(recorder.points) >= 0
    np.testing.assert_array_equal(result.x == 0, expected == 0)
    np.testing.assert_allclose(result.x, expected, atol=1e-7)
    np.testing.assert_array_equal(result.jac, recorder.objective(result.x)[1])


@pytest.mark.parametrize("method", METHODS)
def test_every_method_agrees_with_nnls(method):
    for seed in range(3):
        assert_agrees_with_nnls(seed, method=method)


@pytest.mark.parametrize("search", LINE_SEARCHES)
@pytest.mark.parametrize("method", ["auto", xcg.method(memory=3), "hz"])
def test_every_search_agrees_with_nnls(search, method):
    for seed in range(3):
        assert_agrees_with_nnls(seed, n=40, method=method, line_search=search)


@pytest.mark.parametrize(
    "bounds",
    [
        (None, 0.5),
        (-np.inf, np.full(3, 0.5)),
        ([None, -1, 0], [0.5] * 3),
        [(None, 0.5)] * 3,
        np.array([[0, 0.5]] * 3),
        Bounds(0, 0.5),
        Bounds(np.zeros(3), np.full(3, 0.5)),
        (0.5, 0.5),
    ],
)
def test_the_forms_of_bounds(lib, bounds):
    if lib.name != "numpy" and not isinstance(bounds, Bounds):
        pytest.skip("the forms are read alike for every library")
    result = xcg.minimize(quadratic, lib.array([0, 7, 0]), jac=True, bounds=bounds)
    assert result.success
    assert to_numpy(result.x).tolist() == [0.5] * 3


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        (([0, 2, 0], 1), r"entry \[1\] of x0 has the lower bound 2.0 and the upper bound 1.0"),
        ((0, np.array([1, 1, np.nan])), r"entry \[2\].*use None or an infinity"),
        ((np.inf, None), "a finite number must lie between"),
        ((np.zeros(4), None), r"lower bound has shape \(4,\)"),
        ([(0, 1)] * 4, "4 items, but x0 has 3"),
        (1.0, "cannot be a float"),
        (("a", None), "must hold numbers"),
        ((1j, None), "must be real"),
    ],
)
def test_wrong_bounds_name_the_entry(bounds, message):
    with pytest.raises((TypeError, ValueError), match=message):
        xcg.minimize(quadratic, np.zeros(3), jac=True, bounds=bounds)


def test_what_is_ambiguous_or_unsound_is_refused():
    with pytest.raises(ValueError, match="two plain pairs"):
        xcg.minimize(quadratic, np.zeros(2), jac=True, bounds=[(0, 1), (2, 3)])
    with pytest.raises(TypeError, match="complex unknowns take no bounds"):
        xcg.minimize(quadratic, np.zeros(2, complex), jac=True, bounds=(0, 1))


@pytest.mark.parametrize("scheme", ["2-point", "3-point"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_differences_stay_inside_even_a_narrow_box(scheme, dtype):
    lower, upper = np.array([-2, 0.3, 0.1, -1]), np.array([0.1, 0.3 + 1e-6, 5, 1e-9])

    def objective(x):
        assert ((lower <= x) & (x <= upper)).all()
        return quadratic(x)[0]

    result = xcg.minimize(
        objective, np.zeros(4, dtype), jac=scheme, bounds=(lower, upper), gtol=1e-2
    )
    assert result.success
    np.testing.assert_allclose(result.x, np.minimum(upper, 1), atol=1e-2)


@on("numpy", "jit")
def test_a_tree_with_bounds_on_some_arrays(lib):
    def objective(x):
        f = lib.xp.sum((x["a"] - 1) ** 2) + (x["b"] + 1) ** 2
        return f, {"a": 2 * (x["a"] - 1), "b": 2 * (x["b"] + 1)}

    x0 = {"a": lib.array(np.zeros((2, 2))), "b": lib.array(3)}
    bounds = {"a": None, "b": 0.0}, {"a": lib.array([0.5, 2]), "b": None}
    result = lib.minimize(objective, x0, jac=True, bounds=bounds)
    np.testing.assert_allclose(result.x["a"], [[0.5, 1]] * 2, atol=1e-6)
    assert result.x["b"] == 0


def test_bounds_that_differ_by_member_and_cross_for_one():
    def solve(upper):
        return xcg.minimize(rosenbrock, jnp.zeros(2), jac=True, bounds=(-1.0, upper))

    result = jax.vmap(solve)(jnp.array([0.5, 2, -3]))
    assert result.success.tolist() == [True, True, False]
    np.testing.assert_allclose(result.x[:2], [[0.5, 0.25], [1, 1]], atol=1e-5)


def test_an_infinite_slope_against_a_bound_is_no_fault():
    def objective(x):
        with np.errstate(divide="ignore"):
            return x[0] ** 0.5 + np.cosh(x[1] - 3), np.array([0.5 / x[0] ** 0.5, np.sinh(x[1] - 3)])

    result = xcg.minimize(objective, np.ones(2), jac=True, bounds=(0, None))
    assert result.success
    assert result.x[0] == 0


def test_a_gradient_is_not_rounded_away_at_large_x():
    result = xcg.minimize(
        lambda x: (1e-3 * x[0], np.full(1, 1e-3)), [1e15], jac=True, bounds=(0, None)
    )
    assert (result.success, result.x[0]) == (True, 0)
