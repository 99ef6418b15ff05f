"""Fits M = d T' L T d to the curvature pairs of one array.

For pairs with s.y = 1, y.My + s.(M^-1 s) is least where M y = s (Li, 2018). With M diagonal in
some basis, that gives sqrt(sum s^2 / sum y^2), the learned diagonal's formula. Here it is applied
to the modes for L, and then to the points for d, with each sum taken round a knot.

The long vectors are in float32. Each field's size is taken out, and kept on the host in float64.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from xcg.algorithm.preconditioning.pairs import Pair
from xcg.algorithm.preconditioning.spectrum import Grid, Spectrum, table
from xcg.algorithm.preconditioning.splines import gathered, on_host
from xcg.algorithm.preconditioning.transforms import KINDS, transform
from xcg_backends.arrays import Array
from xcg_backends.arrays.layout import namespace_of

KEPT_UP_TO = 2**21  # entries; a larger array is transformed again, to save memory
SPECTRUM_FLOOR = 1e-14  # of the largest sum of squares; float32 resolves nothing smaller
SCALE_STEP = 0.15  # the whole step, 0.25 if d commuted with L, overshoots on a beam
SCALE_FLOOR = 0.01  # of the mean square; where the pairs are smaller, they say nothing of d
LOW_MODES = 4  # across an axis; the kind of its edges matters most to these
TIE = 0.98  # pairs that have not reached the edges fit all kinds this nearly alike
S, Y = 0, 1


class Fit:
    """Two pairs, on one grid and with one d. They must have s.y = 1, over all the arrays of x.

    A field that has not moved gets `log_step` as its log L.
    """

    def __init__(
        self, pairs: Sequence[Pair], log_step: float, grid: Grid, log_scale: Array = 0.0
    ) -> None:
        self.pairs, self.log_step, self.grid, self.log_scale = pairs, log_step, grid, log_scale
        self._like, self._xp = pairs[0].s, namespace_of(pairs[0].s)
        self._scale = table(self._like, log_scale, grid.cells()) if np.any(log_scale) else None
        self._kept: dict[tuple[int, int], tuple[Array, Array]] = {}

    def on(self, grid: Grid, log_scale: Array = 0.0) -> "Fit":
        return Fit(self.pairs, self.log_step, grid, log_scale)

    def with_scale_from(self, diagonal: Array) -> "Fit":
        """With the smooth part of a learned diagonal as d^2."""
        xp, cells = self._xp, self.grid.cells()
        logs = xp.reshape(xp.log(diagonal), self.grid.shape)
        log_scale = gathered(logs, cells) / gathered(xp.ones_like(logs), cells) / 2
        return self.on(self.grid, log_scale - self._by_field(np.mean, log_scale))

    def energies(self, log_spectrum: Array) -> Array:
        """s.(M^-1 s) and y.My of the newest pair. The misfit is the logarithm of their product."""

        def total(v: Array) -> Array:
            return on_host(self._over_axes(self._xp.sum, v * v))

        return np.array([side.sum() for side in self._whitened(log_spectrum, [-1], total)])

    @functools.cached_property
    def held_out(self) -> Array:
        """The energies of the newest pair, with L fitted to the other."""
        return self.energies(self._spectrum(self._older_powers))

    def spectrum(self, carried: Array, moves_scale: bool) -> tuple[Spectrum, Array]:
        """L from both pairs and the `carried` sums, and a step of d toward what L leaves.

        Returns the new sums too.
        """

        def by_place(v: Array) -> Array:
            v = transform(v, self.grid.edges, inverse=True)
            v *= v
            return gathered(v, cells)

        powers, cells = carried + self._older_powers + self._powers(-1), self.grid.cells()
        log_spectrum = self._spectrum(powers)
        log_scale = self.log_scale + np.zeros(self.grid.shape_at(cells))
        if moves_scale:
            sums = self._whitened(log_spectrum, [-2, -1], by_place)
            steps, changes = (np.log(e / self._by_field(np.mean, e) + SCALE_FLOOR) for e in sums)
            log_scale += SCALE_STEP * np.nan_to_num(steps - changes)
        return Spectrum(self.grid, log_spectrum, log_scale), powers

    def best_edges(self) -> Grid:
        """Tries each kind of edge on each axis, with the few modes that are lowest across it."""
        edges = list(self.grid.edges)

        def lines(side: int) -> tuple[Array, Array]:
            v, size = self._points(-1, side)
            for other in reversed(self.grid.axes):
                if other != axis:
                    v = transform(v, (*[None] * other, edges[other]))
                    v = v[(*[slice(None)] * other, slice(0, LOW_MODES), ...)]
            return 1.0 * v, size

        def misfit(kind: str) -> float:
            own = tuple(kind if a == axis else None for a in range(len(edges)))
            knots = Grid(tuple(both[S][0].shape), own).octaves()
            steps, changes = (
                gathered(transform(1.0 * v, own) ** 2, knots) * size**2 for v, size in both
            )
            return float(np.sqrt(steps * changes).sum() * (TIE if kind == edges[axis] else 1))

        for axis in self.grid.axes:
            both = lines(S), lines(Y)
            edges[axis] = min(KINDS, key=misfit)
        return self.grid._replace(edges=tuple(edges))

    def _points(self, k: int, side: int) -> tuple[Array, Array]:
        """s / d or d y of pair k, with each field's size taken out; and those sizes."""
        xp, pair = self._xp, self.pairs[k]
        v = xp.reshape(pair.side(side), self.grid.shape)
        top = self._over_axes(xp.max, abs(v))
        v = xp.astype(v / xp.where(top > 0, top, 1 + top), xp.float32, copy=False)
        if self._scale is not None and side == Y:
            v *= self._scale
        elif self._scale is not None:
            v /= self._scale
        return v, on_host(top) * (pair.y_scale if side == Y else pair.s_scale)

    def _modes(self, k: int, side: int) -> tuple[Array, Array]:
        if (found := self._kept.get((k, side))) is None:
            v, size = self._points(k, side)
            found = transform(v, self.grid.edges), size
            if self._like.shape[0] <= KEPT_UP_TO:
                self._kept[k, side] = found
        return found

    def _powers(self, k: int) -> Array:
        """The sums of the squared modes of s, and of y, round each knot of L."""
        sides = (self._modes(k, side) for side in (S, Y))
        return np.stack([gathered(v * v, self.grid.octaves()) * size**2 for v, size in sides])

    @functools.cached_property
    def _older_powers(self) -> Array:
        return self._powers(-2)

    def _spectrum(self, powers: Array) -> Array:
        steps, changes = (np.log(p + SPECTRUM_FLOOR * self._by_field(np.max, p)) for p in powers)
        return np.where(np.isfinite(steps - changes), (steps - changes) / 2, self.log_step)

    def _whitened(
        self, log_spectrum: Array, ks: Sequence[int], squares: Callable[[Array], Array]
    ) -> Array:
        """`squares` of the modes of s over sqrt(L), and of y times it, summed over these pairs."""
        level = self._by_field(np.mean, log_spectrum)
        root = table(self._like, (log_spectrum - level) / 2, self.grid.octaves())

        def one(k: int, side: int) -> Array:
            v, size = self._modes(k, side)
            v = v * root if side == Y else v / root
            return squares(v) * np.exp(2 * np.log(size) + (level if side == Y else -level))

        return np.array([sum(one(k, side) for k in ks) for side in (S, Y)])

    def _over_axes(self, reduce: Callable[..., Array], v: Array) -> Array:
        for axis in self.grid.axes:  # one at a time is far quicker if the fields come last
            v = reduce(v, axis=axis, keepdims=True)
        return v

    def _by_field(self, reduce: Callable[..., Array], knots: Array) -> Array:
        return reduce(knots, axis=self.grid.axes, keepdims=True)
