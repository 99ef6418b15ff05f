"""Compilation, tracing and differentiation."""

import gc
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import xcg
from tests.support.objectives import ROSENBROCK_START, rosenbrock
from xcg_backends.jax import host_calls
from xcg_backends.jax.reductions import totals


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


@pytest.mark.parametrize(
    "rule", [lambda p: max(0, p.gy / p.pp), lambda p: p.gy / math.sqrt(p.pp * p.pp)]
)
def test_a_rule_in_plain_python_runs_on_the_host_and_is_explained_under_jit(rule):
    def solve(x0):
        return xcg.minimize(rosenbrock, x0, jac=True, method=rule)

    assert solve(jnp.zeros(2)).success
    with pytest.raises(TypeError, match=r"xcg\.where.*math\.sqrt"):
        jax.jit(solve)(jnp.zeros(2))


def test_a_rule_or_preconditioner_that_holds_what_vmap_traces():
    def steps(c):
        weights, x0 = jnp.array([1.0, 50, 7]), jnp.zeros(3)
        choices = {"method": lambda p: c * p.gg / p.pp}, {"precondition": lambda g: g / weights**c}
        return [xcg.minimize(lambda x: weights @ (x - 1) ** 2, x0, **own).nit for own in choices]

    for without, with_it in jax.vmap(steps)(jnp.array([0.0, 1])):
        assert with_it < without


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


def test_callbacks_under_vmap_come_once_each_and_leave_nothing_behind():
    def solve(c, steps):
        def objective(x):
            return jnp.sum(jnp.cosh(x - c))

        return xcg.minimize(objective, jnp.zeros(2), callback=steps.append, method="fr").nit

    before = set(host_calls._subscriptions)
    for _ in range(3):
        steps = []
        counts = jax.vmap(lambda c, steps=steps: solve(c, steps))(jnp.array([0.0, 1, 1, 5]))
        assert sorted(s.nit for s in steps) == sorted(k + 1 for n in counts for k in range(n))
    gc.collect()
    assert set(host_calls._subscriptions) <= before


def test_a_callback_runs_even_if_the_result_goes_unused():
    steps = []

    def solve(x0):
        xcg.minimize(rosenbrock, x0, jac=True, callback=steps.append, maxiter=3, method="fr")

    compiled = jax.jit(jax.vmap(solve))
    for _ in range(2):
        compiled(jnp.array([ROSENBROCK_START] * 2))
        gc.collect()
    jax.effects_barrier()
    assert len(steps) == 12


@pytest.mark.parametrize("options", [{}, {"jac": "3-point", "bounds": (0, 2), "max_step": 0.5}])
def test_strict_promotion(options):
    x0 = jnp.zeros((2, 2), jnp.float32)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        assert xcg.minimize(lambda x: jnp.sum(jnp.cosh(x - 1)), x0, history=True, **options).success


def test_a_model_with_leaves_that_are_not_numbers():
    equinox = pytest.importorskip("equinox")
    model = equinox.nn.MLP(1, 1, 4, 1, jnp.tanh, key=jax.random.key(0))
    inputs = jnp.linspace(-1, 1, 5)[:, None]
    result = xcg.minimize(
        lambda m: jnp.sum((jax.vmap(m)(inputs) - inputs**2) ** 2), model, gtol=1e-3
    )
    assert result.fun < 1e-3
    assert result.x.activation is jnp.tanh


@pytest.mark.slow
def test_a_long_solve_goes_on_with_a_matrix_alone_and_in_a_batch():
    random = np.random.default_rng(0)
    turn = np.linalg.qr(random.standard_normal((210, 210)))[0]
    hessian = turn * np.logspace(0, 6, 210) @ turn.T

    def solve(b):
        return xcg.minimize(lambda x: x @ hessian @ x / 2 - b @ x, jnp.zeros(210), gtol=1e-4)

    result = jax.vmap(solve)(jnp.stack([jnp.ones(210), jnp.zeros(210)]))
    assert result.success.all()
    assert result.nfev[0] < 1000  # pairs alone need over 3000
    assert result.nit[1] == 0


def test_long_float32_sums_keep_their_digits():
    with jax.enable_x64(False):
        entries = jnp.full(3_000_001, 0.1)
        found = jax.jit(lambda a: totals([({"sum": (a, a)}, {"max": a})], sharded=False))(entries)
    assert (float(found["sum"]), float(found["max"])) == pytest.approx((30_000.01, 0.1), rel=1e-4)
