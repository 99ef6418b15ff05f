"""A compiled solve is reused exactly when the traced function is the same."""

import contextlib
import dataclasses
import gc
import logging
import subprocess
import sys
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import xcg

target = 1.0


def answer(fun, *args, method="fr", **options):
    return float(xcg.minimize(fun, jnp.zeros(2), args, method=method, **options).x[0].round(4))


@contextlib.contextmanager
def no_compiling(caplog):
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        yield
    assert "Compiling" not in caplog.text


def test_new_values_and_equal_closures_compile_once_and_keep_nothing(caplog):
    def solve(c):
        shift, x0 = np.full(3, c / 2), jnp.asarray(np.full(3, -c))
        result = xcg.minimize(
            lambda x, c, k: jnp.sum(jax.nn.softplus(x - c / 2 - shift) - x / 2) + k, x0,
            (c, int(c)), gtol=1e-7 * (1 + c), callback=lambda info: None,
        )  # fmt: skip
        np.testing.assert_allclose(np.asarray(result.x), c, atol=1e-4)
        gc.collect()
        return len(jax.live_arrays())

    solve(0.0)
    with no_compiling(caplog):
        live = [solve(float(c)) for c in range(1, 20)]
    assert live[-1] <= live[0]


HOST_PROGRAM = """
import jax, jax.numpy as jnp
traced = []
own = jax.jit(lambda x: traced.append(x) or x + 1)
own(1.0)
import xcg
def solved(c):
    options = {"method": "fr", "callback": lambda info: None}
    return xcg.minimize(lambda x: (x - c) @ (x - c), jnp.zeros(3), **options).x[0]
jax.grad(solved)(1.0)
own(1.0)
print(len(traced))
"""


def test_the_first_solve_leaves_the_functions_that_the_host_has_compiled():
    assert subprocess.check_output([sys.executable, "-c", HOST_PROGRAM], text=True) == "1\n"


def test_a_changed_global_behind_a_wrapper(monkeypatch):
    both = jax.value_and_grad(lambda x: jnp.sum((x - target) ** 2))
    assert answer(both, jac=True) == 1
    monkeypatch.setitem(globals(), "target", 5.0)
    assert answer(both, jac=True) == 5


@pytest.mark.parametrize("make", [float, np.array, jnp.array])
def test_changed_data_in_an_object_with_slots(make):
    @dataclasses.dataclass(slots=True)
    class Data:
        centre: object

    data = Data(make(1.0))

    def objective(x, data):
        return jnp.sum((x - data.centre) ** 2)

    assert answer(objective, data) == 1
    data.centre = make(5.0)
    assert answer(objective, data) == 5


def test_data_changed_in_place_and_read_inside_a_loop():
    centre = np.ones(2)

    def objective(x):
        return jax.lax.fori_loop(0, 2, lambda k, f: f + jnp.sum((x - centre) ** 2), 0.0)

    assert answer(objective) == 1
    centre[0] = 5
    assert answer(objective) == 5


def test_a_rule_that_reads_changing_data():
    settings = {"share": 1.0}

    def rule(p):
        return settings["share"] * p.gg / p.pp

    def steps():
        weights = jnp.array([1.0, 50, 7])
        return xcg.minimize(lambda x: weights @ (x - 1) ** 2, jnp.zeros(3), method=rule).nit

    conjugate = steps()
    settings["share"] = 0.0
    assert steps() > 3 * conjugate


def with_custom_derivative(function):
    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(lambda x, dx: jax.jvp(function, x, dx))
    return wrapped


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit, with_custom_derivative])
def test_captured_arrays_are_neither_kept_nor_confused(wrap):
    def solve(c):
        centre = jnp.full(2, c)
        assert answer(wrap(lambda x: (jnp.sum((x - centre) ** 2), 2 * (x - centre))), jac=True) == c
        return weakref.ref(centre)

    references = [solve(1.0), solve(5.0)]
    gc.collect()
    assert [reference() for reference in references] == [None, None]
