"""Derivatives of the solution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import xcg

pytestmark = pytest.mark.slow  # each test compiles whole loops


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


@pytest.mark.parametrize("preconditioned", [True, False])
def test_an_ill_conditioned_derivative_is_right_or_nan(preconditioned):
    w = jnp.logspace(0, 8, 200)

    def mean(t):
        precondition = (lambda g: g / w) if preconditioned else None
        result = xcg.minimize(
            lambda x: w @ (x - t) ** 2 / 2, jnp.zeros(200), precondition=precondition
        )
        return result.x.mean()

    slope = jax.grad(mean)(0.5)
    assert slope == pytest.approx(1, abs=1e-6) or (np.isnan(slope) and not preconditioned)


@pytest.mark.parametrize(
    ("objective", "maxiter"),
    [
        (lambda x, t: jnp.sum(jnp.cosh(x - t)), 1),  # not converged
        (lambda x, t: x[0] ** 2 - (x[1] - t + 3) ** 2, 100),  # a saddle
        (lambda x, t: x[0] ** 2 + (t - 3) * x[1], 100),  # a singular Hessian
    ],
)
def test_no_plain_number_where_the_theorem_does_not_hold(objective, maxiter):
    def total(t):
        return xcg.minimize(objective, jnp.zeros(2), (t,), maxiter=maxiter, method="fr").x.sum()

    assert np.isnan(jax.grad(total)(3.0))


def test_derivatives_respect_active_bounds_and_pass_through_them():
    def solve(t, upper):
        def objective(x):
            return (x[0] - t) ** 2 + (x[1] - t - x[0]) ** 2, x[1] ** 2

        bounds = None, jnp.stack([upper, 100.0])
        result = xcg.minimize(objective, jnp.zeros(2), bounds=bounds, has_aux=True)
        return jnp.array([*result.x, result.fun, result.aux])

    by_t, by_upper = jax.jit(jax.jacrev(solve, (0, 1)))(3.0, 1.0)  # x = (upper, t + upper)
    np.testing.assert_allclose(by_t, [0, 1, 4, 8], atol=1e-5)
    np.testing.assert_allclose(by_upper, [1, 1, -4, 8], atol=1e-5)


def is_right_or_nan(found, right):
    return (np.isnan(found) | np.isclose(found, right, rtol=1e-2, atol=0)).all()


def test_the_derivative_of_a_soft_unknown():
    def solution(t):
        weights = jnp.array([1e7, 1.0])
        return xcg.minimize(lambda x: weights @ (x - t) ** 2 / 2, jnp.array([2.0, 0.0])).x

    with jax.enable_x64(False):
        assert is_right_or_nan(jax.jacfwd(solution)(2.0), [1, 1])


def test_the_derivative_near_an_idle_bound():
    def solution(t):
        def objective(x):
            return 1e-4 * jnp.cosh(x / 1e-4 - t)

        return xcg.minimize(objective, jnp.array(5e-4), bounds=(0, None)).x

    with jax.enable_x64(False):
        assert is_right_or_nan(jax.grad(solution)(1.0), 1e-4)


@pytest.mark.parametrize("dtypes", [(jnp.float32, jnp.float64), (jnp.float64, jnp.float32)])
def test_the_derivative_by_a_bound_of_another_precision(dtypes):
    def solution(lower):
        x0 = jnp.array([3.0, 3.0], dtypes[1])
        return xcg.minimize(lambda x: jnp.sum((x - 1) ** 2), x0, bounds=(lower, None)).x.sum()

    assert jax.grad(solution)(jnp.array([2.1, 0.1], dtypes[0])).tolist() == [1, 0]
