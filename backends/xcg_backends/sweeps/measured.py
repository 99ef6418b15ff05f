"""From the sums that a first sweep returns to the record that names them."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from xcg_backends.scalars import FALSE, Scalar
from xcg_backends.scalars.small import Small
from xcg_backends.sweeps import DiagonalMeasures, Measures, PairMeasures, WholeVectors


def product_count(bounded: bool, diagonal: bool) -> int:
    return 6 + 4 * bounded + 2 * diagonal


def measured(
    f: Scalar,
    products: Iterable[Scalar],
    sizes: Sequence[Scalar],
    pairs: PairMeasures | None = None,
    whole: WholeVectors | None = None,
) -> Measures:
    """`products` and `sizes` are in the order of `Formulas.factors` and `Formulas.sizes`."""
    gg, gy, yy, gd, pd, dd, *more = products
    if len(sizes) > 1:
        dy, slope, first_slope, lost, *more = more
        bent = lost > 0
    else:
        dy, slope, first_slope, bent = gd - pd, gd, pd, FALSE
    diagonal = DiagonalMeasures(*more) if more else None
    return Measures(
        f, gg, gy, yy, gd, pd, dy, dd, slope, first_slope, bent, sizes[0], sizes[-1],
        pairs, diagonal, whole,
    )  # fmt: skip


def pair_measures(sums: Small, count: int, oldest: int, triangular: bool) -> PairMeasures:
    """From S y, S g, Y d and the Gram matrix or its upper triangle, all in the order of a ring."""
    ordered = sums[_places(count, oldest, triangular)]
    gram = ordered[3 * count :].reshape(count + 2, count + 2)
    return PairMeasures(
        ordered[count : 2 * count], ordered[:count], ordered[2 * count : 3 * count], gram
    )


@functools.lru_cache(maxsize=1024)
def ring_order(count: int, first: int) -> Any:
    return (first + np.arange(count)) % count


@functools.lru_cache(maxsize=64)
def _places(count: int, oldest: int, triangular: bool) -> Any:
    size, order = count + 2, ring_order(count, oldest)
    gram = np.arange(size * size).reshape(size, size)
    if triangular:
        gram = np.zeros_like(gram)
        gram[np.triu_indices(size)] = np.arange(size * (size + 1) // 2)
        gram = np.maximum(gram, gram.T)
    basis = np.append(order, (count, count + 1))
    of_gram = gram[np.ix_(basis, basis)].ravel()
    return np.concatenate((order, count + order, 2 * count + order, 3 * count + of_gram))
