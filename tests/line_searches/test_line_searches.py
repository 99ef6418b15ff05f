"""Each search's accepted step against its own conditions."""

import csv
import dataclasses
import math
from importlib import resources

import numpy as np
import pytest

import xcg
import xcg_problems
from tests.support.objectives import quadratic
from xcg.algorithm.line_searches import interpolation
from xcg.algorithm.line_searches.line import Line, Sample
from xcg_backends.scalars import FALSE, ONE

EPS = np.finfo(float).eps


def wiggly(a, beta=0.01, waves=39):
    if abs(a - 1) >= beta:
        base, slope = abs(a - 1), np.sign(a - 1)
    else:
        base, slope = (a - 1) ** 2 / (2 * beta) + beta / 2, (a - 1) / beta
    angle = waves * np.pi * a / 2
    return base + 2 * (1 - beta) / (waves * np.pi) * np.sin(angle), slope + (1 - beta) * np.cos(
        angle
    )


def yanai(b1, b2):
    w1, w2 = np.hypot(1, b1) - b1, np.hypot(1, b2) - b2

    def phi(a):
        r1, r2 = np.hypot(1 - a, b2), np.hypot(a, b1)
        return w1 * r1 + w2 * r2, w1 * (a - 1) / r1 + w2 * a / r2

    return phi


# The six functions of More and Thuente (1994).
MORE_THUENTE = [
    lambda a: (-a / (a * a + 2), (a * a - 2) / (a * a + 2) ** 2),
    lambda a: ((a + 0.004) ** 4 * (a - 1.996), (a + 0.004) ** 3 * (5 * (a + 0.004) - 8)),
    wiggly,
    yanai(0.001, 0.001),
    yanai(0.01, 0.001),
    yanai(0.001, 0.01),
]


def armijo(c1, a, rise, s0):
    return rise <= c1 * a * s0


CONDITIONS = {
    xcg.line_search("strong-wolfe"): lambda a, r, s0, s: (
        armijo(1e-4, a, r, s0) and abs(s) <= -0.1 * s0
    ),
    xcg.line_search("strong-wolfe", c1=1e-3, c2=2e-3): lambda a, r, s0, s: (
        armijo(1e-3, a, r, s0) and abs(s) <= -2e-3 * s0
    ),
    xcg.line_search("wolfe", c2=0.5): lambda a, r, s0, s: armijo(1e-4, a, r, s0) and s >= 0.5 * s0,
    xcg.line_search("approximate-wolfe"): lambda a, r, s0, s: (
        s >= 0.9 * s0 and (armijo(0.1, a, r, s0) or (r <= 1e-5 and s <= -0.8 * s0))
    ),
    xcg.line_search("exact"): lambda a, r, s0, s: r < 0 and abs(s) <= max(-1e-6 * s0, 1e-7),
    xcg.line_search("armijo", c1=0.3): lambda a, r, s0, s: armijo(0.3, a, r, s0),
    xcg.line_search("armijo", quadratic=2.0): lambda a, r, s0, s: r <= 1e-4 * a * s0 - 2 * a * a,
    xcg.line_search("nonmonotone"): lambda a, r, s0, s: armijo(1e-4, a, r, s0),
    xcg.line_search("conmin"): lambda a, r, s0, s: armijo(1e-4, a, r, s0) and abs(s) <= -0.9 * s0,
}


def assert_meets_its_conditions(kind, phi, step):
    f0, s0 = (ONE * value for value in phi(0.0))
    line = Line(f0, ONE, s0, ONE, 0 * ONE, 1e100 * ONE, 4 * EPS * abs(f0), EPS * ONE, FALSE)
    search = kind.begin(line, ONE * step, None)
    with np.errstate(all="ignore"):
        while not search.accepted:
            assert not search.failed
            f, slope = (ONE * value for value in phi(search.step))
            search = kind.advance(search, line, Sample(search.step, f - f0, slope))
    assert CONDITIONS[kind](search.step, f - f0, s0, slope)
    return search.trials + 1


@pytest.mark.parametrize("kind", CONDITIONS, ids=str)
@pytest.mark.parametrize("phi", MORE_THUENTE)
def test_on_the_functions_of_more_and_thuente(kind, phi):
    for step in (1e-3, 1e-1, 1e1, 1e3):
        assert_meets_its_conditions(kind, phi, step)


@pytest.mark.parametrize("kind", CONDITIONS, ids=str)
def test_on_random_polynomials_with_waves(kind):
    random = np.random.default_rng(0)
    for _ in range(150):
        quadratic, quartic, waves = 10.0 ** random.uniform(-2, 1, 3)
        height = random.uniform(0, 1) / waves

        def phi(a, q=quadratic, r=quartic, w=waves, h=height):
            value = -a + q * a**2 + r * a**4 + h * (1 - np.cos(w * a))
            return value, -1 + 2 * q * a + 4 * r * a**3 + h * w * np.sin(w * a)

        assert_meets_its_conditions(kind, phi, 10.0 ** random.uniform(-4, 3))


def parabola(a):
    return a * a / 2 - a, a - 1


def with_wall(a):
    beyond = max(a - 2, 0)
    return a * a / 2 - a + 1e6 * beyond**2, a - 1 + 2e6 * beyond


def lopsided(a):
    curvature = 60 if a > 1 else 1
    return curvature * (a - 1) ** 2 / 2, curvature * (a - 1)


def corner(a):
    return np.hypot(a - 1, 1e-3) - 0.8 * a, (a - 1) / np.hypot(a - 1, 1e-3) - 0.8


def exponential(a):
    return np.exp(a - 30) - a, np.exp(a - 30) - 1


def with_edge(a):
    return parabola(a) if a < 3 else (np.inf, np.nan)


# A function, a first step, and a number of trials that is too few without the safeguard.
SAFEGUARDS = {
    "far extrapolation": (parabola, 1e-3, 3),
    "no further than the curvature is constant": (exponential, 1e-3, 6),
    "growing strides out": (parabola, 1e-40, 25),
    "growing strides back": (with_edge, 1e40, 20),
    "bisection in the logarithm": (exponential, 1e40, 23),
    "bisection if the bracket hardly shrinks": (corner, 0.1, 25),
    "interpolation by a power": (lambda a: (a**8 / 8 - a, a**7 - 1), 1e4, 5),
    "extrapolation beside a wall": (lopsided, 10.0, 6),
    "a margin at the ends": (with_wall, 1e4, 3),
}


@pytest.mark.parametrize("name", SAFEGUARDS)
def test_each_safeguard_of_the_bracketing_saves_trials(name):
    phi, step, most = SAFEGUARDS[name]
    assert assert_meets_its_conditions(xcg.line_search("strong-wolfe"), phi, step) <= most


@pytest.mark.parametrize("window", [1, 4])
def test_nonmonotone_rises_but_stays_below_its_window(window):
    problem = xcg_problems.get("ext_rosenbrock", 2)
    search = xcg.line_search("nonmonotone", window=window)
    result = xcg.minimize(
        problem.value_and_grad,
        problem.start(),
        jac=True,
        method="bb",
        line_search=search,
        history=True,
    )
    f = result.history["fun"]
    assert all(f[k] < f[max(k - window, 0) : k].max() for k in range(1, len(f)))
    assert (np.diff(f) > 0).any() == (window > 1)


AT_BOTH_SIZES = [
    "broyden_tridiagonal", "diagonal4", "diagonal5", "ext_ep1", "ext_himmelblau", "ext_psc1",
    "ext_tridiagonal1", "ext_trigonometric", "raydan2",
]  # fmt: skip
AT_100 = [
    "ext_tridiagonal2", "ext_wood", "gen_tridiagonal2", "partial_perturbed_quadratic",
    "perturbed_quadratic",
]  # fmt: skip


@pytest.mark.parametrize(
    ("name", "n"),
    [(name, 100) for name in AT_BOTH_SIZES + AT_100] + [(name, 1000) for name in AT_BOTH_SIZES],
)
def test_conmin_gives_the_counts_printed_in_the_nn_paper(name, n):
    table = resources.files("xcg_benchmarks").joinpath("data/nn_table.csv").read_text()
    (row,) = [
        r for r in csv.DictReader(table.splitlines()) if (r["problem"], r["n"]) == (name, str(n))
    ]
    problem = xcg_problems.get(name, n)
    result = xcg.minimize(
        problem.value_and_grad, problem.start(), jac=True, method="fr", line_search="conmin",
        restart="powell", norm=2, gtol=1e-6,
    )  # fmt: skip
    assert (result.nit, result.nfev) == (int(row["fr_iterations"]), int(row["fr_evaluations"]))


def test_a_concave_quadratic_falls_for_ever_under_any_rounding():
    for first, loss in np.random.default_rng(0).uniform(1, 2, (200, 2)) * [-1000, 0.3]:
        near, far = Sample(0.0, 0.0, first), Sample(1.0, first - loss / 2, first - loss)
        with np.errstate(all="ignore"):
            assert interpolation.beyond(near, far, 1e-9) == np.inf


@pytest.mark.parametrize("window", [np.int64(5), np.uint8(5)])
def test_a_window_may_be_one_of_numpys_integers(window):
    assert xcg.line_search("nonmonotone", window=window) == xcg.line_search("nonmonotone", window=5)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    "size", [np.abs, math.fabs, lambda m: max(m, -m), lambda m: np.where(m > 0, m, -m)[()]]
)
def test_a_search_that_needs_real_numbers_runs_in_python(size, dtype):
    @dataclasses.dataclass(frozen=True)
    class Own(xcg.line_searches.StrongWolfe):
        def is_flat(self, search, line, sample):
            return size(sample.slope) <= -self.c2 * line.slope

    x0, options = np.array([[3e3, -2e3, 1e3]], dtype), {"jac": True, "maxiter": 3}
    expected = xcg.minimize(quadratic, x0[0], line_search="strong-wolfe", **options)
    found = xcg.minimize(quadratic, x0[0], line_search=Own(), **options)
    batch = xcg.minimize_batch(
        lambda x: tuple(np.array([part]) for part in quadratic(x[0])),
        x0,
        line_search=Own(),
        **options,
    )
    assert found.nfev == batch.nfev[0] == expected.nfev
    np.testing.assert_allclose([found.x, batch.x[0]], [expected.x] * 2, atol=0.1)
