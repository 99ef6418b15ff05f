"""The arithmetic of the sweeps, entry by entry, in the array API. This is the reference.

NumPy and other libraries run it on blocks of the vectors, JAX on each array of a tree, and a batch
on each entry. `native/cpp/entry.hpp` restates it for the CPU and for CUDA, and tests compare them.
"""

import functools
import math
import operator
from typing import Any, NamedTuple, Self

import numpy as np

from xcg_backends.arrays import Array, Box
from xcg_backends.scalars import FALSE, INF, Flag, Scalar, maximum, minimum, where
from xcg_backends.scalars.precision import Precision
from xcg_backends.scalars.small import SmallArray
from xcg_backends.sweeps import DiagonalWeights, SizeScaling, Trial, Update, Weights
from xcg_backends.sweeps.vectors import Vectors

Factors = tuple[Array, Array]  # the two sides of an inner product
# What a sweep reduces, by name: factors, and the magnitudes whose largest entries are wanted.
Terms = tuple[dict[Any, Factors], dict[str, Array]]
KEPT_DISTANCE = 0.1  # with a margin, a step leaves this share of the distance to a bound
# An unknown this near a bound counts as on it. A tiny slope can move one off a bound such as 1e-9.
NEAR_BOUND_DISTANCE, NEAR_BOUND_RATIO = 1e-3, 1e4


class Changes(NamedTuple):
    """g, y, d and p as `sweeps` defines them, the trial point, and the clipped entries."""

    g: Array
    y: Array
    d: Array
    p: Array
    moved: Array
    is_clipped: Array = None


class NewEntries(NamedTuple):
    """What a new direction changes, by the names in `Vectors`. Of the rows, only the newest."""

    d: Array
    s_rows: Array
    y_rows: Array
    z_rows: Array
    diagonal: Array
    diagonal_weight: Array


def possibly(condition: Flag) -> bool:
    """False only if the condition is known not to hold, so that a vector's work can be skipped."""
    return condition is not FALSE and condition is not False


class Formulas:
    def __init__(self, xp: Any, dtype: Any, precision: Precision) -> None:
        self.xp, self.dtype = xp, dtype
        self.precision, self.max_move = precision, precision.huge * precision.eps

    def number(self, value: Scalar) -> Any:
        """The scalar in a form that does not widen float32."""
        return float(value)

    def mix(self, weights: SmallArray, rows: list[Array]) -> Array:
        """The weighted sum of the rows. Sending the weights as an array would make a GPU wait."""
        terms = (self.number(weights[k]) * self.cast(row) for k, row in enumerate(rows))
        return functools.reduce(operator.add, terms)

    def cast(self, array: Array) -> Array:
        """In the dtype of these formulas. The diagonal and the pairs may be stored in float32."""
        return array if array.dtype == self.dtype else self.xp.astype(array, self.dtype)

    def in_dtype_of(self, stored: Array) -> Self:
        return type(self)(self.xp, stored.dtype, self.precision)

    def reduced(self, name: str, array: Array) -> Scalar:
        """Its "min", "max" or "sum"."""
        return np.float64(float(getattr(self.xp, name)(array)))

    def scaled(self, scale: Scalar, gradient: Array) -> Array:
        return self.number(scale) * gradient if possibly(scale != 1.0) else gradient

    def zero_unless(self, kept: Array, array: Array) -> Array:
        return self.xp.where(kept, array, 0.0)

    # Bounds

    def clipped(self, x: Array, box: Box | None) -> Array:
        return x if box is None else self.xp.minimum(self.xp.maximum(x, box.lower), box.upper)

    def inner_box(self, box: Box, bound_margin: Scalar) -> Box:
        """The box less its margin. A bound counts as active once x is on a side of this box."""
        if not possibly(bound_margin > 0):
            return box
        xp, half_width, asked = self.xp, (box.upper - box.lower) / 2, self.number(bound_margin)

        def margin(side: Array) -> Array:  # a narrower one than the rounding would be lost
            rounding = 4 * self.precision.eps * self._capped(abs(side))
            least = xp.where(rounding < asked, asked, rounding)
            return xp.minimum(least, half_width) * self.number(bound_margin > 0)

        return Box(box.lower + margin(box.lower), box.upper - margin(box.upper))

    def trial_box(self, x: Array, box: Box | None, bound_margin: Scalar) -> Box | None:
        """Where a trial from x may lie. With a margin, it only goes part of the way to a bound."""
        if box is None or not possibly(bound_margin > 0):
            return box
        inner_box = self.inner_box(box, bound_margin)
        kept = self.number((bound_margin > 0) * KEPT_DISTANCE)
        return Box(
            self.xp.maximum(inner_box.lower, box.lower + kept * self._capped(x - box.lower)),
            self.xp.minimum(inner_box.upper, box.upper - kept * self._capped(box.upper - x)),
        )

    def _capped(self, distance: Array) -> Array:
        return self.xp.where(distance < self.max_move, distance, self.max_move)

    def is_free(self, x: Array, g: Array, box: Box) -> Array:
        """False where x is on a bound that g pushes against."""
        return ~(((x <= box.lower) & (g >= 0)) | ((x >= box.upper) & (g <= 0)))

    def points_out(self, x: Array, d: Array, box: Box) -> Array:
        return ((x <= box.lower) & (d < 0)) | ((x >= box.upper) & (d > 0))

    def inward_sign(self, x: Array, g: Array, box: Box) -> Array:
        """1 or -1, towards the inside, where a bound is weakly active; else 0."""

        def is_near(distance: Array, side: Array) -> Array:
            return (distance <= NEAR_BOUND_DISTANCE) & (distance <= NEAR_BOUND_RATIO * abs(side))

        up = is_near(x - box.lower, box.lower) & (g <= 0)
        down = is_near(box.upper - x, box.upper) & (g >= 0)
        ones = self.zero_unless(box.lower < box.upper, self.xp.ones_like(x))
        return self.xp.where(up, ones, self.zero_unless(down, -ones))

    def within(self, x: Array, g: Array, d: Array, box: Box) -> Array:
        """The part of d that can be followed from x."""
        return self.zero_unless(self.is_free(x, g, box) & ~self.points_out(x, d, box), d)

    def masked(self, x: Array, g: Array, box: Box | None, bound_margin: Scalar) -> Array:
        """g, with 0 where a bound is active."""
        if box is None:
            return g
        return self.zero_unless(self.is_free(x, g, self.inner_box(box, bound_margin)), g)

    def free_gradient(
        self, x: Array, g: Array, box: Box | None, bound_margin: Scalar, scale: Scalar
    ) -> Array:
        """What an operator is given, in new memory."""
        return self.finite(self.scaled(scale, self.masked(x, g, box, bound_margin)))

    def projected(self, x: Array, g: Array, box: Box | None) -> Array:
        """Minus the move that the box allows along -g. clip(x - g) - x would round g away."""
        return g if box is None else self.clipped(g, Box(x - box.upper, x - box.lower))

    def norm(self, moduli: list[Array], order: float) -> Scalar:
        """Of a vector in parts. Dividing by the largest entry keeps the powers in range."""
        if order == -math.inf:
            return functools.reduce(minimum, (self.reduced("min", part) for part in moduli))
        largest = functools.reduce(maximum, (self.reduced("max", part) for part in moduli))
        if order == math.inf:
            return largest
        powers = (self.reduced("sum", (part / self.number(largest)) ** order) for part in moduli)
        root = functools.reduce(operator.add, powers) ** (1 / order)
        return where((largest > 0) & (largest < INF), largest * root, largest)

    # The first sweep

    def point(self, v: Vectors, box: Box | None, step: Scalar) -> Array:
        return self.clipped(v.x + self.number(step) * v.d, self.trial_box(v.x, box, v.bound_margin))

    def changes(self, v: Vectors, box: Box | None, gradient: Array, trial: Trial) -> Changes:
        g, p = self.scaled(trial.scale, gradient), self.scaled(trial.scale, v.gradient)
        y = g - p
        moved = self.point(v, box, trial.step) if v.trial is None else v.trial
        if box is None:
            return Changes(g, y, v.d, p, moved)
        inner_box = self.inner_box(box, v.bound_margin)
        trial_box = self.trial_box(v.x, box, v.bound_margin) or box
        is_clipped = self.points_out(moved, v.d, trial_box)
        was_free = self.is_free(v.x, v.gradient, inner_box)
        g = self.zero_unless(self.is_free(moved, gradient, inner_box), g)
        p = self.zero_unless(was_free, p)
        y = self.zero_unless(was_free, y) if v.z is None else g - p
        d = self.xp.where(is_clipped, (moved - v.x) / self.number(trial.step), v.d)
        return Changes(g, self.zero_unless(self.xp.isfinite(y), y), d, p, moved, is_clipped)

    def terms(self, v: Vectors, box: Box | None, c: Changes, gradient: Array, z: Array) -> Terms:
        factors = {"gg": (c.g, c.g), "gy": (c.y, c.g), "yy": (c.y, c.y)}
        factors |= {"gd": (c.g, c.d), "pd": (c.p, c.d), "dd": (c.d, c.d)}
        factors["sum_abs_gx"] = abs(c.g), abs(c.moved)
        if c.is_clipped is not None:
            straight = self.zero_unless(~c.is_clipped, v.d)
            clipped_d = self.zero_unless(c.is_clipped, v.d)
            factors |= {"dy": (c.y, c.d), "clipped_dd": (clipped_d, clipped_d)}
            factors |= {"slope": (c.g, straight), "first_slope": (c.p, v.d)}
        if v.diagonal is not None:
            diagonal = self.cast(v.diagonal)
            factors |= {"diagonal_yy": (c.y, diagonal * c.y), "diagonal_dd": (c.d, c.d / diagonal)}
        if z is not None:
            change = z - v.z
            factors |= {"operator_gg": (c.g, z), "operator_gy": (c.y, z)}
            factors |= {"operator_yy": (c.y, change), "operator_length": (change, change)}
        if box is None:
            return factors, {"largest_g": abs(gradient)}
        masked = self.masked(c.moved, gradient, box, v.bound_margin)
        projected = self.projected(c.moved, gradient, box)
        factors["decrease_to_bound"] = self.zero_unless(projected != masked, masked), projected
        return factors, {"largest_g": abs(masked), "largest_projected_g": abs(projected)}

    # The second sweep

    def new_entries(
        self,
        v: Vectors,
        box: Box | None,
        gradient: Array,
        z: Array,
        dense_direction: Array,
        update: Update,
    ) -> NewEntries:
        """z is the preconditioned gradient, and `dense_direction` the one from the matrices."""
        c = self.changes(v, box, gradient, update.trial)
        weights, number = update.weights, self.number
        d = self.direction(v, c, z, weights)
        if weights.use_matrices is not None:
            d = where(weights.use_matrices, self.cast(dense_direction), d)
        d = self.finite(d)
        if box is not None:
            d = self.within(c.moved, gradient, d, self.inner_box(box, v.bound_margin))

        s_row = y_row = z_row = diagonal = diagonal_weight = None
        if v.s_rows is not None and (pairs := weights.pairs) is not None:
            s_row, y_row = number(pairs.of_d) * c.d, self.scaled(pairs.of_y, c.y)
            z_row = None if pairs.of_z is None else self.scaled(pairs.of_z, z - v.z)
            if possibly((pairs.u != 0) | (pairs.v != 0)):
                s_row = s_row - number(pairs.u) * self.cast(v.s_rows[-1])
                y_row = y_row - number(pairs.v) * self.cast(v.y_rows[-1])
                if pairs.v_z is not None:
                    z_row = z_row - number(pairs.v_z) * self.cast(v.z_rows[-1])
        if weights.diagonal is not None:
            diagonal, diagonal_weight = self.learned(v, c, weights.diagonal)
        return NewEntries(d, s_row, y_row, z_row, diagonal, diagonal_weight)

    def direction(self, v: Vectors, c: Changes, z: Array, weights: Weights) -> Array:
        pairs = None if v.s_rows is None else weights.pairs
        d = self.number(weights.g) * (c.g if z is None else z)
        if possibly(weights.y != 0):
            d += self.number(weights.y) * (c.y if z is None else z - v.z)
        if pairs is not None:
            d += self.mix(pairs.y, v.y_rows if z is None else v.z_rows)
        if v.diagonal is not None and possibly(weights.use_diagonal):
            d = where(weights.use_diagonal, self.cast(v.diagonal) * d, d)
        d += self.number(weights.d) * c.d
        if pairs is not None:
            d += self.mix(pairs.s, v.s_rows)
        return d

    def stable_entries(self, v: Vectors, box: Box | None, gradient: Array) -> Array:
        """The entries of d that still lead downhill at the trial, with about their old slope.

        An unknown on a weakly active bound had no slope, so any downhill one counts.
        """
        is_stable = abs(gradient - v.gradient) < abs(v.gradient)
        if box is not None:
            is_stable |= self.inward_sign(v.x, v.gradient, box) != 0
        return self.zero_unless(is_stable & (self.xp.where(v.d > 0, gradient, -gradient) < 0), v.d)

    def entries(self, v: Vectors, box: Box | None, gradient: Array, moved: Array) -> list[Array]:
        """The fields of `Entries`."""
        p, g = (self.zero_unless(self.xp.isfinite(a), a) for a in (v.gradient, gradient))
        box = box or Box(-math.inf, math.inf)
        return [v.x, moved - v.x, p, g, *map(self._capped, (v.x - box.lower, box.upper - v.x))]

    def finite(self, d: Array) -> Array:
        """Without the entries that could make a trial overflow."""
        return self.zero_unless(abs(d) < self.max_move, d)

    def learned(self, v: Vectors, c: Changes, w: DiagonalWeights) -> tuple[Array, Array]:
        """In the diagonal's own dtype, since float32 divides twice as fast."""
        diagonal, weight, narrow = v.diagonal, v.diagonal_weight, self.in_dtype_of(v.diagonal)
        s, y = narrow.cast(self.number(w.by_d) * c.d), narrow.cast(self.number(w.by_y) * c.y)
        keep_a, keep_b, floor = map(narrow.number, (w.keep_a, w.keep_b, w.floor))
        a = s * (s / diagonal) + (keep_a * weight + floor)
        b = y * (y * diagonal) + (keep_b * weight + floor)
        ratio = self.xp.sqrt(a / b)
        return narrow._between(diagonal * ratio, 1 / w.ceiling, w.ceiling), b * ratio

    def _between(self, array: Array, least: Scalar, most: Scalar) -> Array:
        """NaN becomes `most`."""
        least, most = self.number(least), self.number(most)
        return self.xp.where(array < least, least, self.xp.where(array < most, array, most))

    # Restarts

    def steepest(
        self, v: Vectors, box: Box | None, scale: Scalar, largest_g: Scalar, z: Array
    ) -> tuple[Array, Terms]:
        """The direction -W g, and the terms of a `GradientSummary`."""
        g = self.scaled(scale, self.masked(v.x, v.gradient, box, v.bound_margin))
        wg = g if z is None else z
        d = -wg
        if z is not None and box is not None:
            d = self.within(v.x, v.gradient, d, self.inner_box(box, v.bound_margin))
        weighted_x = g * self.number(1 / (scale * largest_g)) * v.x
        factors = {"gg": (g, wg), "dd": (wg, wg) if z is None else (d, d)}
        return self.finite(d), (factors, {"largest_x": abs(v.x), "largest_gx": abs(weighted_x)})

    def scaled_by_size(
        self, v: Vectors, box: Box | None, size_scaling: SizeScaling
    ) -> tuple[Array, Array]:
        """The direction and the diagonal."""
        largest_gx = self.number(size_scaling.largest_gx)
        p = self.masked(v.x, v.gradient, box, v.bound_margin)
        g = p * self.number(size_scaling.inverse_largest_g)  # NaN if all of p is 0
        size = largest_gx / abs(g)
        size = self.xp.where((v.x != 0) & (abs(v.x) < size), abs(v.x), size)
        size = self._between(size, size_scaling.least, size_scaling.most)
        d, outward = size * (g * -size / largest_gx), self.zero_unless((p != 0) | (g != 0), v.x)
        if box is not None:
            is_free = self.is_free(v.x, v.gradient, self.inner_box(box, v.bound_margin))
            outward = self.zero_unless(is_free, outward)
            d = where(size_scaling.leaves_bounds, size * self.inward_sign(v.x, v.gradient, box), d)
        d = where(size_scaling.is_outward, outward, d)
        root = size / self.number(size_scaling.unit)
        return self.finite(d), root * root
