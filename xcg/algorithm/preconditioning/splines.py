"""Smooth tables over a grid: from values at a few knots to every point, and the adjoint."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import array_api_compat
import numpy as np

from xcg_backends.arrays import Array
from xcg_backends.arrays.layout import namespace_of

CHUNK = 2**14  # points of a long axis whose weights are formed at once


class Knots(NamedTuple):
    """Knots along one axis. `place` takes indices to positions, in which the knots are 0, 1, ..."""

    length: int
    number: int
    place: Callable[[Array], Array]

    def weights(self, like: Array) -> Iterator[tuple[slice, slice, Array]]:
        """Each chunk of points, the knots that reach it, and the hat functions there."""
        for begin in range(0, self.length, CHUNK):
            end, first, last = min(begin + CHUNK, self.length), 0, self.number
            if self.length > CHUNK:  # positions rise, or rise to the middle and fall
                middle = min(max(self.length // 2, begin), end - 1)
                reach = self.place(np.array([begin, middle, end - 1.0]))
                first, last = max(int(reach.min()), 0), min(int(reach.max()) + 2, last)
            points, near = slice(begin, end), slice(first, last)
            if isinstance(like, np.ndarray):
                yield points, near, _kept_hats(self, like.dtype, (begin, end), (first, last))
            else:
                yield points, near, self.hats(like, points, near)

    def hats(self, like: Array, points: slice, near: slice) -> Array:
        place = self.place(arange_like(like, points.start, points.stop))
        tents = 1 - abs(place - arange_like(like, near.start, near.stop)[:, None])
        return ((tents + abs(tents)) / 2).T  # formed transposed, since long rows are quicker


@functools.lru_cache(maxsize=64)
def _kept_hats(
    knots: Knots, dtype: np.dtype, points: tuple[int, int], near: tuple[int, int]
) -> Array:
    return knots.hats(np.empty(0, dtype), slice(*points), slice(*near))


def gathered(v: Array, knots: Sequence[Knots | None]) -> Array:
    """The sum of v round each knot, in float64 on the host."""
    xp = namespace_of(v)
    for axis, own in enumerate(knots):
        if own is not None:
            total = 0
            for points, near, hats in own.weights(v):
                part = along(v[(slice(None),) * axis + (points, ...)], axis, hats)
                if own.length > CHUNK:
                    rows = arange_like(v, near.start, near.stop)[:, None]
                    part = along(
                        part, axis, xp.astype(rows == arange_like(v, 0, own.number), v.dtype)
                    )
                total = total + part
            v = total
    return on_host(v)


def spread(values: Array, knots: Sequence[Knots | None]) -> Array:
    """The values at the knots, interpolated to every point."""
    xp = namespace_of(values)
    for axis, own in reversed(list(enumerate(knots))):
        if own is not None:
            parts = [
                along(values[(slice(None),) * axis + (near, ...)], axis, hats.T)
                for _, near, hats in own.weights(values)
            ]
            values = parts[0] if len(parts) == 1 else xp.concat(parts, axis=axis)
    return values


def along(v: Array, axis: int, matrix: Array) -> Array:
    """Each line of v along an axis, times a matrix, and never in TF32 or half precision."""
    xp, dtype, before, after = namespace_of(v), v.dtype, v.shape[:axis], v.shape[axis + 1 :]
    options = {"precision": "highest"} if array_api_compat.is_jax_namespace(xp) else {}
    if xp is not np and not options and getattr(v.device, "type", None) != "mps":  # no float64
        v, matrix = xp.astype(v, xp.float64), xp.astype(matrix, xp.float64)
    if xp is np and math.prod(after) > 1:  # this needs no transposed copy
        v = matrix.T @ v.reshape(-1, v.shape[axis], math.prod(after))
        return v.reshape(*before, -1, *after)
    v = xp.matmul(xp.reshape(xp.moveaxis(v, axis, -1), (-1, v.shape[axis])), matrix, **options)
    v = xp.moveaxis(xp.reshape(v, (*before, *after, matrix.shape[1])), -1, axis)
    return xp.astype(v, dtype, copy=False)


def arange_like(like: Array, begin: int, end: int, whole: bool = False) -> Array:
    """begin, ..., end - 1 on the device of `like`, and in its dtype unless `whole`."""
    xp = namespace_of(like)
    return xp.arange(begin, end, dtype=None if whole else like.dtype, device=_device(like))


def on_device_of(like: Array, values: Array, dtype: str) -> Array:
    """A small NumPy array on the device of `like`."""
    return namespace_of(like).asarray(np.array(values, dtype), device=_device(like))


def dot(a: Array, b: Array) -> np.float64:
    """Not `a @ b`, which would start BLAS's threads, or be taken in half precision."""
    is_numpy = isinstance(a, np.ndarray)
    return np.float64(float(np.einsum("i,i", a, b) if is_numpy else namespace_of(a).sum(a * b)))


def on_host(v: Array) -> Array:
    if array_api_compat.is_cupy_array(v):
        v = v.get()
    return np.array(v.cpu().numpy() if array_api_compat.is_torch_array(v) else v, float)


def _device(like: Array) -> object:
    return None if array_api_compat.is_jax_array(like) else like.device  # JAX moves it as needed
