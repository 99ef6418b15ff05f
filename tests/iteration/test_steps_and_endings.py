"""First trials that a physical model survives, and what a solve returns when it must give up."""

import itertools
import math
import sys

import numpy as np
import pytest

import xcg
import xcg_problems
from tests.support.libraries import on, to_numpy
from tests.support.objectives import ROSENBROCK_START, Recorder, quadratic, rosenbrock
from xcg import Status
from xcg.algorithm.methods import METHODS


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("origin", [0, 300, 1e5])
def test_atoms_stay_together_wherever_the_origin_is(method, origin):
    cube = 0.85 * np.array(list(itertools.product((0, 1), repeat=3))).ravel()
    x0 = origin + cube + 0.02 * np.random.default_rng(0).standard_normal(24)
    energy = xcg_problems.get("lennard_jones", 24).value_and_grad
    assert xcg.minimize(energy, x0, jac=True, method=method, maxiter=300).fun < -15


@pytest.mark.parametrize("method", METHODS)
def test_a_small_unknown_is_not_thrown_onto_a_plateau(method):
    times = np.arange(10, 71, 10)

    def misfit(b):
        with np.errstate(all="ignore"):
            share = 1 / (1 + np.exp(b[1] - b[2] * times))
        gap, bend = b[0] * share - 70 / (1 + np.exp(2.5 - 0.07 * times)), b[0] * share * (1 - share)
        return gap @ gap, 2 * np.array([share, -bend, times * bend]) @ gap

    result = xcg.minimize(misfit, [100, 1, 0.1], jac=True, method=method, maxiter=300)
    assert result.fun < (1e-8 if method == "auto" else 2000)  # the plateau is at 13051


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("start", [-3, -12, -25, -40, -100])
def test_steps_out_grow_gradually(method, start):
    def objective(u):
        return math.exp(u[0]) - 5 * u[0], np.array([math.exp(u[0]) - 5])

    result = xcg.minimize(objective, [start], jac=True, method=method)
    assert result.x[0] == pytest.approx(math.log(5))


def saturation_fit(seed):
    times = np.linspace(80, 760, 14)
    noise = 0.1 * np.random.default_rng(seed).standard_normal(14)
    observed = 240 * (1 - np.exp(-5.5e-4 * times)) + noise

    def misfit(b):
        with np.errstate(all="ignore"):
            decay = np.exp(-b[1] * times)
            gap = b[0] * (1 - decay) - observed
            return gap @ gap, 2 * np.array([1 - decay, b[0] * times * decay]) @ gap

    return misfit


@pytest.mark.parametrize("method", ["auto", xcg.method(memory=3), "hz"])
def test_a_fit_to_the_last_digit_stalls_and_returns_its_best_gradient(method):
    for seed in range(60 if method == "auto" else 10):
        recorder = Recorder(saturation_fit(seed))
        result = xcg.minimize(recorder, [500, 1e-4], jac=True, gtol=0, method=method)
        assert result.status in (Status.STALLED, Status.CONVERGED)
        best = np.nanmin([abs(recorder.objective(x)[1]).max() for x in recorder.points])
        assert abs(result.jac).max() <= 1000 * best


@on("numpy", "strict", "cupy", "jax")
@pytest.mark.parametrize(
    ("method", "search"), [("auto", None), ("hz", None), ("bb", None), ("fr", "conmin")]
)
def test_no_trial_is_further_than_max_step(lib, method, search):
    if lib.name != "numpy" and method != "hz":
        pytest.skip("the limit does not depend on both")
    iterates, moves = [np.array(ROSENBROCK_START)], []

    def objective(x):
        if lib.name != "jax":
            moves.append(abs(to_numpy(x) - iterates[-1]).max())
        return rosenbrock(x)

    result = xcg.minimize(
        objective, lib.array(iterates[0]), jac=True, max_step=0.05, method=method,
        line_search=search, restart="powell" if search else None,
        callback=lambda info: iterates.append(to_numpy(info.x)),
    )  # fmt: skip
    assert result.success
    assert 0.049 < max([*moves, abs(np.diff(iterates, axis=0)).max()]) <= 0.05


@on("numpy", "cupy", "jax")
@pytest.mark.parametrize("jac", [True, "3-point"])
def test_aux_belongs_to_the_point_returned(lib, jac):
    if lib.name == "cupy" and jac is not True:
        pytest.skip("differences are the same on every host backend")
    buffer = lib.array([0, 0])

    def objective(x):
        f, g = rosenbrock(x)
        if lib.name != "jax":
            buffer[:] = x
        value = f, {"where": x if lib.name == "jax" else buffer}
        return (value, g) if jac is True else value

    for maxfev in range(5, 60, 6):
        infos = []
        result = xcg.minimize(
            objective, lib.array(ROSENBROCK_START), jac=jac, has_aux=True, maxfev=maxfev,
            method="bb", callback=infos.append,
        )  # fmt: skip
        for point in (result, *infos):
            np.testing.assert_array_equal(to_numpy(point.aux["where"]), to_numpy(point.x))


@on("numpy", "cupy")
@pytest.mark.parametrize("method", ["auto", "bb", "fr"])
def test_ctrl_c_carries_the_best_point(lib, method):
    for calls in range(12):
        recorder = Recorder(rosenbrock)

        def objective(x, calls=calls, recorder=recorder):
            if len(recorder.values) == calls:
                raise KeyboardInterrupt
            return recorder(x)

        with pytest.raises(KeyboardInterrupt) as caught:
            xcg.minimize(objective, lib.array(ROSENBROCK_START), jac=True, method=method)
        result = caught.value.result
        if not calls:
            assert result is None
            continue
        assert (result.status, result.fun) == (Status.INTERRUPTED, min(recorder.values))
        assert float(rosenbrock(result.x)[0]) == result.fun


@pytest.mark.parametrize(
    ("n", "switch", "lines_of_interest"),
    [
        (30, "0", range(300, 20_000, 131)),
        (20_001, "0", range(300, 20_000, 197)),
        (30, "1", range(700)),
    ],
)
def test_ctrl_c_at_any_line_leaves_a_point_with_its_own_value_and_gradient(
    monkeypatch, n, switch, lines_of_interest
):
    monkeypatch.setenv("XCG_NATIVE", switch)
    options = {"jac": True, "method": xcg.method(memory=3), "maxiter": 3, "history": True}
    xcg.minimize(quadratic, np.zeros(n), **options)  # loads all code
    checked = 0
    for fatal in lines_of_interest:
        lines = itertools.count()

        def trace(frame, event, argument, lines=lines, fatal=fatal):
            if "xcg" not in frame.f_globals["__name__"]:
                return None
            if next(lines) == fatal:
                raise KeyboardInterrupt
            return trace

        sys.settrace(trace)
        try:
            result = xcg.minimize(quadratic, np.zeros(n), **options)
        except KeyboardInterrupt as stop:
            result = getattr(stop, "result", None)
            checked += result is not None
        finally:
            sys.settrace(None)
        if result is not None:
            f, g = quadratic(result.x)
            assert f == result.fun
            np.testing.assert_array_equal(g, result.jac)
    assert checked > 30
