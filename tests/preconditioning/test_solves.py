"""Whole solves in which `auto` learns a preconditioner."""

import copy
import functools
import json
import pickle

import numpy as np
import pytest
import scipy.optimize

import xcg
import xcg_problems
from tests.support import interruptions
from tests.support.libraries import on, to_numpy
from xcg.algorithm.directions import auto
from xcg.algorithm.preconditioning.learned import LearnedPreconditioner
from xcg.running.host import learning

SHAPE = (50, 46)
ROWS, COLUMNS = np.mgrid[0 : 1 : SHAPE[0] * 1j, 0 : 1 : SHAPE[1] * 1j]
LOAD = 0.01 * np.sin(5 * ROWS + 3 * COLUMNS**2) + 0.01 * (ROWS > 0.7)
ZEROS = np.zeros(SHAPE)


def membrane(u, load=LOAD):
    """It is clamped round its edge, and stiffens as it sags."""
    p = np.pad(u.reshape(SHAPE), 1)
    v = p[1:-1, 1:-1]
    pull = 4 * v - p[2:, 1:-1] - p[:-2, 1:-1] - p[1:-1, 2:] - p[1:-1, :-2]
    f = np.sum(v * (pull / 2 - load) + 0.01 * v**4, dtype=float)
    return f, (pull - load + 0.04 * v**3).astype(u.dtype).reshape(u.shape)


def unlearned(solve):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(learning, "SMALLEST_SIZE", np.inf)
        return solve()


@functools.cache
def plain(lower=None):
    solve = functools.partial(xcg.minimize, membrane, ZEROS, jac=True, bounds=(lower, None))
    return unlearned(solve)


@on("numpy", "strict", "jax", "torch", "cupy")
@pytest.mark.parametrize(("dtype", "lower"), [(float, None), (np.float32, None), (float, -0.1)])
def test_it_saves_most_evaluations(lib, dtype, lower):
    def fun(u):
        f, g = membrane(to_numpy(u))
        assert lower is None or to_numpy(u).min() >= lower
        return float(f), lib.array(g, dtype)

    result = xcg.minimize(fun, lib.array(ZEROS, dtype), jac=True, bounds=(lower, None))
    assert result.success and result.nfev < plain(lower).nfev / 2
    assert float(result.fun) == pytest.approx(plain(lower).fun, rel=1e-5)
    assert repr(result.preconditioner).startswith("LearnedPreconditioner(50 ")


@pytest.mark.parametrize(("unit", "height"), [(1e-40, 1.0), (1e20, 1e-80), (1.0, 1e100)])
def test_units_do_not_matter(unit, height):
    def fun(u):
        f, g = membrane(u / unit)
        return height * f, height / unit * g

    result = xcg.minimize(fun, ZEROS.ravel(), jac=True)
    assert result.success and result.nfev < 0.6 * plain().nfev
    np.testing.assert_allclose(result.x / unit, plain().x.ravel(), atol=1e-3)


def test_a_tree_with_a_complex_array():
    def fun(x):
        (a, da), (b, db), (c, dc) = map(membrane, (x["z"].real, x["z"].imag, x["u"] / 100))
        return a + b + c, {"z": da + 1j * db, "u": dc / 100}

    result = xcg.minimize(fun, {"z": ZEROS + 0j, "u": ZEROS}, jac=True, gtol=1e-8)
    assert result.success and result.nfev < 80
    assert result.fun == pytest.approx(3 * plain().fun)


@pytest.mark.slow
def test_finite_differences():
    line = np.sin(np.linspace(0, 4, 1000)) / 1e3

    def fun(u):
        return np.sum(np.diff(u, prepend=0, append=0) ** 2) / 2 - line @ u

    best = fun(scipy.linalg.solveh_banded(np.outer([-1, 2], np.ones(1000)), line))
    result = xcg.minimize(fun, np.zeros(1000), jac="2-point", maxiter=40)
    assert result.preconditioner and result.fun == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize(
    "options",
    [{"method": xcg.method(learn_scales=False)}, {"precondition": np.positive}, {"method": "hz"}],
)
def test_what_turns_it_off(options):
    assert xcg.minimize(membrane, ZEROS, jac=True, maxiter=30, **options).preconditioner is None


def test_declined_tries_change_no_iterate():
    order = np.random.default_rng(0).permutation(ZEROS.size)

    def shuffled(u):
        f, g = membrane(u[order])
        return f, g[np.argsort(order)]

    solve = functools.partial(xcg.minimize, shuffled, ZEROS.ravel(), jac=True)
    found, expected = solve(), unlearned(solve)
    assert found.preconditioner is None and found.nfev == expected.nfev > 64
    np.testing.assert_array_equal(found.x, expected.x)


def skewed(v):
    return v + 30 * np.roll(v, 7) - 30 * np.roll(v, -7)


def partial(v):
    return v * (np.arange(v.size) < 900)


@pytest.mark.parametrize("damage", [np.negative, np.zeros_like, lambda v: v * np.nan, skewed])
@pytest.mark.parametrize("sound_calls", [0, 3])
@pytest.mark.parametrize("gtol", [None, 1e-7])
def test_a_bad_operator_never_ends_a_solve(damage, sound_calls, gtol, monkeypatch):
    calls, times = [], LearnedPreconditioner.times

    def damaged(self, v):
        calls.append(None)
        return times(self, v) if len(calls) <= sound_calls else damage(times(self, v))

    monkeypatch.setattr(LearnedPreconditioner, "times", damaged)
    result = xcg.minimize(membrane, ZEROS, jac=True, gtol=gtol)
    assert len(calls) > sound_calls and result.success
    assert result.fun == pytest.approx(plain().fun, rel=1e-8)


@pytest.mark.parametrize("gtol", [None, 1e-7])
def test_an_operator_that_hides_unknowns_gives_no_false_success(gtol, monkeypatch):
    times = LearnedPreconditioner.times
    monkeypatch.setattr(LearnedPreconditioner, "times", lambda m, v: partial(times(m, partial(v))))
    result = xcg.minimize(membrane, ZEROS, jac=True, gtol=gtol)
    assert result.success and result.fun == pytest.approx(plain().fun, rel=1e-8)


def test_a_wrong_gradient_is_still_reported():
    def fun(u):
        f, g = membrane(u)
        return f, g - LOAD / 2

    solve = functools.partial(xcg.minimize, fun, ZEROS, jac=True, gtol=1e-7)
    assert solve().status == unlearned(solve).status == xcg.Status.BAD_GRADIENT


def test_a_dense_memory_takes_over_in_its_time(monkeypatch):
    monkeypatch.setattr(auto, "MATRIX_ENTRIES_PER_ITERATION", 100_000)
    problem = xcg_problems.get("combustion", 33 * 33).shaped()
    auto._schedule.cache_clear()
    solver = xcg.Solver(problem.start(), gtol=0)
    solver.run(problem.value_and_grad, jac=True, maxiter=9)
    assert solver._solve.learned
    solver.run(problem.value_and_grad, jac=True, maxiter=5)
    solver = copy.deepcopy(solver)
    solver.warm_start()
    assert solver.run(problem.value_and_grad, jac=True, maxiter=5).nit == 5
    auto._schedule.cache_clear()
    assert solver._solve.operator is None and solver._solve.current.schedule.first.storage.matrices


def test_the_result_serves_a_rule_and_a_solve_under_jit():
    jax = pytest.importorskip("jax")
    result = pickle.loads(pickle.dumps(xcg.minimize(membrane, ZEROS, jac=True)))
    learned = result.preconditioner
    assert len(pickle.dumps(learned)) < ZEROS.nbytes / 4
    found = xcg.minimize(membrane, ZEROS, jac=True, method="mscg", precondition=learned, gtol=1e-8)
    assert found.success and found.nit < 30 and found.preconditioner is None

    def energy(u):
        p = jax.numpy.pad(u, 1)
        stretch = sum((jax.numpy.diff(p, axis=axis) ** 2).sum() for axis in (0, 1))
        return stretch / 2 + (0.01 * u**4 - LOAD * u).sum()

    found = jax.jit(lambda u: xcg.minimize(energy, u, precondition=learned, gtol=1e-8))(ZEROS)
    assert found.success and found.nit < 30 and found.preconditioner is None
    assert jax.jit(lambda r: r)(xcg.minimize(energy, jax.numpy.asarray(ZEROS))).preconditioner


def test_through_scipy_with_hess_inv():
    method = xcg.scipy_method(gtol=1e-9)
    result = scipy.optimize.minimize(membrane, ZEROS.ravel(), jac=True, method=method)
    assert result.success and result.nfev < plain().nfev / 2 and result.preconditioner
    v = np.random.default_rng(0).standard_normal(ZEROS.size)
    image = (membrane(result.x + 1e-6 * v)[1] - result.jac) / 1e-6
    for each in result, pickle.loads(pickle.dumps(result)):
        assert np.linalg.norm(each.hess_inv @ image - v) < 0.35 * np.linalg.norm(v)


@pytest.mark.parametrize("history_size", [None, 5])
def test_in_the_pytorch_optimizer(history_size):
    torch = pytest.importorskip("torch")
    u = torch.zeros(SHAPE, dtype=torch.float64, requires_grad=True)

    def closure():
        f, g = membrane(u.detach().numpy())
        u.grad = torch.from_numpy(g)
        return torch.tensor(f)

    state = None
    for _ in range(4):
        optimizer = xcg.torch_optimizer([u], max_iter=8, history_size=history_size)
        if state:
            optimizer.load_state_dict(state)
        optimizer.step(closure)
        state = optimizer.state_dict()
    assert optimizer.result.preconditioner
    assert float(closure()) == pytest.approx(plain().fun, rel=1e-7)


@pytest.mark.parametrize(("native", "stops"), [("1", range(1, 16)), ("0", (4, 9))])
@pytest.mark.parametrize("bounds", [None, (-0.1, None)])
def test_a_saved_solver_goes_on_with_the_same_bits(native, stops, bounds, tmp_path, monkeypatch):
    monkeypatch.setenv("XCG_NATIVE", native)
    whole = xcg.minimize(membrane, ZEROS, jac=True, bounds=bounds, gtol=1e-8)
    for stop in stops:
        solver = xcg.Solver(ZEROS, bounds=bounds, gtol=1e-8)
        solver.run(membrane, jac=True, maxfev=stop + 1)
        solver.save(tmp_path / "solver.npz")
        solver = xcg.Solver.load(tmp_path / "solver.npz")
        while not solver.done:
            solver.tell(*membrane(solver.ask()))
        np.testing.assert_array_equal(solver.result.x, whole.x)
        np.testing.assert_array_equal(
            solver.result.preconditioner(LOAD), whole.preconditioner(LOAD)
        )


@pytest.mark.parametrize("change", [{"learner": None}, {"grids": [[[46, 46], ["free", "free"]]]}])
def test_a_saved_operator_that_does_not_fit_is_refused(change):
    solver = xcg.Solver(ZEROS)
    solver.run(membrane, jac=True, maxiter=12)
    version, description, *rest = solver.__getstate__()
    description = json.loads(json.dumps(description))
    (description if "learner" in change else description["learner"]).update(change)
    with pytest.raises(ValueError, match="preconditioner"):
        solver.__setstate__((version, description, *rest))


def test_an_interruption_anywhere_changes_nothing():
    def run(solver):
        return solver.run(membrane, jac=True, maxiter=12 - solver.result.nit)

    start = xcg.Solver(ZEROS)
    start.run(membrane, jac=True, maxiter=3)
    expected = run(copy.deepcopy(start))
    assert expected.preconditioner
    calls = interruptions.at_call(-1, functools.partial(run, copy.deepcopy(start)))
    cut_short = 0  # Python ignores an exception that comes while it closes a generator
    for k in np.random.default_rng(0).permutation(calls)[:25]:
        solver = copy.deepcopy(start)
        try:
            interruptions.at_call(k, functools.partial(run, solver))
        except interruptions.Interruption:
            cut_short += 1
            for each in copy.deepcopy(solver), solver:
                np.testing.assert_array_equal(run(each).x, expected.x)
    assert cut_short >= 20


@pytest.mark.parametrize("gtol", [1e-8, 0.0])
def test_a_warm_start_keeps_it(gtol):
    """With a tolerance of 0 the first solve ends in trouble, and so with the diagonal."""
    solver, load = xcg.Solver(ZEROS, gtol=gtol), LOAD[::-1]
    learned = solver.run(membrane, jac=True).preconditioner
    solver = copy.deepcopy(solver)
    solver.warm_start()
    result = solver.run(membrane, args=(load,), jac=True, maxiter=1)
    np.testing.assert_array_equal(result.preconditioner(LOAD), learned(LOAD))
    result = solver.run(membrane, args=(load,), jac=True, maxiter=15)
    assert abs(result.jac).max() < 1e-6
