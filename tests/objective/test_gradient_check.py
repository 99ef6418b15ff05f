"""`check_gradient`."""

import numpy as np
import pytest

import xcg
from tests.support.libraries import on
from tests.support.objectives import ROSENBROCK_START, rosenbrock


@pytest.mark.parametrize("n", [6, 20_000])
@pytest.mark.parametrize("slip", [0.0, 0.01, np.nan])
def test_check_gradient_finds_the_wrong_component(n, slip):
    x, wrong = np.random.default_rng(0).uniform(1, 2, (n // 2, 2)), (n // 3, 1)

    def gradient(x, power):
        g = power * x ** (power - 1)
        g[wrong] *= 1 + slip
        return g

    check = xcg.check_gradient(lambda x, power: np.sum(x**power), x, (3,), jac=gradient)
    assert check.ok == (slip == 0)
    if not check:
        assert check.worst[0].position == wrong
        assert check.worst[0].estimated == pytest.approx(3 * x[wrong] ** 2, rel=1e-5)
        assert f"x{list(wrong)}: given" in str(check)


@on("numpy", "strict", "jax")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_check_gradient_accepts_a_right_gradient(lib, dtype):
    for point in (ROSENBROCK_START, (1, 1), (0, 0)):
        assert xcg.check_gradient(rosenbrock, lib.array(point, dtype)).ok


@pytest.mark.parametrize("seed", range(5))
def test_a_steep_function_raises_no_false_alarm_and_hides_no_slip(seed):
    random = np.random.default_rng(seed)
    weights, x = 10 ** random.uniform(-5, 0, 200), random.uniform(0.5, 1, 200)
    weights *= 600 / (weights @ x)

    def steep(x, slip):
        f = np.exp(weights @ x)
        return f, f * weights * np.where(weights == weights.max(), slip, 1)

    assert xcg.check_gradient(steep, x, (1.0,)).ok
    check = xcg.check_gradient(steep, x, (1.001,))
    assert not check.ok and check.worst[0].position == (weights.argmax(),)
