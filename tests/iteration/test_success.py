"""Whenever `success` is true, an independent exact gradient meets the tolerance."""

import numpy as np
import pytest

import xcg
import xcg_problems
from tests.support.libraries import on, to_numpy

NAMES = ["ext_rosenbrock", "raydan1", "ext_psc1", "ext_wood", "gen_tridiagonal1", "ext_powell"]
DIFFERENCES_FACTOR = 10  # the error bound is itself an estimate, where f is noisy


def assert_success_is_true(lib, seed):
    random = np.random.default_rng(seed)
    problem = xcg_problems.get(random.choice(NAMES), 4)
    dtype = random.choice([np.float64, np.float32])
    jac = [True, "2-point", "3-point", None][random.integers(3 + (lib.name == "jax"))]
    decades = 8 if dtype is np.float64 else 2
    f_scale, x_scale = (float(2.0 ** round(3.3 * u)) for u in random.uniform(-decades, decades, 2))
    offset = f_scale * float(random.choice([0, 0, 1e3, 1e8]))
    gtol = f_scale / x_scale * 10 ** random.uniform(-decades - 1, -1)
    order = random.choice([np.inf, 2, 1])
    lower = np.where(random.random(4) < 0.15, 0.5 * x_scale, -np.inf)
    spoil = (
        random.choice(["no", "no", "float32", "rounded", "noisy"]) if isinstance(jac, str) else "no"
    )

    def objective(x):
        with np.errstate(all="ignore"):
            f, g = problem.value_and_grad(x / x_scale)
            if spoil == "rounded":
                f = lib.xp.round(f * 1e6) / 1e6
            if spoil == "noisy":
                f = f + 1e-9 * lib.xp.sum(lib.xp.sin(1e13 / x_scale * x))
            f = offset + f_scale * f
            if spoil == "float32":
                f = lib.xp.astype(lib.xp.astype(f, lib.xp.float32), x.dtype)
            return (f, f_scale / x_scale * g) if jac is True else f

    x0 = x_scale * (problem.start() + random.uniform(-0.3, 0.3, 4))
    result = xcg.minimize(
        objective, lib.array(x0, dtype), jac=jac, gtol=gtol, norm=order, maxiter=150,
        bounds=(lib.array(lower), None) if np.isfinite(lower).any() else None,
        method=random.choice(["auto", "auto", "hz"]),
    )  # fmt: skip
    if result.success:
        x = to_numpy(result.x).astype(float)
        exact = np.minimum(f_scale / x_scale * problem.value_and_grad(x / x_scale)[1], x - lower)
        rounding = 3000 * np.finfo(dtype).eps * f_scale / x_scale  # in the given gradient
        allowed = DIFFERENCES_FACTOR * gtol if isinstance(jac, str) else gtol + rounding
        assert np.linalg.norm(exact, order) <= allowed, seed
    return result.success


@on("numpy", "strict", "cupy", "jax", "torch")
def test_success_is_never_false(lib):
    count = {"numpy": 60, "cupy": 3, "jax": 4}.get(lib.name, 6)
    successes = sum(assert_success_is_true(lib, seed) for seed in range(count))
    assert successes >= count / 6


@pytest.mark.parametrize("maxfev", range(3, 60))
def test_a_confirmation_never_overruns_maxfev(maxfev):
    calls = []
    result = xcg.minimize(
        lambda x: calls.append(x) or np.sum((x - 1) ** 2), np.zeros(2), jac="2-point", maxfev=maxfev
    )
    assert result.nfev == len(calls) <= maxfev
    assert result.message
