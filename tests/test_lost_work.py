"""Calls that need not fail, and work that is not lost when one does."""

import math
import os
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import xcg
import xcg_problems
from tests.support.libraries import on, to_numpy
from tests.support.objectives import ROSENBROCK_START, quadratic, rosenbrock


@on("numpy", "strict", "cupy", "torch")
@pytest.mark.parametrize("kind", [TimeoutError, SystemExit, MemoryError, StopIteration])
def test_every_exception_passes_through_with_the_result(lib, kind):
    values = []

    def failing(x):
        if len(values) == 25:
            raise kind("call 26")
        values.append(float(rosenbrock(x)[0]))
        return rosenbrock(x)

    with pytest.raises(kind, match="call 26") as caught:
        xcg.minimize(failing, lib.array(ROSENBROCK_START), jac=True)
    result = caught.value.result
    assert (result.status, result.nfev, result.fun) == (xcg.Status.INTERRUPTED, 25, min(values))


@pytest.mark.skipif(os.name != "posix", reason="it needs an interval timer")
@on("jax", "device")
def test_ctrl_c_stops_a_compiled_loop(lib):
    problem = xcg_problems.get("springs", 100_000)
    x0, options = jnp.asarray(problem.start()), {"method": "sd", "gtol": 0}
    xcg.minimize(problem.value, x0, maxiter=2, **options)

    previous = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_VIRTUAL, 1.0)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            xcg.minimize(problem.value, x0, maxiter=10**8, **options)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, previous)
    result = caught.value.result
    assert float(result.fun) == pytest.approx(float(problem.value(result.x)))


@pytest.mark.parametrize("n", [3, 20_000])
@pytest.mark.parametrize("dtype", [">f8", ">f4"])
def test_any_byte_order(n, dtype):
    def objective(x):
        return np.sum((x - 1) ** 2), (2 * (x - 1)).astype(dtype)

    bounds = np.zeros(n, dtype), np.full(n, 0.5, dtype)
    assert (xcg.minimize(objective, np.zeros(n, dtype), jac=True, bounds=bounds).x == 0.5).all()


@on("numpy", "torch")
def test_a_gradient_that_holds_none(lib):
    x0 = {"used": lib.array([1.0]), "unused": lib.array([1.0])}
    with pytest.raises(TypeError, match="pass zeros"):
        xcg.minimize(lambda x: (1.0, {"used": x["used"], "unused": None}), x0, jac=True)


def test_a_torch_module_as_the_start():
    module = pytest.importorskip("torch").nn.Linear(2, 1)
    with pytest.raises(TypeError, match="torch_optimizer"):
        xcg.minimize(lambda x: 0.0, module, jac="2-point")


@on("numpy", "jit")
def test_a_rule_that_returns_a_list(lib):
    with pytest.raises(TypeError, match=r"a tuple \(theta, beta\).*not the list"):
        lib.minimize(quadratic, lib.array([0, 0]), jac=True, method=lambda p: [1.0, 0.0])


def test_a_rule_that_jax_cannot_trace():
    def solve(x0):
        return xcg.minimize(quadratic, x0, jac=True, method=lambda p: math.sqrt(p.gg / p.pp) ** 2).x

    np.testing.assert_allclose(to_numpy(solve(jnp.zeros(3))), 1, atol=1e-5)
    with pytest.raises(TypeError) as caught:
        jax.jit(solve)(jnp.zeros(3))
    assert "for math.sqrt" in "".join(caught.value.__notes__)


@on("device")
def test_ctrl_c_after_a_piece_has_used_up_its_carry(lib, monkeypatch):
    from xcg.running.traced import runner

    def interrupted(program):
        own, calls = runner.Runner(program), []
        advance = own._advance

        def blocking(*given):
            calls.append(advance(*given))
            if len(calls) == 3:
                raise KeyboardInterrupt
            return calls[-1]

        own._advance = blocking
        return own

    monkeypatch.setattr("xcg.running.traced.solve.runner", interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        xcg.minimize(rosenbrock, lib.array(ROSENBROCK_START), jac=True, method="sd")
    result = caught.value.result
    assert result.status == xcg.Status.INTERRUPTED
    assert float(result.fun) == pytest.approx(float(rosenbrock(result.x)[0]))
