"""Small arrays, which the decisions use like scalars. Nothing here changes its arguments.

They are NumPy arrays of numbers or of a tape's symbols, or they are traced by JAX.
"""

import functools
import operator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from xcg_backends.scalars import Count, Scalar, library_of

SmallArray: TypeAlias = NDArray[np.float64]

SPELLED_OUT = 4  # terms; a traced sum this short fuses with its neighbours as additions


def total(array: Any) -> Any:
    """The sum along the last axis of a traced array."""
    if not 0 < array.shape[-1] <= SPELLED_OUT:
        return array.sum(axis=-1)
    return functools.reduce(operator.add, (array[..., k] for k in range(array.shape[-1])))


def matvec(matrix: SmallArray, vector: SmallArray) -> SmallArray:
    # Traced, a sum of products is faster under vmap than a dot, and never runs in TF32.
    on_host = type(matrix) is type(vector) is np.ndarray
    image: SmallArray = matrix.dot(vector) if on_host else total(matrix * vector)
    return image


def dot(a: SmallArray, b: SmallArray) -> Scalar:
    product: Scalar = a.dot(b) if type(a) is type(b) is np.ndarray else total(a * b)
    return product


def exceeds(a: SmallArray, b: SmallArray) -> Any:
    """a > b, entry by entry. NumPy would ask each symbol whether it is true."""
    return np.greater(a, b, dtype=object) if a.dtype == object else a > b


def count_positive(vector: SmallArray) -> Count:
    positive = exceeds(vector, np.zeros(len(vector)))
    count: Count = positive.sum() if type(positive) is np.ndarray else total(positive.astype(int))
    return count


def any_from_here(flags: Any) -> Any:
    """For each place, whether the flag there or any later one is set."""
    if type(flags) is np.ndarray:
        return np.bitwise_or.accumulate(flags[::-1])[::-1]
    order = np.arange(len(flags))
    return (flags & (order >= order[:, None])).any(axis=1)


def joined(vector: SmallArray, *more: Scalar) -> SmallArray:
    if type(vector) is np.ndarray:
        return np.concatenate((vector, more))
    xp = library_of(vector)
    longer: SmallArray = xp.concatenate((vector, *(xp.full(1, value, float) for value in more)))
    return longer


def unit_vector(size: int, index: Count) -> SmallArray:
    """Zeros, if there is no such index."""
    unit: SmallArray = (np.arange(size) == index) * 1.0
    return unit


def with_entry(vector: SmallArray, index: Count, value: Scalar) -> SmallArray:
    if type(vector) is np.ndarray:
        vector = vector.copy()
        vector[index] = value
        return vector
    changed: SmallArray = library_of(vector).where(np.arange(len(vector)) == index, value, vector)
    return changed


def with_last_column(triangle: SmallArray, column: SmallArray) -> SmallArray:
    """An upper triangular matrix, grown by a row and this column."""
    if type(triangle) is np.ndarray:
        grown = np.zeros((len(column), len(column)), column.dtype)
        grown[:-1, :-1], grown[:, -1] = triangle, column
        return grown
    xp, is_last = library_of(triangle), np.arange(len(column)) == len(triangle)
    traced: SmallArray = xp.where(is_last, column[:, None], xp.pad(triangle, (0, 1)))
    return traced


def plus_outer(matrix: SmallArray, *pairs: tuple[SmallArray, SmallArray]) -> SmallArray:
    """The matrix plus the outer product of each pair."""
    if type(matrix) is np.ndarray:
        columns, rows = zip(*pairs, strict=True)
        if len(pairs) > 1:
            product: SmallArray = np.array(columns).T.dot(np.array(rows))
            return np.add(product, matrix, out=product)
    return sum((column[:, None] * row for column, row in pairs), matrix)


def mirrored(matrix: SmallArray) -> SmallArray:
    """The symmetric matrix that has this one's upper triangle."""
    places = np.arange(len(matrix))
    return matrix[np.minimum.outer(places, places), np.maximum.outer(places, places)]
