"""An operator as the metric: its directions against dense algebra, its forms, and its changes."""

import itertools
from pathlib import Path

import numpy as np
import pytest
import scipy.fft
import scipy.optimize
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import xcg
from tests.support.libraries import on, to_numpy
from xcg.algorithm.directions import auto, limited_memory
from xcg.algorithm.directions.auto import Schedule
from xcg_backends import native

N = 24
SAVED = Path(__file__).parent


def positive_definite(seed, size=N, spread=30):
    basis = np.linalg.qr(np.random.default_rng(seed).normal(size=(size, size)))[0]
    return basis * np.geomspace(1, spread, size) @ basis.T


HESSIAN, M = positive_definite(0, spread=300), positive_definite(1) / 3000
CENTRE = np.random.default_rng(2).normal(size=N)
BOX = -0.6, 0.6


def bowl(x, hessian=HESSIAN, centre=CENTRE):
    """Not a quadratic, so that the pairs are not symmetric."""
    e = x - centre
    slope = (hessian * e).sum(1)
    return (e * slope).sum() / 2 + (e**4).sum(), slope + 4 * e**3


def free(x, g, bounds):
    return g * ~(((x <= bounds[0]) & (g >= 0)) | ((x >= bounds[1]) & (g <= 0))) if bounds else g


def followable(d, x, g, bounds):
    return free(x, d * (free(x, g, bounds) != 0) * -1, bounds) * -1


def dense_bfgs(matrix, pairs):
    """The inverse Hessian, from the matrix scaled by the newest pair."""
    s, y = pairs[-1]
    inverse = matrix * (s @ y) / (y @ matrix @ y)
    for s, y in pairs:
        left = np.eye(len(s)) - np.outer(s, y) / (s @ y)
        inverse = left @ inverse @ left.T + np.outer(s, s) / (s @ y)
    return inverse


def iterates(solver, count):
    """x, its gradient and the next direction, at the start and after each step."""
    for steps in (0, *[1] * count):
        solver.run(bowl, jac=True, maxiter=steps)
        v = solver._solve.current.engine.sweeps.contents()
        yield np.array(v.x), np.array(v.gradient), np.array(v.d)


def assert_is_dense_bfgs(found, matrix, bounds, memory, tolerance=1e-9):
    pairs = []
    np.testing.assert_allclose(
        found[0][2], followable(-matrix @ free(*found[0][:2], bounds), *found[0][:2], bounds)
    )
    for (old_x, p, _), (x, g, d) in itertools.pairwise(found):
        pairs.append((x - old_x, free(x, g, bounds) - free(old_x, p, bounds)))
        newton = -dense_bfgs(matrix, pairs[-memory:]) @ free(x, g, bounds)
        expected = followable(newton, x, g, bounds)
        np.testing.assert_allclose(d, expected, atol=tolerance * abs(expected).max())


@pytest.fixture(params=["native", "reference"])
def plain_pairs(request, monkeypatch):
    """No pair is corrected or dropped, so that the direction is the textbook's."""
    from xcg.running.host.tape_engine import recording_of

    monkeypatch.setattr(limited_memory, "correction", lambda sy, *_: (0 * sy, 0 * sy, sy))
    monkeypatch.setattr(limited_memory, "_without_contradicted", lambda memory, *_: memory)
    monkeypatch.setattr("xcg.running.host.tape_engine.recording_of", recording_of.__wrapped__)
    if request.param == "reference":
        monkeypatch.setattr(native, "is_in_use", lambda: False)


@pytest.mark.parametrize("bounds", [None, BOX])
@pytest.mark.parametrize(("narrow", "unit"), [(False, 1), (True, 1), (True, 1e-40), (True, 1e3)])
def test_the_direction_is_dense_bfgs(plain_pairs, monkeypatch, bounds, narrow, unit):
    monkeypatch.setattr(auto, "FLOAT32_PAIRS_FROM", 1 if narrow else np.inf)
    matrix, options = unit * M, {"method": xcg.method(memory=4), "gtol": 0, "bounds": bounds}
    found = list(iterates(xcg.Solver(np.zeros(N), precondition=matrix, **options), 12))
    assert_is_dense_bfgs(found, matrix, bounds, 4, 1e-4 if narrow else 1e-9)
    if bounds:
        held = np.array([free(x, g, bounds) == 0 for x, g, _ in found], int)
        assert set(np.diff(held, axis=0).ravel()) == {-1, 0, 1}  # bounds are met, and left


@pytest.mark.parametrize("bounds", [None, BOX])
def test_the_metric_can_change_in_the_middle_of_a_solve(plain_pairs, bounds):
    method = xcg.method(memory=4)
    solver = xcg.Solver(np.zeros(N), method=method, gtol=1e-6, bounds=bounds)
    solver.run(bowl, jac=True, maxiter=2)
    for matrix in (M, positive_definite(3) / 1000):
        solver._solve.switch(method.schedule(N, True), matrix.dot)
        assert_is_dense_bfgs(list(iterates(solver, 5)), matrix, bounds, 4)
    solver._solve.switch(method.schedule(N, False), None)
    assert solver.run(bowl, jac=True).success


@on("numpy", "cupy", "torch", "jax")
@pytest.mark.parametrize("jac", [True, "3-point"])
def test_a_switch_of_the_metric_on_each_library(lib, monkeypatch, jac):
    monkeypatch.setattr(auto, "FLOAT32_PAIRS_FROM", 1)
    weights, method = np.geomspace(1, 1e3, 6), xcg.method(memory=3)

    def fun(x, weights=lib.array(weights)):  # noqa: B008
        f, g = (weights * (x - 1) ** 2).sum() / 2, weights * (x - 1)
        return (f, g) if jac is True else f

    solver = xcg.Solver(lib.array(np.zeros(6)), method=method, gtol=1e-5, bounds=(-3, 3))
    solve = solver._solve
    inverse = solve.setup.adapter.from_coordinates(1 / weights)
    for operator in (lambda g: g, None, lambda g: inverse * g):
        solver.run(fun, jac=jac, maxiter=1)
        with solve.setup.adapter.on_device():
            solve.switch(Schedule(method.schedule(6, bool(operator), bits=64).first), operator)
    assert solver.run(fun, jac=jac, maxiter=2).success


@pytest.mark.parametrize("in_core", [True, False])
def test_a_restart_from_the_best_point_preconditions_its_gradient(monkeypatch, in_core):
    monkeypatch.setenv("XCG_NATIVE", str(int(in_core)))
    solver = xcg.Solver(np.zeros(N), precondition=M, gtol=1e-6, bounds=BOX)
    for _ in range(60):
        x = solver.ask()
        f, g = bowl(x)
        solver.tell(1e-9 * f, g)  # f falls too little for any trial to be accepted
        engine = solver._solve.current.engine
        if (v := engine.sweeps.contents()).x.any():
            break
    assert (engine.count("counts.nit"), v.x.any()) == (0, True)
    g = bowl(v.x)[1]
    np.testing.assert_allclose(v.d, followable(-M @ free(v.x, g, BOX), v.x, g, BOX))


def test_a_warm_start_takes_no_rows_of_an_earlier_operator():
    method, other = xcg.method(memory=4), positive_definite(3) / 1000
    solver = xcg.Solver(np.zeros(N), method=method, precondition=M, gtol=0)
    solver.run(bowl, jac=True, maxiter=5)
    solver._solve._keep_curvature()
    solver._solve.switch(method.schedule(N, True), other.dot)
    solver.warm_start()
    solver.run(bowl, jac=True, maxiter=1)
    v = solver._solve.current.engine.sweeps.contents()
    np.testing.assert_allclose(v.z_rows, v.y_rows @ other, atol=1e-9)


def test_corrected_pairs_keep_their_rows_of_m_y(monkeypatch):
    for narrow_from in (1, np.inf):
        monkeypatch.setattr(auto, "FLOAT32_PAIRS_FROM", narrow_from)
        solver = xcg.Solver(np.zeros(N), precondition=M, gtol=0, bounds=(-1, 1))
        solver.run(bowl, jac=True, maxiter=25)
        engine = solver._solve.current.engine
        v, scales = engine.sweeps.contents(), engine.state.direction.memory.scales
        ratio = 1 if scales is None else scales.z[-1] / scales.y[-1]
        expected = M @ v.y_rows[-1]
        found = ratio * v.z_rows[-1].astype(float)
        np.testing.assert_allclose(found, expected, atol=1e-4 * abs(expected).max())


@pytest.mark.parametrize("bounds", [None, BOX])
def test_a_rule_takes_its_products_in_the_metric(bounds):
    solver = xcg.Solver(np.zeros(N), method="hs", restart="never", precondition=M, bounds=bounds)
    for (old_x, p, _), (x, g, d) in itertools.pairwise(iterates(solver, 8)):
        s, y = x - old_x, free(x, g, bounds) - free(old_x, p, bounds)
        z = M @ free(x, g, bounds)
        np.testing.assert_allclose(d, followable(-z + z @ y / (s @ y) * s, x, g, bounds), atol=1e-9)


@on("strict", "cupy", "torch", "jax", "jit")
@pytest.mark.parametrize(
    ("method", "dtype", "bounds"),
    [
        ("auto", np.float32, None),
        (xcg.method(memory=12), np.float64, BOX),
        ("mscg", np.float64, BOX),
    ],
)
def test_every_library_takes_the_same_steps(lib, monkeypatch, method, dtype, bounds):
    monkeypatch.setattr(auto, "FLOAT32_PAIRS_FROM", 1)
    options = {"jac": True, "method": method, "bounds": bounds, "gtol": 0, "maxiter": 8}
    expected = xcg.minimize(bowl, np.zeros(N), precondition=M, **options)
    xp, (hessian, centre, matrix) = lib.xp, (lib.array(a, dtype) for a in (HESSIAN, CENTRE, M))

    def fun(x):
        slope = xp.sum(hessian * (e := x - centre), axis=1)
        return xp.sum(e * slope / 2 + e**4), slope + 4 * e**3

    found = lib.minimize(fun, 0 * centre, precondition=matrix, **options)
    np.testing.assert_allclose(to_numpy(found.x), expected.x, atol=1e-3)


SIDE = 48
EIGENVALUES = 4 * np.sin(np.pi * np.arange(1, SIDE + 1) / (2 * SIDE + 2)) ** 2


def inverse_laplacian(g):
    return scipy.fft.idstn(scipy.fft.dstn(g, 1) / (EIGENVALUES[:, None] + EIGENVALUES), 1)


def membrane(u):
    padded, load = np.pad(u, 1), 10 / SIDE**2
    pull = 4 * u - padded[2:, 1:-1] - padded[:-2, 1:-1] - padded[1:-1, 2:] - padded[1:-1, :-2]
    return np.sum(u * (pull / 2 + load) + u**4 / SIDE**2), pull + load + 4 * u**3 / SIDE**2


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("method", ["auto", "mscg"])
@pytest.mark.parametrize("unit", [1, 1e6])
def test_bounds_that_hold_and_bounds_that_do_not(dtype, method, unit, monkeypatch):
    floor = (unit * (np.linspace(-1, 1, SIDE) ** 2 * -0.5 - 0.3) * np.ones((SIDE, 1))).astype(dtype)

    def solve(bounds, **options):
        def fun(x):
            assert bounds is None or (x >= bounds[0]).all()
            f, g = membrane(x.astype(float) / unit)
            return f, (g / unit).astype(dtype)

        result = xcg.minimize(fun, 0 * floor, jac=True, method=method, bounds=bounds, **options)
        assert result.success
        return result

    plain = {"gtol": 1e-5 / unit}
    given = plain | {"precondition": lambda g: unit**2 * inverse_laplacian(g)}
    assert solve((-5 * unit, 5 * unit), **given).nfev == solve(None, **given).nfev <= 20
    monkeypatch.setattr("xcg.running.host.learning.SMALLEST_SIZE", np.inf)
    with_it, without = (solve((floor, None), **options) for options in (given, plain))
    assert with_it.fun == pytest.approx(without.fun, rel=1e-4)
    assert with_it.nfev < 0.7 * without.nfev
    del given["gtol"]
    assert solve((floor, None), **given).fun == pytest.approx(without.fun, rel=1e-4)


@pytest.mark.parametrize("bounds", [None, BOX])
@pytest.mark.parametrize("size", [6, 40])
def test_with_differences_and_no_tolerance(bounds, size):
    hessian, centre = positive_definite(4, size, 1e4), np.linspace(-1, 1, size)
    options = {"precondition": np.linalg.inv(hessian), "bounds": bounds}
    exact = xcg.minimize(bowl, 0 * centre, (hessian, centre), jac=True, gtol=1e-7, bounds=bounds)
    found = xcg.minimize(
        lambda x: bowl(x, hessian, centre)[0], 0 * centre, jac="2-point", **options
    )
    assert found.success
    np.testing.assert_allclose(found.x, exact.x, atol=1e-3)


class OnlyMatvec:
    shape = M.shape

    def matvec(self, v):
        return M @ v


@pytest.mark.parametrize("form", [M, scipy.sparse.csr_array(M), aslinearoperator(M), OnlyMatvec()])
def test_scipys_forms_act_on_the_flattened_unknowns(form):
    options = {"jac": True, "gtol": 0, "maxiter": 5}
    expected = xcg.minimize(bowl, np.zeros(N), precondition=lambda g: M @ g, **options).x

    def on_a_tree(x):
        f, g = bowl(np.concatenate([x["a"].ravel(), x["b"]]))
        return f, {"a": g[:20].reshape(4, 5), "b": g[20:], "name": None}

    x0 = {"a": np.zeros((4, 5)), "name": "fixed", "b": np.zeros(4)}
    found = xcg.minimize(on_a_tree, x0, precondition=form, **options).x
    np.testing.assert_allclose([*found["a"].ravel(), *found["b"]], expected, atol=1e-9)

    options = {"precondition": form, "maxiter": 0}
    result = scipy.optimize.minimize(
        bowl, np.zeros(N), jac=True, method=xcg.scipy_method(), options=options
    )
    np.testing.assert_allclose(result.hess_inv.todense(), M, atol=1e-12)


def test_a_matrix_on_complex_unknowns_and_an_operator_on_columns():
    skew = np.triu(np.ones((N, N)), 1) / N
    hermitian = HESSIAN + 1j * (skew - skew.T)

    def fun(x, matrix):
        slope = matrix @ (x - 1)
        return np.vdot(x - 1, slope).real / 2, slope

    for matrix, x0 in (hermitian, np.zeros(N, complex)), (HESSIAN, np.zeros((N, 3))):
        inverse = aslinearoperator(np.linalg.inv(matrix))
        result = xcg.minimize(fun, x0, (matrix,), jac=True, gtol=1e-8, precondition=inverse)
        assert (result.success, result.nit) == (True, 1)


@pytest.mark.parametrize("form", [M, LinearOperator(M.shape, M.dot)])
def test_a_matrix_of_the_wrong_size_is_named(form):
    with pytest.raises(ValueError, match=r"flattened unknowns, so it needs shape \(6, 6\)"):
        xcg.minimize(bowl, np.zeros((2, 3)), jac=True, precondition=form)


@pytest.mark.parametrize("method", ["auto", "mscg"])
@pytest.mark.parametrize("in_core", [True, False])
def test_it_may_overwrite_its_argument_and_reuse_its_answer(monkeypatch, method, in_core):
    monkeypatch.setenv("XCG_NATIVE", str(int(in_core)))
    answer, seen = np.empty(N), []

    def untidy(g):
        np.matmul(M, g, out=answer)
        seen.append((g, np.isnan(g).any()))
        g[:] = np.nan
        return answer

    ends = []
    for precondition in (M, untidy):
        solver = xcg.Solver(np.zeros(N), method=method, gtol=0, precondition=precondition)
        solver.run(bowl, jac=True, maxiter=6)
        solver.warm_start()
        ends.append(solver.run(bowl, jac=True, maxiter=6).x)
    np.testing.assert_allclose(*ends, atol=1e-9)
    assert all(np.isnan(kept).all() and not was_spoiled for kept, was_spoiled in seen)


def test_it_sees_only_finite_gradients_and_a_rule_spares_it():
    def fun(x):
        return bowl(x) if abs(x).max() < 3 else (np.nan, np.full(N, np.nan))

    for method in ("auto", "mscg"):
        seen = []

        def precondition(g, seen=seen):
            seen.append(np.isfinite(g).all())
            return 1e3 * M @ g

        options = {"method": method, "precondition": precondition}
        result = xcg.minimize(fun, np.zeros(N), jac=True, gtol=1e-6, **options)
        assert result.success
        assert all(seen)
        assert len(seen) <= (result.nfev if method == "auto" else result.nit + 1)


@pytest.mark.parametrize("method", ["auto", "mscg"])
@pytest.mark.parametrize("gtol", [1e-3, None])
@pytest.mark.parametrize("in_core", [True, False])
def test_an_exception_in_it_loses_nothing(monkeypatch, method, gtol, in_core):
    monkeypatch.setenv("XCG_NATIVE", str(int(in_core)))
    calls, inverse = itertools.count(), np.linalg.inv(HESSIAN)

    def failing(g):
        if next(calls) % 2 == 0:
            raise KeyboardInterrupt
        return inverse @ g

    options = {"method": method, "gtol": gtol, "bounds": (-1.5, 1.5)}
    whole = xcg.Solver(np.zeros(N), precondition=inverse.dot, **options).run(bowl, jac=True)
    solver, result = xcg.Solver(np.zeros(N), precondition=failing, **options), None
    while result is None:
        try:
            result = solver.run(bowl, jac=True)
        except KeyboardInterrupt:
            continue
    assert (result.status, result.nfev, result.fun) == (whole.status, whole.nfev, whole.fun)


@pytest.mark.parametrize("late", [-1, np.nan])
@pytest.mark.parametrize("bounds", [None, BOX])
def test_one_that_goes_bad_later_is_named(late, bounds):
    calls = itertools.count()
    result = xcg.minimize(
        bowl, np.zeros(N), jac=True, gtol=1e-6, bounds=bounds,
        precondition=lambda g: M @ g * (late if next(calls) > 4 else 1),
    )  # fmt: skip
    assert result.status == xcg.Status.BAD_PRECONDITIONER
    assert result.fun < bowl(np.zeros(N))[0]


@pytest.mark.parametrize("method", ["auto", "mscg"])
def test_a_bounded_solver_is_saved_at_every_evaluation(monkeypatch, tmp_path, method):
    monkeypatch.setattr(auto, "FLOAT32_PAIRS_FROM", 1)
    options = {"method": method, "precondition": M, "bounds": BOX, "gtol": 0}
    whole = xcg.Solver(np.zeros(N), **options).run(bowl, jac=True, maxfev=15)
    solver = xcg.Solver(np.zeros(N), **options)
    for _ in range(15):
        solver.tell(*bowl(solver.ask()))
        solver.save(tmp_path / "solver.npz")
        solver = xcg.Solver.load(tmp_path / "solver.npz", precondition=M)
    assert solver.result.fun == whole.fun


@pytest.mark.parametrize("method", ["auto", "mscg"])
def test_a_solver_from_an_earlier_release_goes_on(method):
    """It was saved in format 2, after 6 iterations with these options."""
    options = {"method": method, "precondition": M, "gtol": 1e-6}
    expected = xcg.Solver(np.zeros(N), **options).run(bowl, jac=True, maxiter=10)
    solver = xcg.Solver.load(SAVED / f"preconditioned-{method}.npz", precondition=M)
    np.testing.assert_allclose(solver.run(bowl, jac=True, maxiter=4).x, expected.x, atol=1e-8)
    assert solver.run(bowl, jac=True).success
