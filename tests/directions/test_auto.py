"""The default method: against its formulas in whole matrices, and on what it is meant for."""

import dataclasses
import itertools

import numpy as np
import pytest
from numpy.linalg import norm

import xcg
import xcg_problems
from xcg.algorithm.directions.full_memory import FullMemory
from xcg_backends.sweeps import Storage


def walk(memory, learn_scales, bold, orders):
    """x, (f, g), d and step for each step on a curved problem, in units of many sizes."""
    problem, units = xcg_problems.get("gen_tridiagonal1", 40), np.logspace(-orders, orders, 40)

    def objective(x):
        f, g = problem.value_and_grad(units * x)
        return f, units * g

    x, infos = np.random.default_rng(0).uniform(1, 3, 40) / units, []
    method = xcg.method(memory=memory, learn_scales=learn_scales, bold=bold)
    xcg.minimize(objective, x, jac=True, method=method, maxiter=30, callback=infos.append)
    for info in infos:
        assert not info.restarted
        yield x, objective(x), (info.x - x) / info.step, info.step
        x = info.x


@pytest.mark.parametrize(
    ("memory", "bold"), [*((k, False) for k in (None, 1, 2, 3, 20)), (20, True)]
)
@pytest.mark.parametrize(("learn_scales", "orders"), [(True, 0.7), (True, 1.5), (False, 1.5)])
def test_auto_is_bfgs_on_corrected_pairs_from_a_learned_diagonal(
    memory, learn_scales, bold, orders
):
    eye, pairs, score, seen = np.eye(40), [], 0, set()
    steps = list(walk(memory, learn_scales, bold, orders))
    a, b, diagonal = np.zeros(40), np.zeros(40), np.ones(40)
    x, (f, g), d, _ = steps[0]
    from_sizes = learn_scales and abs(g * x).max() < 1e-2 * abs(g).max() * abs(x).max()
    assert from_sizes == (learn_scales and orders > 1)
    if from_sizes:
        diagonal, score = np.minimum(abs(x), 10 * f / abs(g)) ** 2, 1
        np.testing.assert_allclose(d / norm(d), -diagonal * g / norm(diagonal * g), rtol=1e-6)
    for (_, (_, p), d, step), (_, (_, g), taken, _) in itertools.pairwise(steps):
        s, y = step * d, g - p
        start = diagonal if learn_scales and score > 0.5 else np.ones(40)
        seen.add("scaled" if start is diagonal else "plain")
        plain, misfit = (np.log(y @ (w * y) * (s @ (s / w)) / (s @ y) ** 2) for w in (1, diagonal))
        score = 0.8 * score + 0.2 * (plain - 1.7 * misfit)
        new_a, new_b = s * s / diagonal / (s @ y), y * y * diagonal / (s @ y)
        a, b = (new_a.mean(), new_b.mean()) if from_sizes else (0.9 * a, 0.9 * b)
        a, b, from_sizes = a + new_a, b + new_b, False
        a, b = a + 1e-9 * a.mean(), b + 1e-9 * b.mean()
        change = np.sqrt(a / b)
        diagonal, a, b = diagonal * change, a / change, b * change

        if memory is not None:
            pairs = pairs[len(pairs) - min(memory - 1, len(pairs)) :]
            limit = 0.1 * (s @ y) if memory < 20 else np.inf
            while any((s @ y0 - s0 @ y) ** 2 > limit * (s0 @ y0) for s0, y0 in pairs):
                pairs = pairs[1:]
        uncorrected = (s @ (s / start) / (y @ (start * y))) ** 0.5
        for s0, y0 in pairs[-1:]:
            u, v = s @ y0 / (s0 @ y0), s0 @ y / (s0 @ y0)
            if (u - v) ** 2 * (s0 @ y0) < 1e-2 * (s - u * s0) @ (y - v * y0):
                s, y = s - u * s0, y - v * y0
                seen.add("corrected")
        pairs.append((s, y))
        theta = (
            s @ y / (y @ (start * y)) if memory else (s @ (s / start) / (y @ (start * y))) ** 0.5
        )
        inverse = np.diag((uncorrected if bold else theta) * start)
        for s, y in pairs:
            shear = eye - np.outer(s, y) / (s @ y)
            inverse = shear @ inverse @ shear.T + np.outer(s, s) / (s @ y)
        assert norm(taken + inverse @ g) <= 1e-5 * norm(taken)
    assert ("scaled" in seen, "corrected" in seen) == (learn_scales, memory != 1)


def test_a_new_dense_formula_with_two_matrices_loads_as_itself(tmp_path):
    @dataclasses.dataclass(frozen=True)
    class Other(FullMemory):
        storage: Storage = Storage(matrices=2)  # noqa: RUF009

    method = dataclasses.replace(xcg.method(), directions=Other())
    xcg.Solver(np.ones(3), method=method).save(path := tmp_path / "solver.npz")
    assert xcg.Solver.load(path, method=method)._solve.current.schedule.first == Other()


def test_no_cliff_as_n_grows():
    def per_unknown(n):
        turn = np.linalg.qr(np.random.default_rng(0).standard_normal((n, n)))[0]
        hessian = turn * np.logspace(0, 6, n) @ turn.T
        result = xcg.minimize(
            lambda x: (x @ (hessian @ x / 2 - 1), hessian @ x - 1), np.zeros(n), jac=True
        )
        assert result.success
        assert result.nrestart <= 1  # on going over to the matrices
        return result.nfev / n

    costs = [per_unknown(n) for n in (150, 200, 266, 355)]
    assert all(after < 2 * before for before, after in itertools.pairwise(costs))
