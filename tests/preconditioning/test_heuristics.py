"""For each of the learner's heuristics, a problem that needs it."""

import contextlib
import itertools

import numpy as np
import pytest
import scipy.sparse
import scipy.spatial

import xcg
import xcg_problems
from xcg.algorithm.preconditioning import fit
from xcg.algorithm.preconditioning.learner import Learner


class Reached(Exception):
    pass


def evaluations(name, n, is_flat, most):
    """To 1e-6 of the whole decrease in f, or to the end of the budget."""
    grid, values = xcg_problems.get(name, n).shaped(), []
    least = xcg.minimize(grid.value_and_grad, grid.start(), jac=True, bounds=grid.bounds).fun
    problem = xcg_problems.get(name, n) if is_flat else grid

    def fun(x):
        values.append((found := problem.value_and_grad(x))[0])
        if values[-1] - least <= 1e-6 * (values[0] - least) or len(values) > most:
            raise Reached
        return found

    with contextlib.suppress(Reached):
        xcg.minimize(fun, problem.start(), jac=True, bounds=problem.bounds, gtol=0)
    return len(values)


GAINS = {
    "choosing the edges again": ("heated_plate", 127 * 129, False, 40),
    "choosing them without d": ("heated_plate", 89 * 91, True, 40),
    "trying fixed edges": ("combustion", 128**2, False, 17),
    "choosing edges at the adoption": ("anharmonic_chain", 3025, True, 15),
    "a floor under the sums for d": ("cantilever", 128 * 64 * 2, False, 75),
    "fields that alternate, and a short step of d": ("cantilever", 90 * 45 * 2, True, 100),
    "the old sums, and going back to a line": ("dixon3dq", 55**2, True, 60),
    "trying a square": ("nonnegative_deblur", 55**2, True, 62),
    "waiting while the gains shrink fast": ("tridiagonal_double_bordered", 70**2, True, 105),
    "ignoring low peaks, and a short wait": ("trend", 128**2, True, 21),
}


@pytest.mark.parametrize("heuristic", GAINS)
def test_it_saves_evaluations(heuristic):
    assert evaluations(*GAINS[heuristic]) <= GAINS[heuristic][-1]


def from_catalogue(name, n, shake=0.0):
    problem = xcg_problems.get(name, n)
    noise = shake * np.random.default_rng(0).standard_normal(n)
    return problem.value_and_grad, problem.start() * (1 + noise)


def crystal(cells=10):
    """Lennard-Jones atoms near the sites of a face-centred cubic lattice, listed cell by cell."""
    corners = np.array(list(itertools.product(range(cells), repeat=3)))[:, None]
    sites = 1.56 * (corners + np.r_[np.zeros((1, 3)), (1 - np.eye(3)[::-1]) / 2]).reshape(-1, 3)
    ends = scipy.spatial.KDTree(sites).query_pairs(1.7, output_type="ndarray")
    places = np.repeat(np.arange(len(ends)), 2), ends.ravel()
    bonds = scipy.sparse.csr_array((np.tile([1.0, -1.0], len(ends)), places))

    def fun(x):
        d = bonds @ x
        r2 = np.sum(d * d, axis=1, keepdims=True)
        power = 1 / (r2 * r2 * r2)
        return 4 * np.sum(power**2 - power), bonds.T @ (24 * (power - 2 * power**2) / r2 * d)

    return fun, sites + 0.03 * np.random.default_rng(0).standard_normal(sites.shape)


GLANCED_AT = {
    "separate pairs": lambda: from_catalogue("ext_rosenbrock", 70**2, 0.1),
    "separate fours": lambda: from_catalogue("ext_powell", 70**2, 0.1),
    "an easy problem": lambda: from_catalogue("diagonal1", 55**2),
    "the diagonal fits": lambda: from_catalogue("tridia", 100**2),
    "a diagonal will fit": lambda: from_catalogue("dixmaani", 3024),
    "no roughening": lambda: from_catalogue("impulse_noise", 3025),
}
FITTED = {"a doubtful line": crystal, "a late try": lambda: from_catalogue("fletchcr", 36**2)}


@pytest.mark.parametrize("reason", GLANCED_AT | FITTED)
def test_it_is_declined(reason, monkeypatch):
    if reason in GLANCED_AT:
        monkeypatch.setattr(fit, "transform", lambda *args: pytest.fail("a glance should do"))
    fun, x0 = (GLANCED_AT | FITTED)[reason]()
    monkeypatch.setattr(fit.Fit, "spectrum", lambda *args: pytest.fail("adopted"))
    assert xcg.minimize(fun, x0, jac=True, rtol=1e-6, maxiter=70).nit > 10


def test_tries_become_rare_where_nothing_speaks_for_a_grid(monkeypatch):
    tries, after_try = [], Learner.after_try

    def counted(self, iteration, layout, pairs, diagonal):
        tries.extend([iteration] if pairs else [])
        return after_try(self, iteration, layout, pairs, diagonal)

    monkeypatch.setattr(Learner, "after_try", counted)
    fun, x0 = from_catalogue("ext_wood", 70**2, 0.1)
    assert xcg.minimize(fun, x0, jac=True, maxiter=250).nit == 250
    assert 1 <= len(tries) <= 4


def test_a_close_fit_is_kept_with_no_restart(monkeypatch):
    fits, spectrum = [], fit.Fit.spectrum
    monkeypatch.setattr(fit.Fit, "spectrum", lambda *args: fits.append(1) or spectrum(*args))
    fun, x0 = from_catalogue("combustion", 64**2)
    assert xcg.minimize(fun, x0, jac=True).nit > 9 and len(fits) == 1
