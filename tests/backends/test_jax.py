"""Compilation, tracing and differentiation."""

import gc
import logging
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import xcg
from tests.support.objectives import ROSENBROCK_START, rosenbrock

target = 1.0


def test_repeated_solves_compile_once_and_keep_nothing(caplog):
    traces = []

    def objective(x, c, k):
        traces.append(None)
        return jnp.sum((x - c) ** 2) + k

    def solve(c):
        x0, stop = jnp.asarray(np.full(3, -c)), lambda info: None
        result = xcg.minimize(objective, x0, (c, int(c)), gtol=1e-7 * (1 + c), callback=stop)
        np.testing.assert_allclose([*np.asarray(result.x), result.fun], c, atol=1e-5)
        gc.collect()
        return len(jax.live_arrays())

    solve(0.0)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        live = [solve(float(c)) for c in range(1, 20)]
    assert len(traces) == 1
    assert "Compiling" not in caplog.text
    assert live[-1] <= live[0]


def test_changed_globals_and_captured_data_are_noticed(monkeypatch):
    data = {"shift": np.zeros(2)}

    def objective(x):
        return jnp.sum((x - target - data["shift"]) ** 2)

    def answer():
        return xcg.minimize(objective, jnp.zeros(2), method="fr").x.round().tolist()

    assert answer() == [1, 1]
    before = fingerprint(objective)
    assert fingerprint(objective) == before
    monkeypatch.setitem(globals(), "target", 5.0)
    assert fingerprint(objective) != before
    monkeypatch.undo()
    data["shift"][1] = 2
    assert answer() == [1, 3]


def test_a_fingerprint_sees_settings_but_not_counters():
    class Settings:
        weight = 1.0

    calls, model = 0, types.SimpleNamespace(shift=2)

    def objective(x):
        nonlocal calls
        calls += 1
        return Settings.weight * x + model.shift

    prints = [fingerprint(objective)]
    objective(0)
    assert fingerprint(objective) == prints[0]
    Settings.weight = 2.0
    prints.append(fingerprint(objective))
    model.shift = 3
    assert len({*prints, fingerprint(objective)}) == 3


def test_args_that_must_be_static():
    def objective(x, count, kind):
        return jnp.sum((x[:count] - {"one": 1}[kind]) ** 2) + jnp.sum(x[count:] ** 2)

    for count in (1, 2):
        result = xcg.minimize(objective, jnp.zeros(3), (count, "one"), method="fr")
        np.testing.assert_allclose(result.x, np.arange(3) < count, atol=1e-6)


def test_an_objective_that_cannot_be_traced():
    def objective(x):
        assert isinstance(x, jax.Array)
        return rosenbrock(np.asarray(x))

    result = xcg.minimize(objective, jnp.array(ROSENBROCK_START), jac=True)
    assert result.success
    assert isinstance(result.x, jax.Array)
    with pytest.raises(TypeError, match="cannot trace the objective"):
        xcg.minimize(lambda x: objective(x)[0], jnp.zeros(2))


def test_a_rule_with_a_python_branch_is_explained():
    with pytest.raises(TypeError, match=r"xcg\.where"):
        xcg.minimize(rosenbrock, jnp.zeros(2), jac=True, method=lambda p: max(0, p.gy / p.pp))


def test_without_64_bit_mode():
    with jax.enable_x64(False):
        result = xcg.minimize(lambda x: rosenbrock(x)[0], jnp.array(ROSENBROCK_START))
        steep = xcg.minimize(lambda x: 1e20 * jnp.sum((x - 1) ** 2), jnp.zeros(300), rtol=1e-5)
        assert not jax.config.jax_enable_x64
    assert (result.x.dtype, result.fun.dtype) == (jnp.float32, jnp.float32)
    np.testing.assert_allclose(result.x, 1, atol=1e-2)
    np.testing.assert_allclose(steep.x, 1, atol=1e-3)


def test_callback_and_history_under_jit_and_vmap():
    steps = []

    def solve(x0):
        options = {"callback": lambda info: steps.append(info.nit), "history": True, "maxiter": 60}
        return xcg.minimize(rosenbrock, x0, jac=True, **options)

    result = jax.jit(jax.vmap(solve))(jnp.array([ROSENBROCK_START, (1, 1), (1.1, 1.1)]))
    assert result.success.all()
    assert sorted(steps) == sorted(k + 1 for nit in result.nit.tolist() for k in range(nit))
    assert (jnp.isfinite(result.history["fun"]).sum(axis=1) == result.nit + 1).all()


def test_a_callback_may_use_jax_on_large_arrays():
    norms = []
    result = xcg.minimize(
        lambda x: jnp.sum(jnp.cosh(x - 1)), jnp.linspace(0, 3, 200_000),
        callback=lambda info: norms.append(float(jnp.abs(info.jac).max())),
    )  # fmt: skip
    assert len(norms) == result.nit
    assert norms[-1] <= 1e-6


@pytest.mark.parametrize("passed", [True, False])
def test_the_derivative_of_the_solution(passed):
    d = jnp.array([1.0, 2, 4])

    def objective(x, t):
        return jnp.sum(d * x**2) / 2 - t @ x

    def solve(t):
        if passed:
            result = xcg.minimize(objective, jnp.zeros(3), (t,))
        else:
            result = xcg.minimize(lambda x: objective(x, t), jnp.zeros(3))
        return jnp.stack([result.x.sum(), result.fun])

    t = jnp.array([1.0, 3, 2])
    expected = np.array([[1, 0.5, 0.25], -t / d])
    np.testing.assert_allclose(jax.jacrev(solve)(t), expected, atol=1e-6)
    if passed:
        np.testing.assert_allclose(jax.jvp(solve, (t,), (t,))[1], expected @ t, atol=1e-6)


def test_second_derivatives_of_a_complex_tree_with_a_hand_gradient():
    def modulus(t):
        def objective(x):
            gap = x["z"] - (1 + 1j) * t**2
            return jnp.abs(gap) ** 2, {"z": 2 * gap}

        return xcg.minimize(objective, {"z": jnp.zeros((), complex)}, jac=True).x["z"].imag

    assert jax.jit(jax.grad(jax.grad(modulus)))(1.5) == pytest.approx(2)


def test_a_derivative_keeps_no_iterates():
    def total(t, maxiter):
        return xcg.minimize(lambda x: jnp.sum(jnp.cosh(x - t)), 0 * t, maxiter=maxiter).x.sum()

    # With maxiter traced, no array's size can depend on it.
    slopes = jax.jit(jax.grad(total))(jnp.linspace(0, 1, 300), 100_000)
    np.testing.assert_allclose(slopes, 1)
