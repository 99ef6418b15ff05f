"""An objective for batches, with starts and data for it."""

import numpy as np

import xcg
from xcg_problems.arrays import namespace_of


def bowls(x, centres):
    """Only sums and products, so a row's bits do not depend on its place."""
    xp, u = namespace_of(x), x - centres
    weights = xp.asarray(
        np.linspace(1, 9, x.shape[1]), dtype=x.dtype, device=getattr(x, "device", None)
    )
    mean = xp.mean(u, axis=1, keepdims=True)
    f = weights * u * u / 2 + (u * u) * (u * u) / 4 + mean * mean
    return xp.sum(f, axis=1), weights * u + u * u * u + 2 * mean


def drawn(members, n, dtype=float):
    return np.random.default_rng([members, n]).uniform(-2, 2, (2, members, n)).astype(dtype)


def alone(x0, centre, **options):
    return xcg.minimize(
        lambda x: tuple(part[0] for part in bowls(x[None], centre[None])), x0, jac=True, **options
    )
