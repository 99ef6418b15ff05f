import itertools
import math
from importlib import metadata

import array_api_strict
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import xcg
import xcg_problems
from xcg_benchmarks.running.cutest import cutest_problem
from xcg_problems.applications import impulse_noise
from xcg_problems.applications.grids import imaging, physics
from xcg_problems.applications.minimal_surface import scherk
from xcg_problems.catalogue import definition_of

NAMES = xcg_problems.names()


def near(name, n):
    return xcg_problems.get(name, definition_of(name).sizes.nearest(n))


def test_the_counts():
    assert len([name for name in NAMES if not definition_of(name).is_application]) == 87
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


@pytest.mark.parametrize("name", [name for name in NAMES if definition_of(name).grid])
def test_a_problem_is_the_same_flat_and_on_its_grid(name):
    flat = near(name, 200)
    shaped = flat.shaped()
    assert math.prod(flat.grid) == flat.n and shaped.start().shape == flat.grid
    np.testing.assert_array_equal(shaped.start().ravel(), flat.start())
    x = np.random.default_rng(0).uniform(0, 1, flat.grid)
    (f, g), (flat_f, flat_g) = shaped.value_and_grad(x), flat.value_and_grad(x.ravel())
    assert f == flat_f and g.shape == flat.grid and (g.ravel() == flat_g).all()
    assert xcg.check_gradient(shaped.value_and_grad, x).ok
    if flat.bounds:
        lower = np.broadcast_to(shaped.bounds[0], flat.grid).ravel()
        assert (lower == flat.bounds[0]).all()
    with pytest.raises(ValueError, match=rf"shape \({flat.n},\)"):
        flat.value(x[..., None])


@pytest.mark.parametrize("name", [name for name in NAMES if definition_of(name).grid])
def test_every_size_has_a_nearest_grid(name):
    definition = definition_of(name)
    for wanted in (1, 50, 1000, 12345, definition.sizes.default, 10**7):
        n = definition.sizes.nearest(wanted)
        assert definition.sizes.nearest(n) == n == math.prod(definition.grid(n))
        assert wanted < 1000 or abs(n / wanted - 1) < 0.15


def test_the_cantilever_sags_as_beam_theory_says():
    """Timoshenko's beam in plane strain."""
    beam = xcg_problems.get("cantilever", 48 * 24 * 2).shaped()
    tip = xcg.minimize(beam.value_and_grad, beam.start(), jac=True).x[-1, :, 1].mean()
    shear, bulk, length, depth, load = physics.SHEAR, physics.BULK, 48, 23, 24 / 48**2
    stiffness = 4 * shear * (shear + bulk) / (2 * shear + bulk) * depth**3 / 12
    sag = load * length**4 / (8 * stiffness) + load * length**2 / (2 * 5 / 6 * shear * depth)
    assert -tip == pytest.approx(sag, rel=0.05)


def test_the_projector_sums_along_rays_and_tomography_finds_the_phantom():
    picture = imaging.phantom((40, 40))
    sums = imaging.Projector(40).forward(np, picture)
    np.testing.assert_allclose(sums.sum(axis=0), picture.sum())
    problem = xcg_problems.get("tomography", 40**2).shaped()
    x = xcg.minimize(problem.value_and_grad, problem.start(), jac=True).x
    assert np.linalg.norm(x - picture) < 0.05 * np.linalg.norm(picture)


CUTE = ["arwhead", "bdqrtic", "cosine", "edensch", "engval1", "genrose", "nondquar", "ext_beale"]


@pytest.mark.parametrize("name", [*CUTE, *(f"dixmaan{letter}" for letter in "abcdefghijklmnop")])
def test_cute_functions_are_those_of_sif2jax(name):
    if not list(metadata.distributions(name="sif2jax")):
        pytest.skip("needs the peers extra")
    suffix = "1" * (name.startswith("dixmaan") and name[-1] in "aeim")
    theirs = cutest_problem(name.removeprefix("ext_").upper() + suffix, bounded=False)
    ours = xcg_problems.get(name, len(theirs.y0))
    x = np.random.default_rng(0).uniform(-1, 1, ours.n)
    assert ours.value(x) == pytest.approx(
        float(theirs.objective(jnp.asarray(x), theirs.args)), rel=1e-12
    )
    assert name == "ext_beale" or np.allclose(ours.start(), theirs.y0)


@pytest.mark.parametrize(("name", "n"), [("bdqrtic", 100), ("bdqrtic", 1000), ("edensch", 2000)])
def test_minima_that_are_known_at_one_size(name, n):
    problem = xcg_problems.get(name, n)
    result = xcg.minimize(problem.value_and_grad, problem.start(), jac=True)
    assert result.fun == pytest.approx(problem.minimum, abs=1e-6)


def test_tridia_by_hand():
    assert xcg_problems.get("tridia", 3).value(np.array([3.0, 1, 2])) == 2**2 + 2 * 1**2 + 3 * 3**2


def test_impulse_noise_is_the_published_functional_and_beats_the_filter():
    problem, side = xcg_problems.get("impulse_noise_70", 48**2), 48
    original, noisy, filtered = impulse_noise.pictures(problem.name, problem.n)
    is_noisy, u, total = (
        filtered != noisy,
        np.random.default_rng(0).uniform(0, 255, (side, side)),
        0,
    )
    for (i, j), step in itertools.product(
        np.argwhere(is_noisy), [(0, 1), (1, 0), (0, -1), (-1, 0)]
    ):
        if 0 <= (k := i + step[0]) < side and 0 <= (m := j + step[1]) < side:
            other, share = (u[k, m], 0.5) if is_noisy[k, m] else (noisy[k, m], 1)
            total += share * math.sqrt((u[i, j] - other) ** 2 + 100)
    assert problem.value(u.ravel()) == pytest.approx(total)
    assert (is_noisy == (noisy != original)).all() and 0.65 < is_noisy.mean() < 0.75
    x = xcg.minimize(problem.value_and_grad, problem.start(), jac=True).x
    assert (x.reshape(side, side) == noisy)[~is_noisy].all()
    assert impulse_noise.psnr(x, original) > impulse_noise.psnr(filtered, original) + 1
    assert impulse_noise.psnr(original + 25.5, original) == pytest.approx(20)
