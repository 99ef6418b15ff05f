"""M spreads a step over the grid, but not onto unknowns that are held by a gradient of 0."""

import pickle

import numpy as np
import pytest

import xcg
from tests.iteration.test_verdict import membrane_with_held_edges
from tests.stored.states import long_valley, start
from tests.support.libraries import on, to_numpy
from tests.support.objectives import Recorder


@pytest.mark.parametrize("options", [{}, {"gtol": 1e-7}, {"gtol": 1e-7, "history": True}])
def test_a_flat_inside_moves_at_once_and_the_edges_never(options):
    fun, x0, is_inside = membrane_with_held_edges(160, 0, float)
    recorder = Recorder(fun)
    result = xcg.minimize(recorder, x0, jac=True, **options)
    assert result.success and (result.x == x0)[~is_inside].all()
    # Without M, a step needs 160 evaluations just to cross the grid.
    assert result.nfev == len(recorder.points) < 160


@on("strict", "cupy", "jax", "torch")
def test_on_every_library_and_in_a_tree(lib):
    fun, x0, is_inside = membrane_with_held_edges(48, 0, float)

    def on_tree(x):
        (f, g), (other_f, other_g) = (fun(to_numpy(part)) for part in x)
        return lib.array(f + other_f), [lib.array(g), lib.array(other_g)]

    solver = xcg.Solver([lib.array(x0), lib.array(2 * x0)])
    for _ in range(15):
        solver.tell(*on_tree(solver.ask()))
    assert solver.result.preconditioner is not None
    assert (to_numpy(solver.result.x[0]) == x0)[~is_inside].all()


def test_stepping_and_saving_at_any_point_change_nothing():
    fun, x0, _ = membrane_with_held_edges(40, 0, float)
    whole, solver = xcg.minimize(fun, x0, jac=True, gtol=1e-4), xcg.Solver(x0, gtol=1e-4)
    while not solver.done:
        solver.tell(*fun(solver.ask()))
        solver = pickle.loads(pickle.dumps(solver))
    assert whole.preconditioner is not None and solver.result.nfev == whole.nfev
    np.testing.assert_array_equal(solver.result.x, whole.x)


def test_the_learned_operator_holds_them_in_another_solve():
    fun, x0, is_inside = membrane_with_held_edges(40, 3, float)
    learned = xcg.minimize(fun, x0, jac=True, gtol=1e-4).preconditioner
    result = xcg.minimize(fun, x0, jac=True, precondition=learned, method="hz", gtol=1e-4)
    assert result.success and (result.x == x0)[~is_inside].all()


def test_a_warm_start_may_hold_more():
    fun, *_ = membrane_with_held_edges(40, 3, float)

    def anchored(x):
        f, g = fun(np.pad(x, 1))
        return f, g[1:-1, 1:-1]

    def with_a_pin(x):
        f, g = anchored(x)
        g[20, 20] = 0
        return f + x.sum(), g + (g != 0)

    solver = xcg.Solver(np.zeros((38, 38)), gtol=1e-4)
    first = solver.run(anchored, jac=True)
    solver.warm_start()
    second = solver.run(with_a_pin, jac=True)
    assert first.preconditioner is not None and second.success
    assert second.x[20, 20] == first.x[20, 20] and second.x[10, 10] < 0.9 * first.x[10, 10]


@pytest.mark.parametrize(("dtype", "gtol"), [("float64", 1e-9), ("float32", 1e-4)])
def test_a_gradient_without_its_mean_keeps_the_sum(dtype, gtol):
    fun, *_ = membrane_with_held_edges(66, 0.01, dtype)

    def projected(x):
        f, g = fun(np.pad(x, 1))
        return f, g[1:-1, 1:-1] - g[1:-1, 1:-1].mean()

    result = xcg.minimize(projected, np.ones((64, 64), dtype), jac=True, gtol=gtol)
    assert result.success and result.preconditioner is not None
    assert result.x.mean() == pytest.approx(1, abs=1e-4)


def test_a_source_and_a_sink_keep_no_sum():
    """The gradient adds up to 0 only until the steps reach an edge."""
    fun, *_ = membrane_with_held_edges(98, 0, float)
    wells = np.zeros((96, 96))
    wells[20, 30], wells[60, 70] = 1, -1

    def energy(x):
        f, g = fun(np.pad(x, 1))
        return f - np.sum(wells * x), g[1:-1, 1:-1] - wells

    result = xcg.minimize(energy, 0 * wells, jac=True, gtol=1e-8)
    assert result.success and result.nfev < 60


@pytest.mark.parametrize("steps", [0, 22, 30])
def test_nothing_is_learned_where_only_a_few_unknowns_move(steps):
    x0 = xcg.minimize(long_valley, start(10_002), jac=True, maxiter=steps).x
    result = xcg.minimize(long_valley, x0, jac=True, maxiter=150)
    assert result.preconditioner is None and (result.x[12:] == 1).all()
