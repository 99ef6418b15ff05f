"""Seeded whole solves that cross the options with each other, each judged from outside.

`python -m tests.support.whole_solves 0 100000` runs the seeds from 0 up to 100,000.
"""

import collections
import contextlib
import functools
import importlib
import os
import sys
import warnings
from dataclasses import dataclass, replace
from unittest import mock

import numpy as np

import xcg
from tests.support.libraries import library, to_numpy
from xcg import Status
from xcg.running.host import tape_engine
from xcg_backends.scalars.records import map_leaves

# A compiled loop takes seconds, and so is rare.
BACKENDS = {
    "numpy": 1900,
    "reference": 40,
    "strict": 8,
    "torch": 30,
    "jax": 20,
    "jit": 1,
    "cupy": 1,
}
METHODS = ["auto"] * 5 + ["pairs", "ssbroyden"] * 2
METHODS += ["mscg", "hz", "dk", "prp+", "nn", "bb", "dl", "oki2"]
BUDGETS = Status.MAXITER, Status.MAXFEV
SEARCHES = [None] * 12 + ["wolfe", "approximate-wolfe", "armijo", "conmin", "exact", "nonmonotone"]


@dataclass(frozen=True)
class Case:
    """f(x) = offset + height * F((x - origin) / units), and F has curvature 1 or more if convex."""

    seed: int
    backend: str
    dtype: str
    n: int
    shape: str
    form: str  # of x0
    bounds: str
    jac: object
    unit: float
    origin: float
    height: float
    offset: float
    method: str
    options: dict
    sides: tuple  # each bound is one number, or an array
    members: int  # of a batch that the solve is the last member of; 0 for none
    spread: float  # in orders of magnitude, of the unknowns' own units round `unit`


def drawn(seed, backends=BACKENDS):
    rng = np.random.default_rng([seed, 0])

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    weights = np.array(list(backends.values()))
    backend, dtype = (
        str(rng.choice(list(backends), p=weights / weights.sum())),
        pick(*["f8"] * 3, "f4"),
    )
    jac, reach = pick(*[True] * 5, "separate", "2-point", "3-point"), 1 if dtype == "f8" else 0.35
    is_quick = backend == "numpy" and jac in (True, "separate")
    unit, height = (10 ** (reach * pick(0, 0, rng.uniform(-most, most))) for most in (10, 12))
    options = {"line_search": pick(*SEARCHES), "restart": pick(*[None] * 8, "powell", 5)}
    options |= {"gtol": pick(None, None, *[height / unit * 10 ** (-7 * reach)] * 2, 1e-3)}
    options |= {"rtol": pick(0, 0, 0, 1e-4), "norm": pick(np.inf, np.inf, np.inf, 2, 1)}
    options |= {"max_step": pick(*[None] * 7, unit / 2), "maxiter": pick(*[300] * 7, 0, 1, 4)}
    n = pick(1, 2, 3, 5) if not is_quick else pick(1, 2, 3, 5, 9, 17, 40, 40, pick(17, 230, 2100))
    if is_quick and rng.random() < 0.08:  # past a block or a chunk, and no multiple of a register
        n = pick(513, 1001, 1027, 4099, 8197)
    options |= {
        "maxfev": pick(*[3000] * 5, (1 if jac is True else 2 * n + 1) + int(rng.integers(25)))
    }
    return Case(
        seed, backend, dtype, n, pick("quadratic", "soft", "quartic", "ripple"),
        pick("vector", "vector", "matrix", "tree"),
        pick("none", "none", "idle", "idle side", "active", "active", "pinned"), jac, unit,
        unit * pick(0, 0, 10 ** (6 * reach * rng.random())), height,
        height * pick(0, 0, -1, 10 ** (8 * reach * rng.random())), pick(*METHODS), options,
        (pick("array", "number"), pick("array", "number")),
        pick(0, 0, 0, 0, 0, 0, 1, 3) * (jac in (True, "separate") and backend != "jit"),
        pick(0, 0, 8 * reach * rng.random()),
    )  # fmt: skip


class Problem:
    def __init__(self, case):
        rng, n = np.random.default_rng([case.seed, 1]), case.n
        self.case, self.centre = case, rng.uniform(1, 5, n)
        self.weights = 10 ** (rng.uniform(0, 2.5) * rng.random(n))
        factors = 10 ** (case.spread * np.random.default_rng([case.seed, 2]).uniform(-1, 1, n))
        self.units, self.origins = (
            (factors * a).astype(case.dtype).astype(float) for a in (case.unit, case.origin)
        )
        self.x0 = self.in_x(rng.uniform(0.1, 9, n))
        low, high = np.full(n, -np.inf), np.full(n, np.inf)
        if case.bounds.startswith("idle"):
            low, high = (
                np.zeros(n) - (case.shape == "ripple"),
                high if "side" in case.bounds else np.full(n, 10),
            )
        elif case.bounds != "none":
            low = np.where(rng.random(n) < 0.7, rng.uniform(0, 4, n), low)
            width = rng.uniform(0.1, 4, n) * (
                rng.random(n) < (0.7 if case.bounds == "pinned" else 1)
            )
            high = np.where(rng.random(n) < 0.7, np.maximum(low, 0) + width, high)
        self.sides = ("array", "array") if case.spread else case.sides
        low = np.full(n, low[0]) if self.sides[0] == "number" else low
        high = np.full(n, high[0]) if self.sides[1] == "number" else high
        if self.sides == ("number", "array"):
            high = np.maximum(high, low)
        low = np.minimum(low, high)
        self.lower, self.upper, self.calls = self.in_x(low), self.in_x(high), []

    def in_x(self, u):
        return (self.origins + self.units * u).astype(self.case.dtype)

    def plain(self, xp, x, centre):
        """F and its gradient. It is a sum over the unknowns, and a term that couples them."""
        case = self.case
        origins, units, w = (
            xp.asarray(a, dtype=x.dtype) for a in (self.origins, self.units, self.weights)
        )
        u = (x - origins) / units - centre
        f, g = w * u * u / 2 + xp.mean(u) ** 2 * 2, w * u + 4 * xp.mean(u)
        if case.shape == "soft":
            f, g = f + 9 * xp.sqrt(0.1 + u * u), g + 9 * u / xp.sqrt(0.1 + u * u)
        elif case.shape == "quartic":
            f, g = f + u * u * u * u, g + 4 * u * u * u
        elif case.shape == "ripple":
            f, g = f + 2 * xp.sin(3 * u), g + 6 * xp.cos(3 * u)
        return xp.sum(f), g / units

    def exact(self, x):
        """In float64, with the sizes of the errors that the case's own dtype may make in them."""
        case, eps, x = self.case, np.finfo(self.case.dtype).eps, x.astype(float)
        f, g = self.plain(np, x, self.centre)
        f_noise = eps * (10 + ((abs(x) + abs(self.origins)) / self.units).max())
        size = abs((x - self.origins) / self.units - self.centre).max()
        plain_g = abs(g * self.units)
        g_error = 8 * (f_noise * (self.weights.max() + 40 + 12 * size**2) + eps * plain_g.max())
        f_error = 8 * (f_noise * (plain_g.sum() + g_error * case.n) + eps * (abs(f) + 5 * case.n))
        f_error = case.height * f_error + 8 * eps * abs(case.offset)
        g_error = case.height * g_error / self.units.min()
        return case.offset + case.height * f, case.height * g, f_error, g_error

    def solved(self):
        case = self.case
        lib = library("numpy" if case.backend == "reference" else case.backend)
        xp, centre = lib.xp, lib.array(self.centre, case.dtype)

        def tree(x):
            if case.form == "tree" and case.n > 1 and not case.members:
                return {"z": x[:1], "a": [x[1:]]}
            return xp.reshape(x, (1, -1)) if case.form == "matrix" else x

        def flat(x):
            return xp.concat((x["z"], x["a"][0])) if isinstance(x, dict) else xp.reshape(x, (-1,))

        def both(x, centre, scales, is_noted=True):
            if is_noted and case.backend not in ("jax", "jit"):
                self.calls.append(to_numpy(flat(x)).copy())
            f, g = self.plain(xp, flat(x), centre)
            return case.offset + scales["height"] * f, tree(scales["height"] * g)

        def by_rows(x, centres, numbers, scales):
            """On a GPU, a member that has finished may be evaluated again."""
            cached = [] if case.backend in ("jax", "cupy") else np.flatnonzero(numbers == 0)
            rows = [both(x[k, ...], centres[k, :], scales, k in cached) for k in range(x.shape[0])]
            return tuple(map(xp.stack, zip(*rows, strict=True)))

        pair = by_rows if case.members else both
        fun = pair if case.jac is True else lambda *given: pair(*given)[0]
        jac = (lambda *given: pair(*given)[1]) if case.jac == "separate" else case.jac
        x0, *sides = (tree(lib.array(a, case.dtype)) for a in (self.x0, self.lower, self.upper))
        ends = zip(self.sides, sides, (self.lower, self.upper), strict=True)
        sides = [float(end[0]) if form == "number" else side for form, side, end in ends]
        is_slow = case.method == "ssbroyden" and case.n > 1100
        method = xcg.method(memory=3) if case.method == "pairs" or is_slow else case.method
        switch = {"XCG_NATIVE": "0"} if case.backend == "reference" else {}
        with mock.patch.dict(os.environ, switch) if switch else contextlib.nullcontext():
            options = case.options | {"jac": jac, "method": method}
            options["bounds"], scales = (
                None if case.bounds == "none" else tuple(sides),
                {"height": case.height},
            )
            if case.members:
                numbers = np.arange(case.members)[::-1]
                data = xp.stack([centre + float(k) for k in numbers]), numbers
                batch = xcg.minimize_batch(
                    fun, xp.stack([x0] * case.members), scales, data=data, **options
                )
                result = map_leaves(lambda rows: rows[-1, ...], batch)
            else:
                result = lib.minimize(fun, x0, (centre, scales), **options)
        assert flat(result.x).dtype == flat(x0).dtype, "the dtype changed"
        return result, to_numpy(flat(result.x)), to_numpy(flat(result.jac))

    def residual(self, x, g):
        x = x.astype(float)
        return np.linalg.norm(np.clip(g, x - self.upper, x - self.lower), self.case.options["norm"])

    def tolerance(self):
        options, start = self.case.options, np.clip(self.x0, self.lower, self.upper)
        gtol = options["gtol"] or (1e-6 if self.case.dtype == "f8" else 3e-4)
        return max(gtol, options["rtol"] * self.residual(start, self.exact(start)[1]))


def judge(case):
    """Raises if the solve is wrong. Returns its status."""
    problem = Problem(case)
    result, x, jac = problem.solved()
    f, g, f_error, g_error = problem.exact(x)
    is_differenced, status = case.jac in ("2-point", "3-point"), Status(int(result.status))
    tolerance = problem.tolerance()

    for point in (x, *problem.calls):
        assert ((problem.lower <= point) & (point <= problem.upper)).all(), "outside the box"
    assert abs(float(result.fun) - f) <= f_error, "fun does not belong to x"
    assert is_differenced or abs(jac - g).max() <= g_error, "jac does not belong to x"
    assert result.nfev <= case.options["maxfev"] and result.nit <= case.options["maxiter"], (
        "over budget"
    )
    if problem.calls:
        assert len(problem.calls) == result.nfev * (1 + (case.jac == "separate")), "miscounted"
    start = problem.exact(np.clip(problem.x0, problem.lower, problem.upper))
    assert f <= start[0] + 100 * (start[2] + f_error) or case.method == "bb", (
        "higher than the start"
    )
    wrong = Status.UNBOUNDED, Status.NOT_FINITE, Status.BLOCKED, Status.BAD_PRECONDITIONER
    assert status not in wrong and (status != Status.BAD_GRADIENT), f"a false {status.name}"
    if is_comparable(case, result, g_error / tolerance):
        other = Problem(replace(case, backend="reference")).solved()[0]
        assert other.status == status or other.status in BUDGETS, "the reference path disagrees"
    if not result.success:
        return status

    if not case.options["gtol"] and not case.options["rtol"]:
        if case.shape != "ripple":
            least = _least_f(case)
            slack = (1e-6 if case.dtype == "f8" else 1e-3) * (abs(least) + start[0] - least)
            assert f - least <= slack + 100 * f_error, "success, with more to gain"
        return status

    # Differences promise the tolerance, and an error no larger again.
    allowed = tolerance * (2 if is_differenced else 1.001) + g_error * case.n
    assert problem.residual(x, g) <= allowed, "success, but the test fails"
    if case.shape != "ripple":
        least = _least_f(case)
        # With curvature c, f is within g.g / 2c of its minimum. A near bound may hide more.
        gap = case.n * (allowed * problem.units.max()) ** 2 / case.height + f_error
        gap += min(allowed, 1e-3 * max(abs(start[0]), abs(f))) * (case.bounds != "none")
        assert f - least <= 2 * gap, "success, far above the minimum"
    return status


def is_comparable(case, result, rounding):
    """Whether the reference path must end alike: f is convex, and the ending is not luck."""
    is_clear = (
        rounding < 1e-3 and case.jac in (True, "separate") and int(result.status) not in BUDGETS
    )
    is_sampled = case.n > 40 or case.seed % 8 == 0 or not result.success  # that path is slow
    return case.backend == "numpy" and case.shape != "ripple" and is_clear and is_sampled


def _least_f(case):
    """By SciPy, in the plain units. Idle bounds are left out, since they must change nothing."""
    problem = Problem(case)
    sides = [
        (side.astype(float) - problem.origins) / problem.units
        for side in (problem.lower, problem.upper)
    ]
    problem.units, problem.origins = np.ones(case.n), np.zeros(case.n)
    optimize = importlib.import_module("scipy.optimize")
    found = optimize.minimize(
        lambda u: problem.plain(np, u, problem.centre), np.clip(problem.centre, *sides), jac=True,
        method="L-BFGS-B", bounds=None if "idle" in case.bounds else optimize.Bounds(*sides),
        options={"ftol": 0, "gtol": 1e-9},
    )  # fmt: skip
    return case.offset + case.height * found.fun


if __name__ == "__main__":
    importlib.import_module("tests.conftest")
    warnings.simplefilter("error")
    tape_engine.recording_of = functools.cache(
        tape_engine.Recording
    )  # there are thousands of shapes
    tally = collections.Counter()
    for case in map(drawn, range(*map(int, sys.argv[1:]))):
        try:
            tally[judge(case).name] += 1
        except Exception as error:
            tally["WRONG"] += 1
            print(f"{type(error).__name__}: {error}: {case}", flush=True)
        tally[case.backend] += 1
    print(dict(tally))
    sys.exit(tally["WRONG"] > 0)
