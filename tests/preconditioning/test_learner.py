"""The learner in a plain conjugate-gradient loop on quadratics, which gives it exact pairs."""

import json
import math

import numpy as np
import pytest
import scipy.ndimage

import xcg_problems
from tests.support.libraries import on
from xcg.algorithm.preconditioning import fit
from xcg.algorithm.preconditioning.flat_grids import likely_shapes
from xcg.algorithm.preconditioning.learner import Learner
from xcg.algorithm.preconditioning.pairs import Pair
from xcg_backends.choose import read_x0


def stencil(shape, edges, weights=None):
    """Minus the Laplacian, plus a little of the identity, as a function of flat vectors."""

    def times(v):
        u = v.reshape(shape)
        total = 1e-4 * u
        for axis, kind in enumerate(edges):
            if kind:
                lines = np.moveaxis(u, axis, 0)
                ends = [lines[[k]] * (kind.split("-")[k] == "free") for k in (0, -1)]
                ends = [lines[-1:], lines[:1]] if kind == "periodic" else ends
                bend = np.diff(np.concatenate([ends[0], lines, ends[1]]), 2, axis=0)
                total = total - np.moveaxis(bend, 0, axis)
        return total.ravel()

    return times if weights is None else lambda v: weights * times(weights * v)


def solved(hessian, x0, learner=None, most=5000, diagonal=None):
    """Returns the iterations to 1e-5 of the first residual, the learner and the last pairs."""
    layout = read_x0(x0).layout
    r = np.random.default_rng(0).standard_normal(layout.size)
    learner, target, pairs = learner or Learner(), 1e-5 * np.linalg.norm(r), []
    d, rz = 0.0, 1.0
    for iteration in range(1, most + 1):
        z = (
            learner.operator.times(r)
            if learner.operator
            else r * (1 if diagonal is None else diagonal)
        )
        d, rz = z + (r @ z) / rz * d, r @ z
        image = hessian(d)
        step = rz / (d @ image)
        r, pairs = r - step * image, [*pairs[-1:], Pair(step * d, step * image)]
        if np.linalg.norm(r) < target:
            break
        if iteration >= learner.due:
            old, learner = learner.operator, learner.after_try(iteration, layout, pairs, diagonal)
            assert learner.due >= iteration + 2
            if learner.operator is not old:
                d, pairs = 0.0, []
    return iteration, learner, pairs


def plain(hessian, x0, most=5000):
    return solved(hessian, x0, Learner(due=most + 1), most)


GRIDS = [
    ((48, 53), ("fixed", "fixed")),
    ((61, 40), ("periodic", "periodic")),
    ((45, 64), ("free", "fixed-free")),
    ((40, 30, 2), ("free-fixed", "free", None)),
    ((20, 23, 26), ("free", "free", "free")),
    ((2000,), ("fixed",)),
]


@pytest.mark.parametrize(("shape", "edges"), GRIDS)
@pytest.mark.parametrize("is_flat", [False, True])
def test_it_learns_a_stencil(shape, edges, is_flat):
    hessian, x0 = stencil(shape, edges), np.zeros(math.prod(shape) if is_flat else shape)
    iterations, learner, _ = solved(hessian, x0)
    assert learner.operator.spectra[0].grid.shape == shape
    assert iterations < min(45, plain(hessian, x0)[0] / 3)


@pytest.mark.parametrize(("shape", "edges"), GRIDS)
def test_the_rows_of_a_flat_vector_are_found(shape, edges):
    pair = plain(stencil(shape, edges), np.zeros(shape), 8)[2][-1]
    assert likely_shapes(pair)[0] == shape


@pytest.mark.parametrize(("shape", "edges"), GRIDS)
def test_smooth_steps_show_the_kind_of_each_edge(shape, edges):
    hessian = stencil(shape, edges)
    steps = [np.random.default_rng(k).standard_normal(shape) for k in (1, 2)]
    steps = [scipy.ndimage.gaussian_filter(s, 6, mode="nearest").ravel() for s in steps]
    pairs = [Pair(s, hessian(s)) for s in steps]
    assert fit.Fit(pairs, 0.0, fit.Grid.of(shape)).best_edges().edges == edges


def test_the_spectrum_is_the_inverse_of_the_stencils():
    shape, edges = (64, 48), ("free", "free")
    hessian = stencil(shape, edges)
    operator = solved(hessian, np.zeros(shape))[1].operator
    for waves in ((3, 2), (10, 0), (20, 30), (60, 40)):
        mode = np.outer(
            *(
                np.cos(np.pi * k * (np.arange(n) + 0.5) / n)
                for k, n in zip(waves, shape, strict=True)
            )
        ).ravel()
        assert 0.6 < mode @ operator(hessian(mode)) / (mode @ mode) < 1.6


@pytest.mark.parametrize(("contrast", "has_diagonal"), [(0.6, False), (4.0, True)])
def test_a_smooth_scale_is_learned_or_taken_from_the_diagonal(contrast, has_diagonal):
    shape = (64, 64)
    wave = np.sin(np.linspace(0, 7, 64))
    weights = np.exp(contrast * np.outer(wave, wave)).ravel()
    hessian = stencil(shape, ("fixed", "fixed"), weights)
    diagonal = weights**-2 if has_diagonal else None
    iterations, learner, _ = solved(hessian, np.zeros(shape), diagonal=diagonal)
    knots = np.linspace(0, 63, 17).round().astype(int)
    exact = -np.log(weights).reshape(shape)[np.ix_(knots, knots)]
    assert np.corrcoef(learner.operator.spectra[0].log_scale.ravel(), exact.ravel())[0, 1] > 0.8
    assert iterations < 70


def test_each_array_of_a_tree_has_its_own_units():
    one = stencil((40, 40), ("fixed", "fixed"))
    x0 = {"z": np.zeros((40, 40), complex), "c": np.zeros(3), "d": 0.0, "e": np.zeros((0, 20))}

    def hessian(v):
        return np.concatenate([one(v[:1600]), 1e-3 * one(v[1600:3200]), [1, 2, 3, 4] * v[3200:]])

    iterations, learner, _ = solved(hessian, x0)
    assert learner.operator.names == ("['z'].real", "['z'].imag", "['c']", "['d']", "['e']")
    assert iterations < plain(hessian, x0)[0] / 20


def no_grid(kind, n):
    random = np.random.default_rng(1)
    if kind == "shuffled":
        order, times = random.permutation(n), stencil((n // 50, 50), ("fixed", "fixed"))
        return lambda v: times(v[order])[np.argsort(order)]
    if kind == "rough scale":
        return stencil((n // 50, 50), ("fixed", "fixed"), np.exp(random.standard_normal(n)))
    scales = np.arange(1.0, n + 1) ** 2 if kind == "diagonal" else random.uniform(1, 2, n)
    return lambda v: scales * v


@pytest.mark.parametrize("kind", ["shuffled", "rough scale", "diagonal", "easy"])
@pytest.mark.parametrize("shape", [(60, 50), (3000,), (700, 50)])
def test_it_is_declined_where_it_cannot_help(kind, shape, monkeypatch):
    monkeypatch.setattr(fit.Fit, "spectrum", lambda *args: pytest.fail("adopted"))
    if kind != "rough scale":
        monkeypatch.setattr(fit, "transform", lambda *args: pytest.fail("a glance should do"))
    assert solved(no_grid(kind, math.prod(shape)), np.zeros(shape), most=70)[1].operator is None


def test_a_line_that_was_taken_for_a_square_is_put_right():
    x0 = np.zeros(50 * 50)
    square = solved(stencil((50, 50), ("fixed", "fixed")), x0)[1]._replace(due=4)
    assert square.operator.spectra[0].grid.shape == (50, 50)
    iterations, learner, _ = solved(stencil(x0.shape, ("fixed",)), x0, square)
    assert learner.operator.spectra[0].grid.shape == x0.shape and iterations < 50


def test_it_is_dropped_where_it_has_stopped_paying():
    x0 = np.zeros((60, 50))
    learner = solved(stencil(x0.shape, ("fixed", "fixed")), x0)[1]._replace(due=4)
    assert solved(no_grid("diagonal", 3000), x0, learner, 4)[1].operator  # one poor try is forgiven
    assert not solved(no_grid("diagonal", 3000), x0, learner, 12)[1].operator


def after_two_tries(pair_of, shape=(40, 36)):
    hessian = stencil(shape, ("fixed", "free"), np.exp(np.linspace(0, 1, 40 * 36)))
    first = plain(hessian, np.zeros(shape), 8)[2]
    layout, learner = read_x0(np.zeros(shape)).layout, Learner()
    second = plain(
        stencil(shape, ("free", "free"), np.exp(np.linspace(1, 0, 40 * 36))), np.zeros(shape), 9
    )[2]
    for iteration, pairs in ((8, first), (12, second)):
        given = [pair_of(pair.s, pair.y) for pair in pairs]
        old, learner = learner, learner.after_try(iteration, layout, given)
        assert learner.operator not in (None, old.operator)
    return learner


def assert_same_operator(learner, expected, factor=1.0):
    g = np.random.default_rng(0).standard_normal(40 * 36)
    assert repr(learner.operator) == repr(expected.operator)
    z = expected.operator(g)
    np.testing.assert_allclose(learner.operator(g) / factor, z, atol=1e-2 * abs(z).max())


@on("numpy", "strict", "torch")
@pytest.mark.parametrize(("dtype", "x", "f"), [(float, 1e-90, 1e50), (np.float32, 1e12, 1e-6)])
def test_the_fit_is_the_same_on_every_library_and_in_any_units(lib, dtype, x, f):
    def pair_of(s, y):
        return Pair(lib.array(s * x, dtype), lib.array(y * f / x, dtype))

    assert_same_operator(after_two_tries(pair_of), after_two_tries(Pair), x * x / f)


@on("strict", "torch")
def test_a_flat_grid_is_found_on_other_libraries(lib):
    s, y = plain(stencil(*GRIDS[3]), np.zeros(GRIDS[3][0]), 8)[2][-1][:2]
    assert likely_shapes(Pair(lib.array(s), lib.array(y)))[0] == GRIDS[3][0]


def test_rows_in_float32_with_scales_and_a_fit_that_keeps_nothing(monkeypatch):
    def stored(s, y):
        rows = [(v * 2.0**k).astype(np.float32) for v, k in ((s, 85), (y, 80))]
        for row in rows:
            row.flags.writeable = False
        return Pair(*rows, 2.0**-85, 2.0**-80)

    expected = after_two_tries(Pair)
    monkeypatch.setattr(fit, "KEPT_UP_TO", 0)
    assert_same_operator(after_two_tries(stored), expected)


def test_with_bounds_y_counts_only_where_s_has_moved():
    held = np.arange(40 * 36) < 100
    clean = after_two_tries(lambda s, y: Pair(s * ~held, y * ~held))
    found = after_two_tries(lambda s, y: Pair(s * ~held, y + 1e3 * held, bounded=True))
    assert_same_operator(found, clean)


@pytest.mark.parametrize("damage", [0.0, -1.0, np.nan, np.inf])
@pytest.mark.parametrize("which", [0, 1])
def test_a_useless_pair_changes_no_operator(damage, which):
    x0 = np.zeros((40, 36))
    pairs = plain(stencil(x0.shape, ("fixed", "free")), x0, 8)[2]
    pairs[which] = pairs[which]._replace(y=damage * pairs[which].y)
    for learner in (Learner(), after_two_tries(Pair)):
        for given in (pairs, pairs[:1], []):
            new = learner.after_try(20, read_x0(x0).layout, given)
            assert new.operator is learner.operator and new.due > 20


def test_a_saved_learner_goes_on_with_the_same_bits():
    problem = xcg_problems.get("cantilever", 40 * 20 * 2)
    at_zero, x0 = problem.value_and_grad(problem.start())[1], problem.start()

    def hessian(v):
        return problem.value_and_grad(v)[1] - at_zero

    for learner in (Learner(9), solved(hessian, x0, most=17)[1]._replace(due=4)):
        text, arrays = learner.described()
        copy = Learner.from_described(json.loads(json.dumps(text)), arrays)
        first, second = (solved(hessian, x0, own, 20)[2][-1].s for own in (learner, copy))
        assert (first == second).all()
    assert learner.operator
