"""M = d T' L T d on one array: T is a transform, L a smooth spectrum and d a smooth scale."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from xcg.algorithm.preconditioning.splines import Knots, on_device_of, spread
from xcg.algorithm.preconditioning.transforms import Edges, half_waves, transform
from xcg_backends.arrays import Array
from xcg_backends.arrays.layout import namespace_of

SHORTEST_AXIS = 12  # a shorter one lists fields or coordinates, each with its own L and d
MAX_FIELDS = 256  # each field's knots visit the host
CELLS = 32  # along an axis, for d; finer ones learn noise, and a rough d undoes L
POINTS_IN_CELL = 4
FLOAT32_RANGE = math.log(1e10) / 2  # of log L; it magnifies float32's rounding to 1% at most


class Grid(NamedTuple):
    shape: tuple[int, ...]
    edges: Edges

    @staticmethod
    def of(shape: tuple[int, ...]) -> "Grid":
        """With free edges. An array of very many fields is taken as one line."""
        if not shape or not 0 < math.prod(n for n in shape if n < SHORTEST_AXIS) <= MAX_FIELDS:
            shape = (math.prod(shape),)
        return Grid(shape, tuple("free" if n >= SHORTEST_AXIS else None for n in shape))

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(axis for axis, kind in enumerate(self.edges) if kind)

    def octaves(self) -> list[Knots | None]:
        """The knots of L."""
        return [
            _octaves(n, kind) if kind else None
            for n, kind in zip(self.shape, self.edges, strict=True)
        ]

    def cells(self) -> list[Knots | None]:
        """The knots of d."""
        return [_cells(n) if kind else None for n, kind in zip(self.shape, self.edges, strict=True)]

    def shape_at(self, knots: list[Knots | None]) -> tuple[int, ...]:
        return tuple(k.number if k else n for k, n in zip(knots, self.shape, strict=True))


class Spectrum(NamedTuple):
    grid: Grid
    log_spectrum: Array  # at the knots, in NumPy
    log_scale: Array

    def function_for(self, like: Array, may_round: bool) -> Callable[[Array], Array]:
        """M, for arrays with the library, device and dtype of `like`.

        If it `may_round`, it works in float32 where that is accurate enough for a direction.
        """
        xp, (shape, edges) = namespace_of(like), self.grid
        if 0 in shape:
            return lambda v: v
        middle = float(self.log_spectrum.max() + self.log_spectrum.min()) / 2
        log_spectrum, bits = self.log_spectrum - middle, xp.finfo(like.dtype).bits
        suits_float32 = log_spectrum.max() + abs(self.log_scale).max() < FLOAT32_RANGE
        rounds = may_round and suits_float32 and bits > 32
        bits = 32 if suits_float32 else bits
        spectrum = table(like, log_spectrum, self.grid.octaves(), bits)
        scale = (
            table(like, self.log_scale, self.grid.cells(), bits) if self.log_scale.any() else 1.0
        )
        root = math.exp(middle / 2)  # M's units are applied in two halves, so that each is in range

        def times(v: Array) -> Array:
            size = 1.0
            if rounds:
                size = xp.maximum(xp.max(v), -xp.min(v)) + xp.finfo(v.dtype).smallest_normal
            w = xp.reshape(v / size if rounds else v * root, shape)
            w = xp.astype(w, xp.float32) if rounds else w
            w *= scale
            w = transform(w, edges)
            w *= spectrum
            w = transform(w, edges, inverse=True)
            w *= scale
            w = xp.astype(w, v.dtype, copy=False)
            w *= size * root * root if rounds else root
            return xp.reshape(w, v.shape)

        return times


def table(like: Array, logs: Array, knots: list[Knots | None], bits: int = 32) -> Array:
    """A function at every point, from its logarithm at the knots."""
    return namespace_of(like).exp(spread(on_device_of(like, logs, f"float{bits}"), knots))


@functools.lru_cache(maxsize=64)
def _octaves(length: int, kind: str) -> Knots:
    top = math.log2(1 + length / 2)
    number = math.ceil(top)

    def place(index: Array) -> Array:
        return namespace_of(index).log2(1 + half_waves(kind, length, index) / 2) * (number / top)

    return Knots(length, number + 1, place)


@functools.lru_cache(maxsize=64)
def _cells(length: int) -> Knots:
    number = min(CELLS, length // POINTS_IN_CELL)
    return Knots(length, number + 1, lambda index: index * (number / (length - 1)))
