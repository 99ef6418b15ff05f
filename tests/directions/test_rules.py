"""Each rule against its formula, stated again in whole vectors."""

import itertools

import numpy as np
import pytest
from numpy.linalg import norm

import xcg
import xcg_problems
from tests.support.libraries import on, to_numpy
from xcg.algorithm.methods import METHODS

RULES = [name for name in METHODS if name not in ("auto", "ssbroyden")]
EXACT_DESCENT = ["smmar", "nn", "mfr", "krmi", "sisl", "prp3"]
CLASSICAL = ["fr", "prp", "prp+", "hs", "dy", "ls", "cd", "hz", "dk", "prp3", "mfr", "wyl",
             "vhs", "hassan-y", "hassan-g", "nn", "scg", "mscg", "scg-fr", "scg-prp",
             "smbfgs"]  # fmt: skip
LOOSE = xcg.line_search("strong-wolfe", c2=0.9)


def next_direction(name, g, p, d, a, drop, t_prev, mu=0.4, w=1.0):
    y, s = g - p, a * d
    t = s @ s / (s @ y)
    ratio = norm(g) / norm(p)
    cut = g @ g - ratio * abs(g @ p)
    mix = mu * p @ p + (1 - mu) * d @ d
    hassan = drop / a - p @ d / 2
    beta = {
        "fr": g @ g / (p @ p),
        "prp": g @ y / (p @ p),
        "prp+": max(0, g @ y / (p @ p)),
        "hs": g @ y / (d @ y),
        "dl": g @ (y - 0.1 * s) / (d @ y),
        "sd": 0,
        "dy": g @ g / (d @ y),
        "ls": -g @ y / (p @ d),
        "cd": -g @ g / (p @ d),
        "wyl": g @ (g - ratio * p) / (p @ p),
        "vhs": g @ (g - ratio * p) / (d @ y),
        "nprp": cut / (p @ p),
        "dprp": cut / (w * abs(g @ d) + p @ p),
        "rmil": g @ y / (d @ d),
        "rmil-dg": g @ y / (d @ (d - g)),
        "hrm": g @ (g - ratio * p) / mix,
        "mmar": cut / (norm(g) + p @ p),
        "amri": cut / (d @ d),
        "hassan-y": g @ y / hassan,
        "hassan-g": g @ g / hassan,
        "isl": g @ y / mix,
        "hz": max((y - 2 * d * (y @ y) / (d @ y)) @ g / (d @ y), 0.4 * p @ d / (d @ d)),
        "dk": max((y - s * (y @ y) / (s @ y)) @ g / (d @ y), 0.5 * g @ d / (d @ d)),
    }
    across = d - (g @ d) / (g @ g) * g  # the part of d that leaves the slope alone
    ends = sorted([beta["hassan-y"], beta["hassan-g"]])
    eye = np.eye(len(g))
    shear = eye - np.outer(s, y) / (s @ y)
    spectral_cd = -(1 - g @ d / (p @ d)) * g
    return {
        **{name: -g + value * d for name, value in beta.items()},
        "smmar": -g + beta["mmar"] * across,
        "mfr": -g + beta["fr"] * across,
        "krmi": -g + beta["rmil"] * across,
        "sisl": -g + beta["isl"] * across,
        "nn": -g + np.clip(g @ y / (across @ y), *ends) * across,
        "oki2": -(1 + beta["fr"] * (s @ y / (g @ y) - 1) + g @ s / (p @ p)) * g + beta["fr"] * s,
        "mscg": -t * g + (1 - t) * ((t * y - s) @ g) / ((1 - t) * (s @ y)) * s,
        "scg": -t * g + (t * y - s) @ g / (s @ y) * s,
        "scg-prp": -t * g + t * y @ g / (a * t_prev * p @ p) * s,
        "scg-fr": -t * g + t * g @ g / (a * t_prev * p @ p) * s,
        "sprp": -(d @ y / (p @ p) - (g @ d) * (g @ p) / (g @ g) / (p @ p)) * g + beta["prp"] * d,
        "scd": spectral_cd + beta["cd"] * d,
        "srmil": spectral_cd + beta["rmil"] * d,
        "scd-dy": spectral_cd + beta["cd" if g @ d <= 0 else "dy"] * d,
        "prp3": -g + beta["prp"] * d - g @ d / (p @ p) * y,
        "smbfgs": -(t * shear @ shear.T + np.outer(s, s) / (s @ y)) @ g,
        "bb": -t * g,
    }[name], t


def walk(method, seed=0, restart="never", **options):
    """(f, g, d, step, restarted) for each step of a solve with inexact searches."""
    problem = xcg_problems.get("gen_tridiagonal2", 8)
    x = np.random.default_rng(seed).uniform(-1, 0, 8)
    infos = []
    xcg.minimize(
        problem.value_and_grad, x, jac=True, method=method, line_search=LOOSE, restart=restart,
        maxiter=8, callback=infos.append, **options,
    )  # fmt: skip
    steps = []
    for info in infos:
        steps.append(
            (*problem.value_and_grad(x), (info.x - x) / info.step, info.step, info.restarted)
        )
        x = info.x
    return steps


@pytest.mark.parametrize(
    ("name", "parameters"),
    [(name, {}) for name in RULES]
    + [("isl", {"mu": 0.9}), ("sisl", {"mu": 0.1}), ("hrm", {"mu": 0.7}), ("dprp", {"w": 5.0})],
)
def test_a_rule_follows_its_formula(name, parameters):
    checked = 0
    for seed in range(3):
        t_prev = 1
        for (f0, p, d, a, _), (f, g, taken, _, restarted) in itertools.pairwise(
            walk(xcg.method(name, **parameters), seed)
        ):
            expected, t_prev = next_direction(name, g, p, d, a, f0 - f, t_prev, **parameters)
            assert restarted == (g @ expected >= 0)
            if restarted:
                expected, t_prev = -g, 1
            assert norm(taken - expected) <= 1e-7 * norm(expected)
            checked += not restarted
    assert checked >= 8


def test_there_are_40_rules():
    assert len(RULES) == 40


@pytest.mark.parametrize("name", EXACT_DESCENT)
def test_the_promised_slope(name):
    for _, g, d, _, _ in walk(name):
        assert g @ d == pytest.approx(-g @ g, rel=1e-8)


def test_powell_restarts_exactly_when_gradients_are_far_from_orthogonal():
    steps = [pair for seed in range(4) for pair in itertools.pairwise(walk("mfr", seed, "powell"))]
    expected = [bool(abs(new[1] @ old[1]) > 0.2 * new[1] @ new[1]) for old, new in steps]
    assert [new[4] for _, new in steps] == expected
    assert set(expected) == {True, False}


def linear_cg(matrix, b, count, inverse=None):
    x, r = np.zeros_like(b), b
    inverse = np.eye(len(b)) if inverse is None else inverse
    d = inverse @ r
    for _ in range(count):
        step = r @ inverse @ r / (d @ matrix @ d)
        x, r, old = x + step * d, r - step * matrix @ d, r
        d = inverse @ r + r @ inverse @ r / (old @ inverse @ old) * d
    return x


def random_quadratic(n=12):
    random = np.random.default_rng(1)
    root = random.standard_normal((2 * n, n))
    matrix, b = root.T @ root, random.standard_normal(n)
    return matrix, b, lambda x: (x @ matrix @ x / 2 - b @ x, matrix @ x - b)


@pytest.mark.parametrize("method", [*CLASSICAL, "auto", xcg.method(memory=2)])
@pytest.mark.parametrize("inverse", [None, np.diag(np.linspace(0.1, 2, 12))])
def test_exact_searches_on_a_quadratic_give_linear_cg(method, inverse):
    matrix, b, objective = random_quadratic()
    result = xcg.minimize(
        objective, 0 * b, jac=True, method=method, line_search="exact", maxiter=6,
        precondition=None if inverse is None else inverse.dot,
    )  # fmt: skip
    np.testing.assert_allclose(result.x, linear_cg(matrix, b, 6, inverse), atol=1e-8)


@on("numpy", "strict", "cupy", "jit")
def test_a_users_rule(lib):
    def own(p, floor=-1.0):
        return xcg.maximum(p.gy / p.pp, floor)

    problem = xcg_problems.get("ext_rosenbrock", 4)
    mine, built_in = (
        lib.minimize(problem.value_and_grad, lib.array(problem.start()), jac=True, method=method)
        for method in (xcg.method(own, floor=0.0), "PRP+")
    )
    assert mine.success
    np.testing.assert_array_equal(to_numpy(mine.x), to_numpy(built_in.x))


@pytest.mark.parametrize("answer", [np.nan, np.inf, (-1.0, 0), (0, 0, 0), (1, 0, np.nan)])
def test_an_uphill_or_non_finite_direction_restarts(answer):
    _, b, objective = random_quadratic()
    result = xcg.minimize(objective, 0 * b, jac=True, method=lambda p: answer, restart="never")
    assert result.success
    assert result.nrestart == result.nit - 1 > 0


def test_a_rule_may_take_any_keywords():
    def rule(p, **keywords):
        return keywords["share"] * p.gg / p.pp

    problem = xcg_problems.get("ext_wood", 4)
    found, expected = (
        xcg.minimize(problem.value_and_grad, problem.start(), jac=np.True_, method=m, maxiter=5).x
        for m in (xcg.method(rule, share=1), "fr")
    )
    np.testing.assert_allclose(found, expected)
