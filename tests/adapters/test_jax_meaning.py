"""Under JAX the objective means what it means when it is called by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.support.libraries import on

EVERY_WAY = "jax", "device", "jit"


@pytest.fixture(autouse=True)
def in_float32():
    with jax.enable_x64(False):
        yield


def solved(lib, fun, *args, **options):
    result = lib.minimize(fun, jnp.zeros(2), args, method="prp+", **options)
    assert result.success
    return np.asarray(result.x)


@on(*EVERY_WAY)
def test_a_whole_number_stays_one(lib):
    def objective(x, k):
        return jnp.sum((x - 1) ** 2) + 10**-k * jnp.sum(x**2)

    for k in (1, 2):
        np.testing.assert_allclose(solved(lib, objective, k), 1 / (1 + 10**-k), atol=1e-3)


@on(*EVERY_WAY)
def test_numpy_data_keeps_its_precision(lib):
    times = 1.7e9 + np.array([0, 30])
    x = solved(lib, lambda x, t: jnp.sum((x - (t - t[0])) ** 2), times)
    np.testing.assert_allclose(x, [0, 30], atol=1e-3)


@on(*EVERY_WAY)
def test_a_dict_keeps_its_order(lib):
    def objective(x, sizes):
        return jnp.sum((x - jnp.array(list(sizes.values()))) ** 2)

    x = solved(lib, objective, {"width": 1.0, "height": 2.0})
    np.testing.assert_allclose(x, [1, 2], atol=1e-3)


@on(*EVERY_WAY)
def test_fun_gets_the_very_args(lib):
    args = (3, 2**70, "name", np.float64(0.1), np.arange(2), {1: 0, "a": 0}, None)

    def objective(x, *given):
        assert all(a is b for a, b in zip(given, args, strict=True))
        return jnp.sum((x - 1) ** 2)

    solved(lib, objective, *args)


@on("jax", "device")
def test_a_program_does_not_outlive_a_setting(lib):
    def noise():
        return jax.random.normal(jax.random.key(0), (2,))

    answers = []
    for setting in (True, False):
        with jax.threefry_partitionable(setting):
            answers.append(solved(lib, lambda x: jnp.sum((x - noise()) ** 2)))
            np.testing.assert_allclose(answers[-1], noise(), atol=1e-3)
    assert abs(answers[0] - answers[1]).max() > 0.1


@on(*EVERY_WAY)
def test_a_bound_is_not_lost_in_rounding(lib):
    x = solved(lib, lambda x: jnp.sum((x + 1) ** 2), bounds=(1e-300, None))
    assert (x.astype(float) >= 1e-300).all()
