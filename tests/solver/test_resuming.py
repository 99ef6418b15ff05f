"""However a solve is broken up, it ends on the bits and counts of an unbroken one."""

import copy
import itertools
import pickle
import subprocess
import sys

import numpy as np
import pytest

import xcg
from tests.support.libraries import on, to_numpy
from tests.support.objectives import quadratic
from tests.support.solvers import assert_same, objective, start


def stepped(solver, fun, between=lambda solver: solver):
    while not solver.done:
        x = solver.ask()
        solver = between(solver)
        solver.tell(*fun(x))
    return solver.result


def through_pickle(solver):
    return pickle.loads(pickle.dumps(solver))


def in_pieces(solver, fun, **options):
    options = {"jac": True, "maxfev": 3} | options
    while (result := solver.run(fun, **options)).status in (xcg.Status.MAXFEV, xcg.Status.MAXITER):
        assert not solver.done
        solver = through_pickle(solver)
        assert_same(solver.result, result)
    assert solver.done
    return result


def after_exceptions(solver, fun, every=7, **options):
    calls = itertools.count(1)

    def failing(x):
        if next(calls) % every == 0:
            raise TimeoutError
        return fun(x)

    while True:
        try:
            return solver.run(failing, **{"jac": True} | options)
        except TimeoutError:
            pass


WAYS = stepped, in_pieces, after_exceptions


@pytest.mark.parametrize("n", [30, 3000, pytest.param(70_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("bounds", [None, (-2, 0.8)], ids=["free", "bounded"])
@pytest.mark.parametrize("method", ["auto", "smmar", "oki2", "nn", "mscg", "isl"])
def test_every_way_to_break_a_solve_up(n, bounds, method):
    options = {"bounds": bounds, "method": method, "gtol": 1e-6 if method == "auto" else 0.05}
    whole = xcg.minimize(objective, start(n), jac=True, **options)
    assert whole.success
    assert whole.nfev > 10
    for way in WAYS:
        assert_same(way(xcg.Solver(start(n), **options), objective), whole)


@pytest.mark.parametrize("native", ["1", "0"])
@pytest.mark.parametrize(
    ("n", "options"),
    [
        (210, {}),  # the matrices take over
        (12_000, {}),  # the memory grows
        (30, {"method": xcg.method(memory=1), "gtol": 0.1}),
        (30, {"method": xcg.method(memory=4), "norm": 2, "max_step": 0.2, "restart": 9}),
        (30, {"precondition": np.positive, "rtol": 1e-3}),
        (30, {"method": "bb", "gtol": 0.1}),
        (30, {"method": xcg.method("dl", t=0.5), "line_search": "conmin", "gtol": 0.1}),
        (4, {"gtol": 0}),
    ],
)
def test_with_each_kind_of_state(n, options, native, monkeypatch):
    monkeypatch.setenv("XCG_NATIVE", native)
    x0 = np.random.default_rng(0).uniform(-2, 2, n)
    whole = xcg.minimize(objective, x0, jac=True, **options)
    assert_same(in_pieces(xcg.Solver(x0, **options), objective, maxfev=5), whole)


@on("strict", "cupy", "jax", "torch")
@pytest.mark.parametrize("options", [{}, {"method": xcg.method(memory=3), "bounds": (-2, 0.8)}])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_on_other_libraries_with_a_tree(lib, options, dtype, tmp_path):
    def fun(tree):
        (f, g), (h, k) = quadratic(tree["b"]), quadratic(tree["a"][0])
        return f + h, {"b": g, "a": [k]}

    def through_a_file(solver):
        solver.save(tmp_path / "solver.npz")
        return xcg.Solver.load(tmp_path / "solver.npz")

    x0 = {"b": lib.array(np.zeros(4), dtype), "a": [lib.array([3, -1], dtype)]}
    whole = xcg.minimize(fun, x0, jac=True, **options)
    solver = xcg.Solver(x0, **options)
    while not solver.done:
        solver.run(fun, jac=True, maxiter=2)
        solver = through_a_file(through_pickle(solver))
    assert (type(solver.result.x["b"]), list(solver.result.x)) == (type(x0["b"]), ["b", "a"])
    assert solver.result.nfev == whole.nfev
    np.testing.assert_array_equal(to_numpy(solver.result.x["b"]), to_numpy(whole.x["b"]))

    by_hand = stepped(xcg.Solver(x0, **options), fun, through_a_file)
    assert by_hand.success
    np.testing.assert_allclose(to_numpy(by_hand.x["b"]), to_numpy(whole.x["b"]), atol=1e-3)


@pytest.mark.parametrize("jac", ["2-point", "3-point"])
def test_differences_are_taken_up_where_they_were(jac):
    calls = []

    def value(x):
        calls.append(None)
        return objective(x)[0]

    x0 = 0.01 * start(4)
    whole = xcg.minimize(value, x0, jac=jac)
    assert_same(in_pieces(xcg.Solver(x0), value, jac=jac, maxfev=11), whole)
    assert_same(after_exceptions(xcg.Solver(x0), value, every=3, jac=jac), whole)
    assert len(calls) == 3 * whole.nfev


ELSEWHERE = """
import sys, xcg, xcg_problems
solver = xcg.Solver.load(sys.argv[1])
problem = xcg_problems.get("ext_rosenbrock", len(solver.result.x))
solver.run(problem.value_and_grad, jac=True, history=True)
solver.save(sys.argv[1])
"""


@pytest.mark.parametrize("n", [30, 3000, 70_000])
def test_saved_by_a_callback_and_finished_in_another_process(n, tmp_path):
    path, options = tmp_path / "checkpoint", {"jac": True, "history": True}
    solver = xcg.Solver(start(n), bounds=(-2, 0.8))
    whole = solver.run(
        objective, callback=lambda info: info.nit == 9 and solver.save(path), **options
    )
    subprocess.check_call([sys.executable, "-c", ELSEWHERE, path])
    found = xcg.Solver.load(path).result
    assert_same(found, whole)
    assert_same(found, xcg.minimize(objective, start(n), jac=True, bounds=(-2, 0.8)))
    np.testing.assert_equal(found.history, whole.history)


def test_a_copy_and_a_result_stay_as_they_were():
    solver = xcg.Solver(start(30))
    early = solver.run(
        lambda x: ((objective(x)[0], x[0]), objective(x)[1]), jac=True, maxiter=5, has_aux=True
    )
    twin, kept = copy.deepcopy(solver), copy.deepcopy(early)
    whole = solver.run(objective, jac=True)
    assert_same(early, kept)
    assert twin.result.aux == early.x[0]
    assert_same(twin.run(objective, jac=True), whole)
