"""Features of JAX that an objective, its start, its bounds or its caller may use."""

import dataclasses
import gc
import subprocess
import sys
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.ode import odeint

import xcg
from tests.support.libraries import jax_device, on, to_numpy
from tests.support.objectives import quadratic, rosenbrock
from xcg.algorithm.line_searches.wolfe import StrongWolfe

HIDING_PLACES = {
    "cond": lambda f, x: lax.cond(x[0] > -99, f, lambda x: (0.0, x), x),
    "scan": lambda f, x: lax.scan(lambda c, _: (f(x), None), (0.0, x), length=2)[0],
    "while": lambda f, x: lax.while_loop(lambda c: c[0] < 0, lambda c: f(x), (-1.0, x)),
    "nested": lambda f, x: jax.checkpoint(lambda x: HIDING_PLACES["cond"](f, x))(x),
    "unknown": lambda f, x: jax.custom_batching.sequential_vmap(f)(x),
}


@on("jax", "device")
@pytest.mark.parametrize("place", HIDING_PLACES)
def test_data_at_any_depth_is_neither_stale_nor_kept(lib, place):
    def answer(y):
        f = jax.jit(lambda x: (jnp.sum((x - y) ** 2), 2 * (x - y)))
        fun = lambda x: HIDING_PLACES[place](f, x)  # noqa: E731
        return np.asarray(xcg.minimize(fun, jnp.zeros(2), jac=True, method="fr").x)

    y = np.array([1.0, 2])
    np.testing.assert_allclose(answer(y), [1, 2])
    y[:] = 5, 7
    np.testing.assert_allclose(answer(y), [5, 7])
    reference = weakref.ref(y)
    del y
    jax.clear_caches()
    gc.collect()
    assert reference() is None


CONSTANTS = {}


@dataclasses.dataclass(frozen=True)
class Swept(StrongWolfe):
    is_strong: bool = True

    def is_flat(self, search, line, sample):
        slope = abs(sample.slope) if self.is_strong else -sample.slope
        return slope <= -CONSTANTS["c2"] * line.slope


@on("numpy", "jit")
def test_a_search_may_keep_its_constants_anywhere(lib):
    def counts(search):
        options = {"jac": True, "method": "prp+", "line_search": search, "maxiter": 6}
        return int(lib.minimize(rosenbrock, lib.array([-1.2, 1]), **options).nfev)

    found, expected = [], []
    for CONSTANTS["c2"], is_strong in ((0.01, True), (0.9, True), (0.9, False)):
        found.append(counts(Swept(is_strong=is_strong)))
        name, more = ("strong-wolfe", {}) if is_strong else ("wolfe", {"first_c2": None})
        expected.append(counts(xcg.line_search(name, c2=CONSTANTS["c2"], **more)))
    assert found == expected
    assert found[0] != found[1]


@on("numpy", "jax", "jit", "torch")
def test_booleans_stay_fixed(lib):
    def fun(tree):
        gap = tree["w"] * tree["mask"] - 3
        return (gap**2).sum(), {"w": 2 * gap * tree["mask"], "mask": None, "is_on": None}

    x0 = {"w": lib.array([0, 0]), "mask": lib.array([1, 0], bool), "is_on": True}
    result = lib.minimize(fun, x0, jac=True, method="fr", bounds=(-9, 9))
    np.testing.assert_allclose(to_numpy(result.x["w"]), [3, 0])
    assert to_numpy(result.x["mask"]).tolist() == [True, False]
    assert result.x["mask"].dtype == x0["mask"].dtype
    assert result.jac["mask"] is None
    assert xcg.minimize(quadratic, [True, False], jac=True).success


@on("device")
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_callback_gets_arrays_on_the_device_of_x0(lib, dtype):
    centre, x0 = jax.device_put((np.array([1e3, 3e3], dtype), np.zeros(2, dtype)), jax_device())
    seen = []

    def loss(x):
        return jnp.sum(((x - centre) / 1e3) ** 4), x - centre

    def callback(info):
        assert {info.x.device, info.jac.device, info.aux.device} == {jax_device()}
        seen.append((info.nit, float(loss(info.x)[0]) / info.fun))
        if info.nit == 4:
            raise StopIteration

    result = xcg.minimize(loss, x0, has_aux=True, callback=callback, method="hz", gtol=0)
    assert (result.status, result.nit) == (xcg.Status.CALLBACK, 4)
    np.testing.assert_allclose(seen, [(nit, 1) for nit in (1, 2, 3, 4)], rtol=1e-4)


@pytest.mark.parametrize("inference", [True, False])
def test_an_equinox_model_with_dropout(inference):
    nn = pytest.importorskip("equinox").nn
    key = jax.random.key(0)
    model = nn.Sequential([nn.Linear(2, 4, key=key), nn.Dropout(0.25, inference=inference)])
    result = xcg.minimize(lambda m: (m(jnp.ones(2), key=key).sum() - 9) ** 2, model)
    assert result.success
    assert (result.x.layers[1].p, result.x.layers[1].inference) == (0.25, inference)


@pytest.mark.parametrize(
    "bounds",
    [
        lambda top: [(0, top), (0, top), (0, None)],
        lambda top: [(None, top), [0.1, top], (top - 9, None)],
        lambda top: (0, [top, top, None]),
    ],
)
@pytest.mark.parametrize("shape", [(3,), (1, 3)])
def test_bounds_that_mix_traced_and_plain_numbers(bounds, shape):
    def solve(top):
        fun, x0 = lambda x: jnp.sum((x - 5) ** 2), jnp.ones(shape, "float32")
        return xcg.minimize(fun, x0, bounds=bounds(top), method="fr").x.ravel()

    np.testing.assert_allclose(jax.vmap(solve)(jnp.array([2.0, 3])), [[2, 2, 5], [3, 3, 5]], 1e-4)


PYTREE = """
import numpy as np, xcg, jax
result = xcg.minimize(lambda x: (x @ x, 2 * x), np.ones(2), jac=True)
print(jax.jit(lambda r: r.x.sum() + r.nit)(result) == result.nit)
"""


def test_a_result_is_a_pytree_whatever_ran_before():
    assert subprocess.check_output([sys.executable, "-c", PYTREE], text=True) == "True\n"


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_result_has_one_structure_and_one_set_of_dtypes(dtype, monkeypatch):
    def solve(x0):
        return xcg.minimize(lambda x: jnp.sum((x - 1) ** 2), x0, method="fr")

    results = [solve(x0 := jnp.zeros(2, dtype)), jax.jit(solve)(x0)]
    monkeypatch.setattr("xcg_backends.jax.adapter.is_on_one_cpu", lambda tree: False)
    results.append(solve(x0))
    dtypes = [jax.tree.map(lambda leaf: jnp.asarray(leaf).dtype, each) for each in results]
    assert len({(jax.tree.structure(each), *jax.tree.leaves(each)) for each in dtypes}) == 1
    assert jax.tree.map(lambda *each: jnp.array(each), *results).message == "3 CONVERGED"
    assert lax.cond(True, lambda: results[0], lambda: solve(x0)).message == results[0].message


@on("jax", "device")
@pytest.mark.parametrize("options", [{"history": True, "maxiter": 9}, {"bounds": (-5, 5)}])
def test_no_nan_stands_for_anything(lib, options):
    def solve(c):
        return xcg.minimize(lambda x: jnp.sum((x - c) ** 2), jnp.zeros(2), **options)

    with jax.debug_nans():
        assert solve(1.0).success
        if lib.name == "jax":
            assert jax.jit(solve)(1.0).success
            assert jax.vmap(solve)(jnp.ones(2)).success.all()
            assert jax.grad(lambda c: solve(c).x[0])(1.0) == pytest.approx(1)


@pytest.mark.slow
def test_the_derivative_of_a_fit_that_integrates():
    """z' = -k z reaches exp(-k), so the best k is -log(y), unless the bound holds it."""

    def rate(y, top):
        def misfit(k):
            z = odeint(lambda z, t, k: -k * z, jnp.ones(2), jnp.array([0.0, 1]), k, rtol=1e-10)
            return jnp.sum((z[1] - y) ** 2)

        result = xcg.minimize(misfit, jnp.ones(2), bounds=(0, top), method="fr", gtol=1e-8)
        return result.x.sum() + result.fun

    by_y, by_top = jax.grad(rate, (0, 1))(jnp.array([0.5, 0.1]), 2.0)
    gap = np.exp(-2) - 0.1
    np.testing.assert_allclose([*by_y, by_top], [-2, -2 * gap, 1 - 2 * gap * np.exp(-2)], 1e-4)


@on("jax", "jit", "device")
def test_an_objective_that_reads_a_ref(lib):
    centre = jax.new_ref(jnp.ones(2))
    for value in (1, 4):
        centre[...] = jnp.full(2, value, float)
        result = lib.minimize(lambda x: jnp.sum((x - centre[...]) ** 2), jnp.zeros(2), method="fr")
        np.testing.assert_allclose(result.x, value)


@on("jax", "device")
def test_an_objective_that_writes_a_ref(lib):
    calls = jax.new_ref(jnp.zeros(()))

    def counting(x):
        calls[...] += 1
        return jnp.sum((x - 1) ** 2), 2 * (x - 1)

    assert xcg.minimize(counting, jnp.zeros(2), jac=True, method="fr").nfev == calls[...]


@on("device")
def test_numpy_data_goes_to_the_device_once(lib, monkeypatch):
    from xcg.running.traced.runner import Runner

    def spy(self, inputs, *others):
        leaves.extend(jax.tree.leaves(inputs))
        return in_pieces(self, inputs, *others)

    leaves, in_pieces, centre, weights = [], Runner._in_pieces, np.arange(7.0), np.ones(7)
    monkeypatch.setattr(Runner, "_in_pieces", spy)
    assert xcg.minimize(lambda x, w: jnp.sum(w * (x - centre) ** 2), jnp.zeros(7), weights).success
    assert sum(leaf.shape == (7,) for leaf in leaves) == 3
    assert all(isinstance(leaf, jax.Array) for leaf in leaves)
