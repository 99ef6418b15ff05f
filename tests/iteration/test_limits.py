"""`max_time`, `f_target`, and a restart every so many iterations."""

import itertools
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import xcg
import xcg_problems
from tests.support.libraries import on, to_numpy
from tests.support.objectives import ROSENBROCK_START, Recorder, quadratic, rosenbrock
from xcg import Status


@on("numpy", "strict", "cupy", "jax", "device", "jit")
def test_a_target_ends_the_solve_but_is_no_success(lib):
    result = lib.minimize(rosenbrock, lib.array(ROSENBROCK_START), jac=True, f_target=0.5)
    assert (result.status, result.success) == (Status.TARGET, False)
    assert 1e-3 < float(result.fun) <= 0.5
    assert float(result.fun) == pytest.approx(rosenbrock(to_numpy(result.x))[0])
    assert "f_target" in result.message


@pytest.mark.parametrize("method", ["auto", "mscg", "bb"])
@pytest.mark.parametrize("target", [100, 10, 4.2, 1, 1e-4])
def test_no_evaluation_follows_the_one_that_reaches_the_target(method, target):
    fun = Recorder(rosenbrock)
    result = xcg.minimize(fun, ROSENBROCK_START, jac=True, method=method, f_target=target)
    assert min(fun.values[:-1], default=np.inf) > target >= fun.values[-1] == result.fun


def test_a_target_that_meets_the_tolerance_is_a_success():
    result = xcg.minimize(quadratic, np.ones(3), jac=True, f_target=1, gtol=1e-6)
    assert result.status == Status.CONVERGED


def test_a_target_for_each_member_of_a_batch():
    def solve(target):
        return xcg.minimize(rosenbrock, jnp.array(ROSENBROCK_START), jac=True, f_target=target)

    result = jax.vmap(solve)(jnp.array([10, 0.1, -1]))
    assert result.status.tolist() == [Status.TARGET, Status.TARGET, Status.CONVERGED]


@on("numpy", "jax", "device")
def test_time_runs_out(lib, monkeypatch):
    monkeypatch.setattr(time, "monotonic", itertools.count(1.0).__next__)
    result = xcg.minimize(rosenbrock, lib.array(ROSENBROCK_START), jac=True, max_time=9)
    assert (result.status, result.success) == (Status.MAX_TIME, False)
    assert 2 <= result.nfev <= 10
    assert float(result.fun) == pytest.approx(rosenbrock(to_numpy(result.x))[0])


def test_with_no_time_the_start_is_still_evaluated_and_the_solve_can_go_on():
    solver = xcg.Solver(ROSENBROCK_START)
    assert solver.run(rosenbrock, jac=True, max_time=0).nfev == 1
    assert (solver.result.status, solver.done) == (Status.MAX_TIME, False)
    assert solver.run(rosenbrock, jac=True, f_target=1).status == Status.TARGET
    whole = xcg.minimize(rosenbrock, ROSENBROCK_START, jac=True)
    assert solver.run(rosenbrock, jac=True).nfev == whole.nfev


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
def test_a_traced_solve_has_no_clock(transform):
    with pytest.raises(ValueError, match="max_time needs a clock"):
        transform(lambda x: xcg.minimize(jnp.square, x.sum(), max_time=1).x)(jnp.ones(2))


@pytest.mark.parametrize(
    "option",
    [
        {"max_time": -1},
        {"max_time": np.nan},
        {"f_target": np.nan},
        {"restart": 0},
        {"restart": 2.5},
        {"restart": True},
    ],
)
def test_bad_values_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        xcg.minimize(quadratic, np.zeros(2), jac=True, **option)


chain = xcg_problems.get("dixon3dq", 50).value_and_grad


@on("numpy", "strict", "jit")
@pytest.mark.parametrize("method", ["fr", "auto"])
def test_a_restart_every_fifth_iteration(lib, method):
    options = {"method": method, "restart": 5, "maxiter": 17, "history": True, "gtol": 0}
    result = lib.minimize(chain, lib.array(np.zeros(50)), jac=True, **options)
    assert np.flatnonzero(np.asarray(result.history["restarted"])).tolist() == [6, 11, 16]
    assert result.nrestart == 3


def test_a_period_adds_to_the_methods_own_restarts():
    assert xcg.method("nn", restart=5).restart == "powell"
    assert xcg.method(xcg.method("nn", restart=5), restart="never").period == 0


@pytest.mark.parametrize("constant", [0.01, 0.2, 3.0])
def test_powells_constant(constant, tmp_path):
    solver = xcg.Solver(np.array([-1.2, 1]), method="fr", restart=f"powell:{constant}")
    solver.save(tmp_path / "s.npz")
    steps = []
    xcg.Solver.load(tmp_path / "s.npz").run(rosenbrock, jac=True, maxiter=25, callback=steps.append)
    for p, g, then in zip(steps, steps[1:], steps[2:], strict=False):
        assert then.restarted == (abs(g.jac @ p.jac) > constant * g.jac @ g.jac)
