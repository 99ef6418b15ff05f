"""A look at the pairs that needs no transform. Most solves that have no grid pay only for this."""

import math
from collections.abc import Sequence

import numpy as np

from xcg.algorithm.preconditioning.flat_grids import FIELDS
from xcg.algorithm.preconditioning.learned import slices
from xcg.algorithm.preconditioning.pairs import Float32Pair, Pair, scaled_to_float32
from xcg.algorithm.preconditioning.spectrum import Grid
from xcg.algorithm.preconditioning.splines import dot
from xcg_backends.arrays import Array
from xcg_backends.arrays.layout import Layout, namespace_of

SHORT_WAIT, LONG_WAIT = 2.0, 4.0  # if it is too soon to tell; if the pairs speak against a grid
EASY_MISFIT = 1.0  # below it, a solve needs only some twenty iterations, and no fit is repaid
SCALED_MISFIT = 0.3  # the same for the diagonal in use, which has seen the pair
DIAGONAL_MISFIT = 0.15  # if some diagonal fits both pairs so well, the learned one soon will
MIN_ROUGHENING = 0.45  # of the misfit; on a grid the two are about equal, and in a classifier not
MIN_LIKENESS = 0.3  # below it, neighbours are as unlike as any two entries, and a fit would lose
BLOCK = 4  # unknowns; separate terms mostly have two or four
SAMPLE_FROM = 30_000  # unknowns; a first glance then reads one entry in 31 or so
SAMPLE_STRIDES = 31, 37, 41, 43  # one that divides n might read only a few columns
SAMPLE_ENTRIES = 30  # a sample says nothing unless so many share its s.y


def glance(layout: Layout, pairs: Sequence[Pair], diagonal: Array) -> float | None:
    """None if a fit may pay. If not, the factor by which the iterations should grow first."""
    every = next((k for k in SAMPLE_STRIDES if layout.size % k), 1)
    sampled = layout.size >= SAMPLE_FROM and _wait(layout, pairs, diagonal, every)
    return sampled or _wait(layout, pairs, diagonal, 1)


def _wait(layout: Layout, pairs: Sequence[Pair], diagonal: Array, every: int) -> float | None:
    """The same, from one entry in `every`."""
    sample = slice(0, layout.size, every)
    newest = Float32Pair(pairs[-1].cut(sample))
    if every > 1 and not _entries_in(newest.s * newest.y) > SAMPLE_ENTRIES:
        return None
    if not newest.misfit() > EASY_MISFIT:
        return SHORT_WAIT
    rival = newest.misfit(None if diagonal is None else diagonal[sample])
    if not rival > SCALED_MISFIT:
        return SHORT_WAIT
    least = MIN_ROUGHENING * max(rival, EASY_MISFIT)
    whole = pairs[-1] if every > 1 else Pair(newest.s, newest.y)
    parts = zip(layout.part_shapes, slices(layout.part_shapes), strict=True)
    largest = sorted(parts, key=lambda part: -math.prod(part[0]))[:2]
    if not any(
        _shows_stencil(whole.cut(cut), Grid.of(shape), every, least) for shape, cut in largest
    ):
        return LONG_WAIT
    best_diagonal = newest.least_diagonal_misfit(Float32Pair(pairs[-2].cut(sample)))
    return None if best_diagonal > DIAGONAL_MISFIT else SHORT_WAIT


def _shows_stencil(pair: Pair, grid: Grid, every: int, least: float) -> bool:
    if grid.edges != ("free",):  # not a flat vector, so the neighbours are known
        lags = (math.prod(grid.shape[axis + 1 :]) for axis in grid.axes)
        return any(_roughening(pair, lag, every) > least for lag in lags)
    if not any(_roughening(pair, lag, every) > least for lag in FIELDS):
        return False
    return any(_likeness(pair, lag, every) > MIN_LIKENESS for lag in FIELDS)


def _roughening(pair: Pair, lag: int, every: int) -> float:
    """The logarithm of how much rougher y is than s, or s than y, between entries `lag` apart.

    It is 0 if the Hessian treats all frequencies alike.
    """
    of_s, of_y = (_distance(a, b) / dot(a, a) for a, b in _neighbours(pair, lag, every))
    return float(abs(np.log(of_y / of_s)))


def _likeness(pair: Pair, lag: int, every: int) -> float:
    """The logarithm of how much more, or less, alike entries `lag` apart are than distant ones.

    It compares only across the ends of blocks, so it is 0 for a sum of separate small terms.
    """
    ratios = [
        _distance(a, b) / _distance(a, namespace_of(b).roll(b, b.shape[0] // 3))
        for a, b in _neighbours(pair, lag, every, math.gcd(pair.s.shape[0], BLOCK))
    ]
    return float(abs(np.log(ratios)).max())


def _neighbours(pair: Pair, lag: int, every: int, block: int = 1) -> list[tuple[Array, Array]]:
    """Of s and of y: the last entry of one block in `every`, and the entry `lag` further on."""
    size, step = pair.s.shape[0], every * block
    here, there = (pair.cut(slice(block - 1 + k, size - lag + k, step)) for k in (0, lag))
    sides = [(here.side(is_y), there.side(is_y)) for is_y in (0, 1)]
    if every == 1:  # `_wait` has scaled the whole pair, so squares are safe
        return sides
    return [(a / (top := float(scaled_to_float32(a)[1])), b / top) for a, b in sides]


def _distance(a: Array, b: Array) -> np.float64:
    change = a - b
    return dot(change, change)


def _entries_in(v: Array) -> np.float64:
    """How many entries share the bulk of v: the participation ratio."""
    return np.float64(float(namespace_of(v).sum(abs(v)))) ** 2 / (dot(v, v) or np.inf)
