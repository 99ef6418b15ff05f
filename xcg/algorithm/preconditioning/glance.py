"""A look at the pairs that needs no transform. Most solves that have no grid pay only for this."""

import math
from collections.abc import Sequence

from xcg.algorithm.preconditioning.flat_grids import FIELDS
from xcg.algorithm.preconditioning.learned import slices
from xcg.algorithm.preconditioning.pairs import Narrowed, Pair, entries_in, roughening
from xcg.algorithm.preconditioning.spectrum import Grid
from xcg_backends.arrays import Array
from xcg_backends.arrays.layout import Layout

SHORT_WAIT, LONG_WAIT = 2.0, 4.0  # if it is too soon to tell; if the pairs speak against a grid
# With a smaller misfit the solve needs only some twenty iterations, which a fit would not repay.
# The diagonal's limit is lower, since it has seen the pair.
HARD, STILL_HARD = 1.0, 0.3
POINTWISE = 0.15  # if some diagonal fits both pairs so well, the learned one soon will
LEFT_BY_DIAGONAL = 0.1  # of the identity's misfit; if it leaves less, the trouble was only scale
# Of the misfit; on a grid, the roughening is about as large as that. A list of points needs more,
# since the atoms of a crystal reach a half, although their order follows their places only in part.
ROUGHENING, ROUGHENING_OF_POINTS = 0.45, 0.62
LONE_ENTRY = 1.8  # a stencil spreads y over two entries at least; one alone is a matter of scale
FEW_ENTRIES = 3  # a step that varies at fewer is of a small problem, many times repeated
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
    newest = Narrowed(pairs[-1].cut(sample))
    if every > 1 and not entries_in(newest.s * newest.y) > SAMPLE_ENTRIES:
        return None
    if not newest.misfit() > HARD or (every == 1 and entries_in(newest.y**2) < LONE_ENTRY):
        return SHORT_WAIT
    rival = newest.misfit(None if diagonal is None else diagonal[sample])
    if not rival > max(STILL_HARD, LEFT_BY_DIAGONAL * newest.misfit()):
        return SHORT_WAIT
    parts = zip(layout.part_shapes, slices(layout.part_shapes), strict=True)
    for shape, cut in sorted(parts, key=lambda part: -math.prod(part[0]))[:2]:
        grid = Grid.of(shape)
        is_flat = grid.edges == ("free",)
        lags = FIELDS if is_flat else [math.prod(grid.shape[axis + 1 :]) for axis in grid.axes]
        own = (pairs[-1] if every > 1 else Pair(newest.s, newest.y)).cut(cut)
        shares = {k: ROUGHENING_OF_POINTS if k > 1 == len(grid.axes) else ROUGHENING for k in lags}
        if not any(roughening(own, k, every)[0] > shares[k] * max(rival, HARD) for k in lags):
            continue
        entries = (entries_in(roughening(own, lag, 1)[1]) for lag in lags)
        if every > 1 or (min if is_flat else max)(entries) > FEW_ENTRIES:
            pointwise = newest.least_pointwise_misfit(Narrowed(pairs[-2].cut(sample)))
            return None if pointwise > POINTWISE else SHORT_WAIT
    return LONG_WAIT
