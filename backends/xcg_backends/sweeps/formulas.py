"""The arithmetic of the sweeps, entry by entry, in the array API. This is the reference.

NumPy and other libraries run it on blocks of the vectors, JAX on each array of a tree, and a batch
on each entry. `native/cpp/entry.hpp` restates it for the CPU and for CUDA, and tests compare them.
"""

import functools
import operator
from typing import Any, NamedTuple

from xcg_backends.arrays import Array, Box
from xcg_backends.scalars import FALSE, Flag, Scalar, where
from xcg_backends.scalars.precision import Precision
from xcg_backends.scalars.small import Small
from xcg_backends.sweeps import DiagonalWeights, Sizing, Trial, Update, Weights
from xcg_backends.sweeps.vectors import Vectors

Factors = tuple[Array, Array]
KEPT_DISTANCE = 0.1  # the share of its distance from a bound that an unknown keeps; see `reach`
# From a bound such as 1e-9, which stands for 0, a tiny slope lets an unknown drift a little way.
LOOSE_DISTANCE, LOOSE_RATIO = 1e-3, 1e4


class Changes(NamedTuple):
    """g, y, d and p as `sweeps` defines them, the trial, and with bounds where it was bent."""

    g: Array
    y: Array
    d: Array
    p: Array
    moved: Array
    bent: Array = None


class Turned(NamedTuple):
    """The new entries of each vector that a new direction changes."""

    d: Array
    s_row: Array
    y_row: Array
    z_row: Array
    diagonal: Array
    curvature: Array


def possibly(condition: Flag) -> bool:
    """False only if the condition is known not to hold, so that a vector's work can be skipped."""
    return condition is not FALSE and condition is not False


class Formulas:
    def __init__(self, xp: Any, dtype: Any, precision: Precision) -> None:
        self.xp, self.dtype = xp, dtype
        self.precision, self.furthest = precision, precision.huge * precision.eps

    def number(self, value: Scalar) -> Any:
        """The scalar in a form that does not widen float32."""
        return float(value)

    def mix(self, weights: Small, rows: list[Array]) -> Array:
        """The weights go as numbers, since sending an array to a device makes the host wait."""
        terms = (self.number(weights[k]) * self.widened(row) for k, row in enumerate(rows))
        return functools.reduce(operator.add, terms)

    def widened(self, array: Array) -> Array:
        """The diagonal and the pairs may be stored in float32."""
        return array if array.dtype == self.dtype else self.xp.astype(array, self.dtype)

    def like(self, array: Array, stored: Array) -> Array:
        return self.xp.astype(array, stored.dtype)

    def scaled(self, scale: Scalar, gradient: Array) -> Array:
        return self.number(scale) * gradient if possibly(scale != 1.0) else gradient

    def zero_unless(self, kept: Array, array: Array) -> Array:
        return self.xp.where(kept, array, 0.0)

    # Bounds

    def clipped(self, x: Array, box: Box | None) -> Array:
        return x if box is None else self.xp.minimum(self.xp.maximum(x, box.lower), box.upper)

    def edges(self, box: Box, inset: Scalar) -> Box:
        """Where an unknown counts as on a bound: `inset` inside it, or at least a rounding."""
        if not possibly(inset > 0):
            return box
        xp, half_width = self.xp, (box.upper - box.lower) / 2

        def margin(side: Array) -> Array:
            rounding = 4 * self.precision.eps * self._capped(abs(side))
            least = xp.where(rounding < self.number(inset), self.number(inset), rounding)
            return xp.minimum(least, half_width) * self.number(inset > 0)

        return Box(box.lower + margin(box.lower), box.upper - margin(box.upper))

    def reach(self, x: Array, box: Box | None, inset: Scalar) -> Box | None:
        """Where a trial from x may lie. With an inset, it only goes part of the way to a bound."""
        if box is None or not possibly(inset > 0):
            return box
        edges, kept = self.edges(box, inset), self.number((inset > 0) * KEPT_DISTANCE)
        return Box(
            self.xp.maximum(edges.lower, box.lower + kept * self._capped(x - box.lower)),
            self.xp.minimum(edges.upper, box.upper - kept * self._capped(box.upper - x)),
        )

    def _capped(self, size: Array) -> Array:
        return self.xp.where(size < self.furthest, size, self.furthest)

    def is_free(self, x: Array, g: Array, box: Box) -> Array:
        """False where x is on a bound that g pushes against."""
        return ~(((x <= box.lower) & (g >= 0)) | ((x >= box.upper) & (g <= 0)))

    def points_out(self, x: Array, d: Array, box: Box) -> Array:
        return ((x <= box.lower) & (d < 0)) | ((x >= box.upper) & (d > 0))

    def off_bounds(self, x: Array, g: Array, box: Box) -> Array:
        """1 or -1, towards the inside, for each loose unknown; else 0."""

        def is_near(distance: Array, side: Array) -> Array:
            return (distance <= LOOSE_DISTANCE) & (distance <= LOOSE_RATIO * abs(side))

        up = is_near(x - box.lower, box.lower) & (g <= 0)
        down = is_near(box.upper - x, box.upper) & (g >= 0)
        ones = self.zero_unless(box.lower < box.upper, self.xp.ones_like(x))
        return self.xp.where(up, ones, self.zero_unless(down, -ones))

    def within(self, x: Array, g: Array, d: Array, box: Box) -> Array:
        """The part of d that can be followed from x."""
        return self.zero_unless(self.is_free(x, g, box) & ~self.points_out(x, d, box), d)

    def masked(self, x: Array, g: Array, box: Box | None, inset: Scalar) -> Array:
        return g if box is None else self.zero_unless(self.is_free(x, g, self.edges(box, inset)), g)

    def projected(self, x: Array, g: Array, box: Box | None) -> Array:
        """Minus the move that the box allows along -g. clip(x - g) - x would round g away."""
        return g if box is None else self.clipped(g, Box(x - box.upper, x - box.lower))

    # The first sweep

    def point(self, v: Vectors, box: Box | None, step: Scalar) -> Array:
        return self.clipped(v.x + self.number(step) * v.d, self.reach(v.x, box, v.inset))

    def changes(self, v: Vectors, box: Box | None, gradient: Array, trial: Trial) -> Changes:
        g, p = self.scaled(trial.scale, gradient), self.scaled(trial.scale, v.gradient)
        y = g - p
        moved = self.point(v, box, trial.step) if v.trial is None else v.trial
        if box is None:
            return Changes(g, y, v.d, p, moved)
        edges, reach = self.edges(box, v.inset), self.reach(v.x, box, v.inset) or box
        bent, was_free = self.points_out(moved, v.d, reach), self.is_free(v.x, v.gradient, edges)
        return Changes(
            self.zero_unless(self.is_free(moved, gradient, edges), g),
            self.zero_unless(was_free & self.xp.isfinite(y), y),
            self.xp.where(bent, (moved - v.x) / self.number(trial.step), v.d),
            self.zero_unless(was_free, p),
            moved,
            bent,
        )

    def factors(self, v: Vectors, c: Changes, z: Array) -> dict[str, Factors]:
        """The two sides of each inner product."""
        wg, wy = (c.g, c.y) if z is None else (z, z - v.z)
        factors = {"gg": (c.g, wg), "gy": (c.y, wg), "yy": (c.y, wy)}
        factors |= {"gd": (c.g, c.d), "pd": (c.p, c.d), "dd": (c.d, c.d)}
        factors["stake"] = abs(c.g), abs(c.moved)
        if c.bent is not None:
            straight, lost = self.zero_unless(~c.bent, v.d), self.zero_unless(c.bent, v.d)
            factors |= {"dy": (c.y, c.d), "lost": (lost, lost)}
            factors |= {"slope": (c.g, straight), "first_slope": (c.p, v.d)}
        if v.diagonal is not None:
            diagonal = self.widened(v.diagonal)
            factors |= {"diagonal_yy": (c.y, diagonal * c.y), "diagonal_dd": (c.d, c.d / diagonal)}
        return factors

    def terms(
        self, v: Vectors, box: Box | None, c: Changes, gradient: Array, z: Array
    ) -> tuple[dict[str, Factors], dict[str, Array]]:
        """The factors; and the arrays whose largest entries are wanted."""
        factors = self.factors(v, c, z)
        if box is None:
            return factors, {"largest": abs(gradient)}
        masked = self.masked(c.moved, gradient, box, v.inset)
        projected = self.projected(c.moved, gradient, box)
        factors["fall"] = self.zero_unless(projected != masked, masked), projected
        inward = self.off_bounds(c.moved, gradient, box)
        factors |= {"loose": (inward, inward), "pull": (self.zero_unless(c.g * c.d < 0, c.g), c.d)}
        return factors, {"largest": abs(masked), "residual": abs(projected)}

    # The second sweep

    def turned(
        self, v: Vectors, box: Box | None, gradient: Array, z: Array, whole: Array, update: Update
    ) -> Turned:
        """z is the preconditioner's image of g, and `whole` the matrices' direction."""
        c = self.changes(v, box, gradient, update.trial)
        weights, number = update.weights, self.number
        d = self.direction(v, c, z, weights)
        if weights.use_matrices is not None:
            d = where(weights.use_matrices, self.xp.astype(whole, self.dtype), d)
        d = self.finite(d)
        if box is not None:
            d = self.within(c.moved, gradient, d, self.edges(box, v.inset))

        s_row = y_row = z_row = diagonal = curvature = None
        if v.s_rows is not None and (pairs := weights.pairs) is not None:
            s_row, y_row = number(pairs.of_d) * c.d, self.scaled(pairs.of_y, c.y)
            z_row = None if z is None else z - v.z
            if possibly((pairs.u != 0) | (pairs.v != 0)):
                s_row = s_row - number(pairs.u) * self.widened(v.s_rows[-1])
                y_row = y_row - number(pairs.v) * self.widened(v.y_rows[-1])
                if z_row is not None:
                    z_row = z_row - number(pairs.v) * v.z_rows[-1]
        if weights.diagonal is not None:
            diagonal, curvature = self.learned(v, c, weights.diagonal)
        return Turned(d, s_row, y_row, z_row, diagonal, curvature)

    def direction(self, v: Vectors, c: Changes, z: Array, weights: Weights) -> Array:
        pairs = None if v.s_rows is None else weights.pairs
        d = self.number(weights.g) * (c.g if z is None else z)
        if possibly(weights.y != 0):
            d += self.number(weights.y) * (c.y if z is None else z - v.z)
        if pairs is not None:
            d += self.mix(pairs.y, v.y_rows if z is None else v.z_rows)
        if v.diagonal is not None and possibly(weights.use_diagonal):
            d = where(weights.use_diagonal, self.widened(v.diagonal) * d, d)
        d += self.number(weights.d) * c.d
        if pairs is not None:
            d += self.mix(pairs.s, v.s_rows)
        return d

    def steady(self, v: Vectors, box: Box | None, gradient: Array, scale: Scalar) -> Array:
        p = self.masked(v.x, v.gradient, box, v.inset)
        return self.zero_unless(abs(gradient - p) < abs(p), self.number(-scale) * p)

    def finite(self, d: Array) -> Array:
        """Without the entries that could make a trial overflow."""
        return self.zero_unless(abs(d) < self.furthest, d)

    def learned(self, v: Vectors, c: Changes, w: DiagonalWeights) -> tuple[Array, Array]:
        diagonal, weight, number = self.widened(v.diagonal), self.widened(v.curvature), self.number
        s, y = number(w.by_d) * c.d, number(w.by_y) * c.y
        a = s * (s / diagonal) + (number(w.keep_a) * weight + number(w.floor))
        b = y * (y * diagonal) + (number(w.keep_b) * weight + number(w.floor))
        ratio = self.xp.sqrt(a / b)
        return self._between(diagonal * ratio, 1 / w.ceiling, w.ceiling), b * ratio

    def _between(self, array: Array, least: Scalar, most: Scalar) -> Array:
        """NaN becomes `most`."""
        least, most = self.number(least), self.number(most)
        return self.xp.where(array < least, least, self.xp.where(array < most, array, most))

    # Restarts

    def steepest(
        self, v: Vectors, box: Box | None, scale: Scalar, largest: Scalar, z: Array
    ) -> tuple[Array, dict[str, Factors], dict[str, Array]]:
        """The direction -W g, then the factors and sizes of a `Survey`."""
        g = self.scaled(scale, self.masked(v.x, v.gradient, box, v.inset))
        wg = g if z is None else z
        weighted_x = g * self.number(1 / (scale * largest)) * v.x
        sizes = {"largest_x": abs(v.x), "largest_gx": abs(weighted_x)}
        return self.finite(-wg), {"gg": (g, wg), "dd": (wg, wg)}, sizes

    def sized(self, v: Vectors, box: Box | None, sizing: Sizing) -> tuple[Array, Array]:
        """The direction and the diagonal."""
        top = self.number(sizing.largest_gx)
        g = self.masked(v.x, v.gradient, box, v.inset) * self.number(sizing.to_one)
        size = top / abs(g)
        size = self.xp.where((v.x != 0) & (abs(v.x) < size), abs(v.x), size)
        size = self._between(size, sizing.least, sizing.most)
        d = size * (g * -size / top)
        if box is not None:
            d = where(sizing.leaves_bounds, size * self.off_bounds(v.x, v.gradient, box), d)
        root = size / self.number(sizing.unit)
        return self.finite(d), root * root
