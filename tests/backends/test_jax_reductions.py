"""JAX's one reduction against NumPy, in each of the shapes that it takes."""

import jax
import numpy as np
import pytest

from xcg_backends.jax.reductions import totals


def reduced(rows):
    factors = {k: (rows[0], row) for k, row in enumerate(rows)}
    found = totals([(factors, {"a": abs(rows[0]), "b": abs(rows[1])})], sharded=False)
    return jax.numpy.stack(list(found.values()))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("shape", [(999,), (1000,), (1009,), (35, 77), (20_011,), (200_000,)])
def test_products_and_largest_entries(monkeypatch, shape, dtype):
    monkeypatch.setattr(jax, "device_count", lambda: 1)  # as on a laptop
    batch = np.random.default_rng(0).uniform(1, 2, (2, 23, *shape)).astype(dtype)
    batch[1, 1].flat[-1] = np.nan
    flat = batch.reshape(2, 23, -1).astype(float)
    tops = np.nan_to_num(flat[:, :2].max(axis=2), nan=np.inf)
    expected = np.hstack([np.einsum("bi,bki->bk", flat[:, 0], flat), tops])
    rtol = 1e-11 if dtype is np.float64 else 2e-5
    with jax.enable_x64(dtype is np.float64):
        np.testing.assert_allclose(jax.jit(reduced)(batch[0]), expected[0], rtol=rtol)
        np.testing.assert_allclose(jax.jit(jax.vmap(reduced))(batch), expected, rtol=rtol)
