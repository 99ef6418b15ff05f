"""Arrays that are small enough to live with the scalars: NumPy's, or traced. Nothing is changed."""

import functools
import operator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from xcg_backends.scalars import Count, Flag, Scalar, library_of

Small: TypeAlias = NDArray[np.float64]

SPELLED_OUT = 4  # terms; a traced sum this short fuses with its neighbours as additions


def total(array: Any) -> Any:
    """The sum along the last axis of a traced array."""
    if not 0 < array.shape[-1] <= SPELLED_OUT:
        return array.sum(axis=-1)
    return functools.reduce(operator.add, (array[..., k] for k in range(array.shape[-1])))


def matvec(matrix: Small, vector: Small) -> Small:
    # Traced, a sum of products is faster under vmap than a dot, and never runs in TF32.
    on_host = type(matrix) is type(vector) is np.ndarray
    image: Small = matrix.dot(vector) if on_host else total(matrix * vector)
    return image


def dot(a: Small, b: Small) -> Scalar:
    product: Scalar = a.dot(b) if type(a) is type(b) is np.ndarray else total(a * b)
    return product


def any_of(flags: Any) -> Flag:
    found: Flag = bool(np.count_nonzero(flags)) if type(flags) is np.ndarray else flags.any()
    return found


def joined(vector: Small, *more: Scalar) -> Small:
    if type(vector) is np.ndarray:
        return np.concatenate((vector, more))
    xp = library_of(vector)
    longer: Small = xp.concatenate((vector, *(xp.full(1, value, float) for value in more)))
    return longer


def with_entry(vector: Small, index: Count, value: Scalar) -> Small:
    if type(vector) is np.ndarray:
        vector = vector.copy()
        vector[index] = value
        return vector
    changed: Small = library_of(vector).where(np.arange(len(vector)) == index, value, vector)
    return changed


def with_last_column(triangle: Small, column: Small) -> Small:
    """An upper triangular matrix, grown by a row and this column."""
    if type(triangle) is np.ndarray:
        grown = np.zeros((len(column), len(column)))
        grown[:-1, :-1], grown[:, -1] = triangle, column
        return grown
    xp, is_last = library_of(triangle), np.arange(len(column)) == len(triangle)
    traced: Small = xp.where(is_last, column[:, None], xp.pad(triangle, (0, 1)))
    return traced


def plus_outer(matrix: Small, *pairs: tuple[Small, Small]) -> Small:
    """The matrix plus the outer product of each pair."""
    if type(matrix) is np.ndarray:
        columns, rows = zip(*pairs, strict=True)
        if len(pairs) > 1:
            product: Small = np.array(columns).T.dot(np.array(rows))
            return np.add(product, matrix, out=product)
    return sum((column[:, None] * row for column, row in pairs), matrix)
