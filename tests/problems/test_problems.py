import math

import array_api_strict
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import xcg
import xcg_problems
from xcg_problems.applications.minimal_surface import scherk
from xcg_problems.catalogue import definition_of

NAMES = xcg_problems.names()


def near(name, n):
    return xcg_problems.get(name, definition_of(name).sizes.nearest(n))


def test_the_counts():
    assert len([name for name in NAMES if not definition_of(name).is_application]) == 66
    sizes = {name: len(xcg_problems.suite(name)) for name in ("smmar", "nn", "mscg", "isl")}
    assert sizes == {"smmar": 118, "nn": 54, "mscg": 240, "isl": 272}
    for name in sizes:
        assert all(near(run.problem, run.n).n == run.n for run in xcg_problems.suite(name))


@pytest.mark.parametrize("name", NAMES)
def test_the_gradient_is_that_of_autodiff_on_every_library(name):
    smallest = near(name, 1)
    assert xcg.check_gradient(smallest.value_and_grad, np.linspace(0.3, 0.9, smallest.n)).ok
    problem = near(name, 13)
    x = np.random.default_rng(0).uniform(-1, 1, problem.n)
    f, g = problem.value_and_grad(x)

    def both_ways(x):
        return jax.value_and_grad(problem.value)(x), problem.value_and_grad(x)

    for other in (*jax.jit(both_ways)(x), problem.value_and_grad(array_api_strict.asarray(x))):
        assert float(other[0]) == pytest.approx(f, rel=1e-12)
        np.testing.assert_allclose(np.from_dlpack(other[1]), g, atol=1e-11 * abs(g).max())
    single = problem.value_and_grad(problem.start(dtype=np.float32))
    assert single[0].dtype == single[1].dtype == np.float32
    assert problem.start(jnp).shape == (problem.n,)
    assert problem.source and problem.description


@pytest.mark.parametrize("name", NAMES)
def test_the_known_minimum_is_the_lowest_found(name):
    problem = near(name, 6 if name == "lennard_jones" else 4)
    if problem.minimum in (None, -math.inf):
        problem = near(name, 2)
    random = np.random.default_rng(0)
    starts = [problem.start(), *random.uniform(-2, 2, (0 if problem.n > 12 else 12, problem.n))]
    starts += [np.full(problem.n, 4.5)] if problem.n <= 12 and name != "lennard_jones" else []
    with np.errstate(all="ignore"):
        options = {"jac": True, "bounds": problem.bounds, "maxiter": 3000}
        starts = starts[: 1 if problem.minimum is None else None]
        results = [xcg.minimize(problem.value_and_grad, x, **options) for x in starts]
    if problem.minimum in (None, -math.inf):
        assert results[0].success
    else:
        assert min(result.fun for result in results) == pytest.approx(problem.minimum, abs=2e-6)


def test_deblurring_brings_the_picture_closer_to_the_photograph():
    import skimage

    problem = xcg_problems.get("deblur", 64**2)
    sharp = skimage.transform.resize(skimage.data.camera() / 255, (64, 64)).ravel()
    result = xcg.minimize(problem.value_and_grad, problem.start(), jac=True)
    assert np.linalg.norm(result.x - sharp) < 0.75 * np.linalg.norm(problem.start() - sharp)


def test_the_minimal_surface_is_scherks():
    problem = xcg_problems.get("minimal_surface", 400)
    result = xcg.minimize(problem.value_and_grad, problem.start(), jac=True)
    np.testing.assert_allclose(result.x, scherk(20)[1:-1, 1:-1].ravel(), atol=1e-3)


def test_wrong_names_and_sizes():
    with pytest.raises(ValueError, match="did you mean ext_rosenbrock"):
        xcg_problems.get("rosenbrock")
    with pytest.raises(ValueError, match="a multiple of 2, not 3; try 2"):
        xcg_problems.get("ext_rosenbrock", 3)
    with pytest.raises(ValueError, match=r"shape \(4,\)"):
        xcg_problems.get("ext_rosenbrock", 4).value(np.zeros(6))


@pytest.mark.parametrize("name", ["nonnegative_deblur", "obstacle"])
def test_the_bounds_of_an_application_matter(name):
    problem = xcg_problems.get(name, 48**2)
    result = xcg.minimize(problem.value_and_grad, problem.start(), jac=True, bounds=problem.bounds)
    assert result.success
    assert 0.02 < np.mean(result.x == problem.bounds[0]) < 0.9
