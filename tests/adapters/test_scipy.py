"""`scipy_method` beside SciPy's own CG."""

import pickle
import warnings

import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import OptimizeResult, OptimizeWarning, basinhopping, minimize, rosen, rosen_der

import xcg

X0 = np.array([-1.2, 1.0])


def solve(fun=rosen, jac=rosen_der, method=None, **arguments):
    return minimize(fun, X0, jac=jac, method=method or xcg.scipy_method(), **arguments)


def stop(intermediate_result):
    raise StopIteration


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"jac": None, "tol": 1e-2},  # far above the error of SciPy's own differences
        {"jac": "3-point", "tol": 1e-2},
        {"fun": lambda x: (rosen(x), list(rosen_der(x))), "jac": True},
        {"fun": lambda x, c: np.array([rosen(x) + c]), "jac": lambda x, c: rosen_der(x), "args": 2},
        {"options": {"maxiter": 2, "return_all": True}},
        {"options": {"norm": -np.inf, "maxiter": None}},
        {"jac": lambda x: -rosen_der(x)},
        {"fun": lambda x: np.nan, "jac": lambda x: np.nan * x},
        {"callback": stop},
    ],
)
def test_the_outcome_is_that_of_cg(arguments):
    ours, theirs = solve(**arguments), solve(method="CG", **arguments)
    assert isinstance(ours, OptimizeResult)
    assert set(theirs) <= set(ours)
    assert (ours.status, ours.success) == (theirs.status, theirs.success)


def test_tolerances():
    def reached(**arguments):
        return abs(solve(**arguments).jac).max()

    assert reached(tol=1e-10) <= 1e-10
    assert 1e-5 < reached(tol=1) <= 1
    assert reached(tol=1, options={"gtol": 1e-10}) <= 1e-10
    assert reached(tol=1e-10, method=xcg.scipy_method("hz", gtol=1)) <= 1e-10


def test_wolfe_constants_and_all_iterates():
    result = solve(options={"c1": 0.2, "c2": 0.3, "return_all": True, "maxiter": 10})
    assert len(result.allvecs) == 11
    for x, new in zip(result.allvecs, result.allvecs[1:], strict=False):
        slope = rosen_der(x) @ (new - x)
        assert rosen(new) <= rosen(x) + 0.2 * slope
        assert abs(rosen_der(new) @ (new - x)) <= -0.3 * slope
    with pytest.raises(ValueError, match="c1 < c2"):
        solve(options={"c1": 0.5, "c2": 0.1})


@pytest.mark.parametrize(
    ("options", "steps"),
    [
        ({"eps": 1e-3}, [1e-3, 1e-3]),
        ({"eps": [1e-3, 1e-4]}, [1e-3, 1e-4]),
        ({"finite_diff_rel_step": 1e-2}, [-0.012, 0.01]),
    ],
)
def test_difference_steps(options, steps):
    points = []
    result = solve(lambda x: points.append(x) or rosen(x), None, options={"maxiter": 0, **options})
    np.testing.assert_allclose(np.array(points[1:]) - X0, np.diag(steps))
    assert result.nfev == 3


def test_both_callback_signatures_and_disp(capsys):
    points, states = [], []
    result = solve(callback=points.append, options={"disp": True})
    solve(callback=lambda intermediate_result: states.append(intermediate_result))
    assert len(points) == result.nit
    assert [state.fun for state in states] == [rosen(x) for x in points]
    assert result.message in capsys.readouterr().out


def test_an_objective_that_writes_to_x():
    def objective(x):
        x -= [2, -1]
        return x @ x

    np.testing.assert_allclose(solve(objective, None).x, [2, -1], atol=1e-5)


def test_nothing_is_ignored_silently():
    with pytest.raises(ValueError, match="no other constraints"):
        solve(constraints={"type": "eq", "fun": sum})
    with pytest.warns(OptimizeWarning, match="wtol"):
        solve(options={"wtol": 1})
    with pytest.warns(RuntimeWarning, match="Hessian"):
        solve(hess=np.outer)
    with pytest.raises(TypeError, match="no option 'wtol'"):
        xcg.scipy_method(wtol=1)


def test_inside_basinhopping():
    result = basinhopping(
        lambda x: np.cos(14.5 * x - 0.3) + (x + 0.2) * x, [1.0], niter=60, rng=0,
        minimizer_kwargs={"method": xcg.scipy_method()},
    )  # fmt: skip
    assert result.x[0] == pytest.approx(-0.195, abs=1e-3)


@pytest.mark.parametrize("scheme", [None, "2-point", "3-point"])
def test_differences_on_a_steep_function_are_confirmed(scheme):
    weights = 1e5 * np.arange(1, 4)
    result = minimize(
        lambda x: weights @ (x - 1) ** 2, np.zeros(3), jac=scheme, tol=1e-5,
        method=xcg.scipy_method(),
    )  # fmt: skip
    assert result.success
    assert abs(2 * weights * (result.x - 1)).max() < 1e-4


def test_the_method_can_be_pickled():
    method = xcg.scipy_method(xcg.method("isl", mu=0.3), c2=0.3)
    assert solve(method=pickle.loads(pickle.dumps(method))).nfev == solve(method=method).nfev


def test_inside_shgo():
    result = optimize.shgo(rosen, [(-2, 2)] * 2, minimizer_kwargs={"method": xcg.scipy_method()})
    np.testing.assert_allclose(result.x, 1, atol=1e-3)


@pytest.mark.parametrize(
    "options", [{"maxiter": 100.1}, {"workers": map}, {"maxiter": 2, "disp": True}, {"disp": True}]
)
def test_as_many_warnings_as_cg(options):
    def outcome(method):
        with warnings.catch_warnings(record=True, action="always") as caught:
            return solve(method=method, options=options).status, [w.category for w in caught]

    if "workers" in options and "workers" not in optimize.show_options("minimize", "cg", False):
        pytest.skip("this SciPy has no workers")
    assert outcome(None) == outcome("CG")


@pytest.mark.parametrize(
    "bounds",
    [
        [(None, 0.5), (-1, None)],
        ((-np.inf, 0.5), (-1, np.inf)),
        np.array([[-5, 0.5], [-1, 5]]),
        optimize.Bounds([-5, -1], [0.5, 5]),
        optimize.Bounds(-5, 0.5),
        [(0.5, 0.5), (None, None)],
    ],
)
@pytest.mark.parametrize("jac", [rosen_der, None])
def test_bounds_as_l_bfgs_b_takes_them(bounds, jac):
    options = {"maxcor": 5, "maxfun": 1000, "maxls": 20, "gtol": 1e-6, "ftol": 0}
    result = solve(jac=jac, bounds=bounds, options=options)
    assert result.success
    assert result.x[0] == 0.5
    assert result.x[1] == pytest.approx(0.25)


def test_ftol_ends_a_solve_and_says_that_gtol_is_not_met():
    result = solve(options={"ftol": 0.1})
    assert result.success
    assert "gtol is not met" in result.message
    assert result.nit < solve().nit


def test_fitting_a_gaussian_process():
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    def optimizer(objective, start, bounds):
        result = minimize(objective, start, jac=True, bounds=bounds, method=xcg.scipy_method())
        assert result.success
        return result.x, result.fun

    random = np.random.default_rng(0)
    x = random.uniform(0, 5, (40, 1))
    y = np.sin(2 * x[:, 0]) + 0.1 * random.standard_normal(40)
    kernel = 1.0 * kernels.RBF() + kernels.WhiteKernel(0.1)
    ours, theirs = (
        GaussianProcessRegressor(kernel, **how).fit(x, y).log_marginal_likelihood_value_
        for how in ({"optimizer": optimizer}, {})
    )
    assert ours == pytest.approx(theirs, abs=1e-4)


@pytest.mark.parametrize("shape", [(3, 1), (1, 3)])
def test_a_gradient_as_a_row_or_a_column(shape):
    def objective(x):
        return x @ x, np.reshape(2 * x, shape)

    assert minimize(objective, np.ones(3), jac=True, method=xcg.scipy_method()).success


def test_too_few_evaluations_for_one_gradient():
    result = minimize(
        lambda x: x @ x, np.ones(20), method=xcg.scipy_method(), options={"maxfun": 10}
    )
    assert (result.status, result.nfev) == (1, 21)


@pytest.mark.parametrize("given_to", ["xcg", "statsmodels"])
def test_statsmodels_keeps_the_bounds(given_to):
    logit = pytest.importorskip("statsmodels.discrete.discrete_model").Logit
    rng = np.random.default_rng(0)
    features = rng.normal(size=(300, 3))
    model = logit(rng.random(300) < 1 / (1 + np.exp(-features @ [2, -2, 0.3])), features)
    box = {"bounds": [(-1, 1)] * 3}
    ours, theirs = (box, {}) if given_to == "xcg" else ({}, box)
    fit = model.fit(method="minimize", min_method=xcg.scipy_method(**ours), disp=0, **theirs)
    assert fit.params[:2].tolist() == [1, -1]
