"""The arguments and results of `minimize`."""

import collections
import subprocess
import sys

import array_api_strict
import numpy as np
import pytest

import xcg
import xcg_problems
from tests.support.libraries import on, to_numpy
from tests.support.objectives import ROSENBROCK_START, Recorder, quadratic, rosenbrock
from xcg.algorithm.methods import METHODS


def value(x):
    return rosenbrock(x)[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "smar"}, "unknown method 'smar'; did you mean 'smmar'"),
        ({"method": 3}, "not a method"),
        ({"method": lambda p: (1, 2, 3, 4)}, "must return beta"),
        ({"line_search": "golden"}, "unknown line search"),
        ({"restart": "always"}, "unknown restart"),
        ({"jac": None}, "gradient is missing"),
        ({"jac": "cs"}, "unknown finite-difference"),
        ({"jac": np.zeros(2)}, "jac cannot be"),
        ({"jac": "3-point", "maxfev": 4}, "takes 5 evaluations"),
        ({"jac": lambda x: x}, "pass jac=True"),
        ({"fun": value}, r"must return \(f, gradient\)"),
        ({"fun": 1.0}, "fun must be a function"),
        ({"fun": lambda x: (x, x)}, r"scalar, not an array of shape \(2,\)"),
        ({"fun": lambda x: (None, x)}, "real scalar, not NoneType"),
        ({"fun": lambda x: (1j, x)}, "not a complex"),
        ({"fun": lambda x: (1.0, x[:1])}, r"gradient has shape \(1,\), but x0 has shape \(2,\)"),
        ({"fun": lambda x: (1.0, x[:, None])}, "gradient has shape"),
        ({"fun": lambda x: (1.0, 1.0)}, "gradient has shape"),
        ({"fun": lambda x: (1.0, 1j * x)}, "gradient is complex"),
        ({"fun": lambda x: (1.0, array_api_strict.ones(2))}, "gradient has the array type"),
        ({"x0": []}, "x0 is empty"),
        ({"x0": "12"}, "x0 must be an array"),
        ({"x0": [[1, 2], [3]]}, "not a rectangular array"),
        ({"x0": np.array(["a"])}, "must hold numbers"),
        ({"x0": np.ones(2, np.float16)}, "16-bit"),
        ({"x0": {"a": np.ones(2)}, "fun": lambda x: (1.0, {"b": x["a"]})}, "structure of x0"),
        ({"gtol": -1}, "gtol must be"),
        ({"rtol": np.nan}, "rtol must be"),
        ({"gtol": "1e-3"}, "gtol must be a number"),
        ({"norm": 0.5}, "norm must be"),
        ({"maxiter": 1.5}, "maxiter must be a whole number"),
        ({"maxfev": 0}, "maxfev must be"),
        ({"max_step": 0}, "max_step must be positive"),
        ({"has_aux": True}, r"must return \(\(f, aux\), gradient\)"),
        ({"difference_step": 1e-3}, "is for jac='2-point'"),
        ({"fun": value, "jac": "2-point", "difference_step": 0}, "not zero"),
        ({"callback": 1}, "callback must be"),
        ({"precondition": np.ones(2)}, "lambda g: w"),
        ({"precondition": lambda g: g[:1]}, "preconditioner's result has shape"),
    ],
)
def test_a_wrong_call_names_the_cause(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        xcg.minimize(**{"fun": rosenbrock, "x0": ROSENBROCK_START, "jac": True, **options})


@on("strict", "cupy", "jax", "torch")
def test_wrong_results_raise_on_every_backend(lib):
    x0 = lib.array([1, 2])
    with pytest.raises(ValueError, match="must return a scalar"):
        xcg.minimize(lambda x: (x, x), x0, jac=True)
    with pytest.raises(ValueError, match="gradient has shape"):
        xcg.minimize(lambda x: (x[0], x[:1]), x0, jac=True)
    foreign = array_api_strict.ones(2) if lib.name == "jax" else np.ones(2)
    with pytest.raises(TypeError, match="array type"):
        xcg.minimize(lambda x: (x[0], foreign), x0, jac=True)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: xcg.line_search("strong-wolfe", c1=0.5, c2=0.1), "0 < c1 < c2 < 1"),
        (lambda: xcg.line_search("wolfe", c2=1), "0 < c1 < c2 < 1"),
        (lambda: xcg.line_search("conmin", c1=0), "0 < c1 < c2 < 1"),
        (lambda: xcg.line_search("approximate-wolfe", c1=0.6), "c1 < 0.5"),
        (lambda: xcg.line_search("armijo", c2=0.5), "no parameter 'c2'; it takes c1, quadratic"),
        (lambda: xcg.line_search("armijo", quadratic=-1), "must not be negative"),
        (lambda: xcg.line_search("nonmonotone", window=0), "at least 1"),
        (lambda: xcg.method("fr", mu=0.3), "no parameter 'mu'"),
        (lambda: xcg.method("isl", mu=3), "mu must lie between"),
        (lambda: xcg.method("auto", memory=0), "use method='dk'"),
    ],
)
def test_wrong_settings_name_the_cause(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_importing_xcg_loads_no_optional_package():
    code = "import sys, xcg; print({'jax', 'cupy', 'scipy', 'numba', 'torch'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


@on("numpy", "cupy", "jax")
def test_callback_history_and_progress(lib, capsys):
    infos, x0 = [], lib.array(ROSENBROCK_START)
    result = xcg.minimize(
        rosenbrock, x0, jac=True, method="nn", callback=infos.append, history=True, progress=True
    )
    assert [info.nit for info in infos] == list(range(1, result.nit + 1))
    for info in infos:  # so nothing handed out was changed later
        f, g = rosenbrock(to_numpy(info.x))
        np.testing.assert_allclose([info.fun, *to_numpy(info.jac)], [f, *g], atol=1e-11)
    for column in ("fun", "step", "restarted"):
        assert result.history[column][1:].tolist() == [getattr(info, column) for info in infos]
    assert result.history["gradient_norm"][0] == pytest.approx(215.6)
    first, last = result.history["nfev"][[0, -1]]
    assert first == 1 and 0 < result.nfev - last < 10  # the check comes after the last step
    assert result.nrestart == sum(info.restarted for info in infos) > 0
    assert f"xcg: {result.nit}it" in capsys.readouterr().err


@on("numpy", "jax")
def test_a_callback_can_stop_the_solve_or_raise(lib):
    def stop_at_three(info):
        if info.nit == 3:
            raise ending

    ending = StopIteration()
    result = xcg.minimize(rosenbrock, lib.array(ROSENBROCK_START), jac=True, callback=stop_at_three)
    assert (result.status, result.nit) == (xcg.Status.CALLBACK, 3)
    ending = KeyError("mine")
    with pytest.raises(KeyError) as caught:
        xcg.minimize(rosenbrock, lib.array(ROSENBROCK_START), jac=True, callback=stop_at_three)
    assert caught.value is ending


def test_points_given_to_the_objective_are_never_changed_and_nothing_prints(capfd):
    recorder = Recorder(rosenbrock)
    result = xcg.minimize(
        recorder, ROSENBROCK_START, jac=True, callback=lambda info: info.x.fill(0)
    )
    assert result.success
    assert [value(x) for x in recorder.points] == recorder.values
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("order", [np.inf, 2, 1, 3, -np.inf])
def test_the_solve_stops_at_the_first_point_within_tolerance(order):
    norms = []
    result = xcg.minimize(
        quadratic, np.zeros(300), jac=True, rtol=1e-4, gtol=0, norm=order,
        callback=lambda info: norms.append(np.linalg.norm(info.jac, order)),
    )  # fmt: skip
    tolerance = 1e-4 * np.linalg.norm(np.arange(1, 301), order)
    assert norms[-1] <= tolerance < min(norms[:-1], default=np.inf)
    assert f"{norms[-1]:.3g} <= tolerance {tolerance:.3g}" in result.message


@pytest.mark.parametrize("method", [name for name in METHODS if name != "ssbroyden"])
def test_an_exact_preconditioner(method):
    diagonal = np.logspace(0, 8, 50)
    result = xcg.minimize(
        lambda x: (diagonal @ (x - 1) ** 2 / 2, diagonal * (x - 1)), np.zeros(50), jac=True,
        method=method, precondition=lambda g: g / diagonal,
    )  # fmt: skip
    assert result.success
    assert result.nit <= 3


@pytest.mark.parametrize(
    "method",
    [name for name in METHODS if name not in ("auto", "ssbroyden")] + [xcg.method(memory=3)],
)
def test_preconditioning_is_a_change_of_variables(method):
    problem, root = xcg_problems.get("gen_tridiagonal2", 6), np.linspace(0.1, 0.3, 6)

    def stretched(u):
        f, g = problem.value_and_grad(root * u)
        return f, root * g

    options = {"jac": True, "method": method, "line_search": "exact", "maxiter": 3}
    start = problem.start() / 2
    direct = xcg.minimize(
        problem.value_and_grad, start, precondition=lambda g: root**2 * g, **options
    )
    np.testing.assert_allclose(
        direct.x, root * xcg.minimize(stretched, start / root, **options).x, atol=1e-6
    )


def test_preconditioning_on_every_backend(lib):
    weights = lib.array(np.arange(1, 21))
    result = xcg.minimize(quadratic, 0 * weights, jac=True, precondition=lambda g: g / weights**0.9)
    assert result.success
    assert result.nit < 10


@pytest.mark.parametrize("factor", [-1, 0, np.nan])
def test_a_bad_preconditioner_is_named(factor):
    result = xcg.minimize(quadratic, np.zeros(3), jac=True, precondition=lambda g: factor * g)
    assert (result.status, result.nfev) == (xcg.Status.BAD_PRECONDITIONER, 1)


Pair = collections.namedtuple("Pair", "first second")


@on("numpy", "strict", "cupy", "jax", "torch")
def test_structured_unknowns(lib):
    def objective(x):
        w, ((a, b),) = x["w"], x["rest"]
        f = lib.xp.sum((w - 1) ** 2) + lib.xp.sum((a - 2) ** 2) + (b - 3) ** 2
        return f, {"rest": [Pair(2 * (a - 2), 2 * (b - 3))], "w": 2 * (w - 1)}

    x0 = {"w": lib.array(np.zeros((2, 3))), "rest": [Pair([0, 0], lib.array(0))]}
    result = xcg.minimize(objective, x0, jac=True)
    for tree in (result.x, result.jac):
        assert (type(tree["rest"]), type(tree["rest"][0])) == (list, Pair)
        assert (tree["w"].shape, tree["rest"][0].second.shape) == ((2, 3), ())
    np.testing.assert_allclose(to_numpy(result.x["rest"][0].first), [2, 2])


@on("numpy", "jax")
def test_each_leaf_keeps_its_dtype(lib):
    def objective(x):
        return quadratic(x[0])[0] + quadratic(x[1])[0], (quadratic(x[0])[1], quadratic(x[1])[1])

    x0 = lib.array([0, 0], np.float32), lib.array([0, 0, 0])
    result = xcg.minimize(objective, x0, jac=True)
    assert result.success
    assert [leaf.dtype for leaf in result.x] == [np.float32, np.float64]


@on("numpy", "strict", "jax", "torch")
def test_complex_unknowns(lib):
    dtype = np.complex64 if lib.name in ("strict", "torch") else np.complex128
    c, z0 = lib.array([1, 1j], dtype), lib.array([0, 0], dtype)

    def objective(z):
        return lib.xp.sum(abs(z - c) ** 2)

    for jac in (lambda z: 2 * (z - c), None if lib.name == "jax" else "3-point"):
        result = xcg.minimize(objective, z0, jac=jac)
        assert result.x.dtype == result.jac.dtype == z0.dtype
        np.testing.assert_allclose(to_numpy(result.x), [1, 1j], atol=1e-4)


@on("numpy", "jax")
def test_the_complex_gradient_and_its_norm(lib):
    def objective(z):
        return lib.xp.sum(abs(z) ** 2) / 2

    jac = None if lib.name == "jax" else lambda z: z
    result = xcg.minimize(objective, lib.array([3 + 4j], complex), jac=jac, gtol=4.5, maxiter=0)
    np.testing.assert_allclose(result.jac, [3 + 4j])
    assert "gradient norm 5 > tolerance 4.5" in result.message


@on("torch")
def test_a_torch_gradient_from_autograd(lib):
    def objective(x):
        f = value(x.requires_grad_())
        return f, lib.xp.autograd.grad(f, x)[0]

    result = xcg.minimize(objective, lib.array(ROSENBROCK_START).requires_grad_(), jac=True)
    np.testing.assert_allclose(to_numpy(result.x), [1, 1], atol=1e-5)
