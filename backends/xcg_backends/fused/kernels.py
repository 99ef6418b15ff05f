"""`formulas` again, as loops that go through memory once.

A chunk is the unit of summation and of work for a thread, so results do not depend on how many
threads there are. A tile is the part of a chunk whose temporaries stay in the level-1 cache.
Numba drops the branches for an argument that is None.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np

from xcg_backends.sweeps import Array

CHUNK = 8192
TILE = 512
F = TypeVar("F", bound=Callable[..., Any])


def compiled(fastmath: set[str] | bool) -> Callable[[F], F]:
    options = {"nogil": True, "error_model": "numpy", "fastmath": fastmath}

    def compile_(function: F) -> F:
        try:
            kernel: F = numba.njit(cache=True, **options)(function)
        except RuntimeError:  # there is no folder to write the cache to
            kernel = numba.njit(**options)(function)
        return kernel

    return compile_


exact = compiled(False)  # x + step d must round as it does in NumPy
summing = compiled({"reassoc", "contract"})  # lets sums use vector instructions


@exact
def side(bound: Array, begin: int, end: int) -> Array:
    """A bound that is one number comes as one tile of it."""
    return bound[begin:end] if len(bound) > TILE else bound[: end - begin]


@exact
def is_held(x: float, g: float, low: float, high: float) -> bool:
    return ((x <= low) & (g >= 0)) | ((x >= high) & (g <= 0))


@exact
def points_out(x: float, d: float, low: float, high: float) -> bool:
    return ((x <= low) & (d < 0)) | ((x >= high) & (d > 0))


@exact
def advance(
    x: Array, d: Array, step: float, lower: Array, upper: Array, begin: int, out: Array
) -> None:
    """out = clip(x + step d), for one tile."""
    for i in range(len(x)):
        out[i] = x[i] + step * d[i]
    if lower is not None:
        low, high = side(lower, begin, begin + len(x)), side(upper, begin, begin + len(x))
        for i in range(len(x)):
            above = low[i] if out[i] < low[i] else out[i]
            out[i] = high[i] if above > high[i] else above


@exact
def bounded_changes(
    gradient: Array, previous: Array, x: Array, d: Array, low: Array, high: Array,
    step: float, scale: float, moved: Array, g: Array, y: Array, e: Array, p: Array,
) -> None:  # fmt: skip
    """As `Formulas.changes`, with e for its d."""
    for i in range(len(x)):
        g[i] = 0 if is_held(moved[i], gradient[i], low[i], high[i]) else scale * gradient[i]
    for i in range(len(x)):
        was_held, change = (
            is_held(x[i], previous[i], low[i], high[i]),
            scale * gradient[i] - scale * previous[i],
        )
        y[i] = change if (abs(change) < np.inf) & (not was_held) else 0
        p[i] = 0 if was_held else scale * previous[i]
    for i in range(len(x)):
        e[i] = (moved[i] - x[i]) / step if points_out(moved[i], d[i], low[i], high[i]) else d[i]


@exact
def largest(values: Array, magnitude: Array) -> Any:
    """The bits of the largest |value|. Compared as integers, they vectorise, and NaN wins."""
    bits, top = values.view(magnitude.dtype), magnitude[0] & 0
    mask = magnitude[0]
    for i in range(len(bits)):
        top = max(top, bits[i] & mask)
    return top


@summing
def add_products(g: Array, y: Array, p: Array, d: Array, out: Array) -> None:
    gg = gy = yy = gd = pd = dd = 0.0
    for i in range(len(g)):
        gi, yi, di = np.float64(g[i]), np.float64(y[i]), np.float64(d[i])
        gg += gi * gi
        gy += gi * yi
        yy += yi * yi
        gd += gi * di
        pd += p[i] * di
        dd += di * di
    for k, total in enumerate((gg, gy, yy, gd, pd, dd)):
        out[k] += total


@summing
def add_plain_products(
    gradient: Array, previous: Array, d: Array, scale: float, g: Array, y: Array, out: Array
) -> None:
    """The changes and their products in one loop, so that the arithmetic hides the loads."""
    gg = gy = yy = gd = pd = dd = 0.0
    for i in range(len(d)):
        new, old = scale * gradient[i], scale * previous[i]
        change = new - old
        g[i], y[i] = new, change
        gi, yi, di = np.float64(new), np.float64(change), np.float64(d[i])
        gg += gi * gi
        gy += gi * yi
        yy += yi * yi
        gd += gi * di
        pd += old * di
        dd += di * di
    for k, total in enumerate((gg, gy, yy, gd, pd, dd)):
        out[k] += total


@summing
def add_bounded_products(
    g: Array, y: Array, p: Array, e: Array, d: Array, moved: Array, low: Array, high: Array,
    out: Array,
) -> None:  # fmt: skip
    dy = slope = first_slope = lost = 0.0
    for i in range(len(d)):
        di, bent = np.float64(d[i]), points_out(moved[i], d[i], low[i], high[i])
        dy += np.float64(y[i]) * e[i]
        slope += g[i] * (0.0 if bent else di)
        first_slope += p[i] * di
        lost += di * di if bent else 0.0
    for k, total in enumerate((dy, slope, first_slope, lost)):
        out[k] += total


@summing
def add_diagonal_products(y: Array, d: Array, diagonal: Array, out: Array) -> None:
    yy = dd = 0.0
    for i in range(len(d)):
        yi, di = np.float64(y[i]), np.float64(d[i])
        yy += yi * yi * diagonal[i]
        dd += di * di / diagonal[i]
    out[0] += yy
    out[1] += dd


@summing
def add_row_products(
    s_row: Array, y_row: Array, g: Array, y: Array, d: Array, weight: Array
) -> tuple[float, ...]:
    sy = sg = yd = with_itself = with_y = with_g = 0.0
    for i in range(len(d)):
        si, yi = np.float64(s_row[i]), np.float64(y_row[i])
        weighted = yi * weight[i]
        sy += si * y[i]
        sg += si * g[i]
        yd += yi * d[i]
        with_itself += weighted * yi
        with_y += weighted * y[i]
        with_g += weighted * g[i]
    return sy, sg, yd, with_itself, with_y, with_g


@summing
def weighted_dot(a: Array, b: Array, weight: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += np.float64(a[i]) * weight[i] * b[i]
    return total


@summing
def add_last_products(g: Array, y: Array, weight: Array, out: Array) -> None:
    yy = yg = gg = 0.0
    for i in range(len(g)):
        gi, yi = np.float64(g[i]), np.float64(y[i])
        weighted = yi * weight[i]
        yy += weighted * yi
        yg += weighted * gi
        gg += gi * weight[i] * gi
    out[0] += yy
    out[1] += yg
    out[2] += gg


@exact
def add_pair_products(
    s_rows: Array, y_rows: Array, used: int, begin: int, end: int,
    g: Array, y: Array, d: Array, weight: Array, out: Array,
) -> None:  # fmt: skip
    count = len(s_rows)
    place = 3 * count
    for k in range(count):
        if k < used:
            row = y_rows[k, begin:end]
            sums = add_row_products(s_rows[k, begin:end], row, g, y, d, weight)
            out[k] += sums[0]
            out[count + k] += sums[1]
            out[2 * count + k] += sums[2]
            out[place] += sums[3]
            for other in range(k + 1, used):
                out[place + other - k] += weighted_dot(row, y_rows[other, begin:end], weight)
            out[place + count - k] += sums[4]
            out[place + count - k + 1] += sums[5]
        place += count + 2 - k
    add_last_products(g, y, weight, out[place:])


@exact
def measure(
    first: int, stop: int, gradient: Array, previous: Array, x: Array, d: Array,
    lower: Array, upper: Array, s_rows: Array, y_rows: Array, used: int, diagonal: Array,
    step: float, scale: float, use_diagonal: bool, ones: Array, magnitude: Array,
    sums: Array, sizes: Array,
) -> None:  # fmt: skip
    scratch = np.empty((6, TILE), x.dtype)
    for begin in range(first * CHUNK, min(stop * CHUNK, len(x)), TILE):
        end, chunk = min(begin + TILE, len(x)), begin // CHUNK
        length, out = end - begin, sums[chunk]
        new, old, along = gradient[begin:end], previous[begin:end], d[begin:end]
        g, y, e, place = scratch[0, :length], scratch[1, :length], along, 6
        if lower is None:
            add_plain_products(new, old, along, scale, g, y, out)
            sizes[chunk, 0] = max(sizes[chunk, 0], largest(new, magnitude))
        else:
            e, p, moved, spare = (
                scratch[2, :length],
                scratch[3, :length],
                scratch[4, :length],
                scratch[5, :length],
            )
            low, high, here = side(lower, begin, end), side(upper, begin, end), x[begin:end]
            advance(here, along, step, lower, upper, begin, moved)
            bounded_changes(new, old, here, along, low, high, step, scale, moved, g, y, e, p)
            add_products(g, y, p, e, out)
            add_bounded_products(g, y, p, e, along, moved, low, high, out[6:])
            place = 10
            for i in range(length):
                spare[i] = 0 if is_held(moved[i], new[i], low[i], high[i]) else new[i]
            sizes[chunk, 0] = max(sizes[chunk, 0], largest(spare, magnitude))
            for i in range(length):
                least, most = moved[i] - high[i], moved[i] - low[i]
                above = least if spare[i] < least else spare[i]
                spare[i] = most if above > most else above
            sizes[chunk, 1] = max(sizes[chunk, 1], largest(spare, magnitude))
        weight = ones[:length]
        if diagonal is not None:
            add_diagonal_products(y, e, diagonal[begin:end], out[place:])
            place += 2
            if use_diagonal:
                weight = diagonal[begin:end]
        if s_rows is not None:
            add_pair_products(s_rows, y_rows, used, begin, end, g, y, e, weight, out[place:])


@exact
def learn(d: Array, y: Array, diagonal: Array, curvature: Array, numbers: Array) -> None:
    keep_a, keep_b, by_d, by_y, floor = (
        numbers[12],
        numbers[13],
        numbers[14],
        numbers[15],
        numbers[16],
    )
    for i in range(len(d)):
        s, change = by_d * d[i], by_y * y[i]
        a = s * s + keep_a * curvature[i] * diagonal[i] * diagonal[i] + floor
        b = change * change + keep_b * curvature[i] + floor
        diagonal[i], curvature[i] = np.sqrt(a / b), b


@exact
def add_row(
    s_row: Array, y_row: Array, by_s: float, by_y: float, outer: Array, inner: Array
) -> None:
    for i in range(len(outer)):
        outer[i] += by_s * s_row[i]
        inner[i] += by_y * y_row[i]


@exact
def store_row(row: Array, weight: float, values: Array, by_last: float, last: Array) -> None:
    """The row may be `last` itself."""
    for i in range(len(row)):
        row[i] = weight * values[i] - by_last * last[i]


@exact
def turn(
    first: int, stop: int, gradient: Array, previous: Array, x: Array, d: Array,
    lower: Array, upper: Array, s_rows: Array, y_rows: Array, used: int, diagonal: Array,
    curvature: Array, numbers: Array, trial: Array, done: Array,
) -> None:  # fmt: skip
    """`numbers` is as `kernel_backend.NUMBERS` says. `done` lets an interrupted sweep go on."""
    step, scale, next_step, furthest = numbers[0], numbers[1], numbers[2], numbers[3]
    by_g, by_y, by_d, one = numbers[5], numbers[6], numbers[7], x.dtype.type(1)
    scratch = np.empty((7, TILE), x.dtype)
    for begin in range(first * CHUNK, min(stop * CHUNK, len(x)), TILE):
        if done[begin // TILE]:
            continue
        done[begin // TILE] = True
        end = min(begin + TILE, len(x))
        length = end - begin
        new, old, along, here = gradient[begin:end], previous[begin:end], d[begin:end], x[begin:end]
        y, e, inner, outer = scratch[0, :length], along, scratch[1, :length], scratch[2, :length]
        if lower is None:
            for i in range(length):
                scaled = scale * new[i]
                y[i] = scaled - scale * old[i]
                inner[i] = by_g * scaled + by_y * y[i]
                old[i] = new[i]
            for i in range(length):
                outer[i] = by_d * along[i]
                here[i] = here[i] + step * along[i]
        else:
            e, g, p, moved = (
                scratch[3, :length],
                scratch[4, :length],
                scratch[5, :length],
                scratch[6, :length],
            )
            low, high = side(lower, begin, end), side(upper, begin, end)
            advance(here, along, step, lower, upper, begin, moved)
            bounded_changes(new, old, here, along, low, high, step, scale, moved, g, y, e, p)
            for i in range(length):
                inner[i], outer[i] = by_g * g[i] + by_y * y[i], by_d * e[i]
            for i in range(length):
                here[i], old[i] = moved[i], new[i]

        if s_rows is not None:
            slot, last, count = int(numbers[8]), int(numbers[9]), len(s_rows)
            for k in range(used):
                by_s_row, by_y_row = numbers[17 + k], numbers[17 + count + k]
                add_row(
                    s_rows[k, begin:end], y_rows[k, begin:end], by_s_row, by_y_row, outer, inner
                )
            store_row(s_rows[slot, begin:end], step, e, numbers[10], s_rows[last, begin:end])
            store_row(y_rows[slot, begin:end], one, y, numbers[11], y_rows[last, begin:end])
        if diagonal is not None:
            weight = diagonal[begin:end]
            if numbers[4]:
                for i in range(length):
                    inner[i] *= weight[i]
            learn(e, y, weight, curvature[begin:end], numbers)
        for i in range(length):
            total = inner[i] + outer[i]
            along[i] = total if abs(total) < furthest else 0
        if lower is not None:
            low, high = side(lower, begin, end), side(upper, begin, end)
            for i in range(length):
                stuck = is_held(here[i], new[i], low[i], high[i])
                along[i] = 0 if stuck | points_out(here[i], along[i], low[i], high[i]) else along[i]
        advance(here, along, next_step, lower, upper, begin, trial[begin:end])


@exact
def aim(
    first: int, stop: int, x: Array, d: Array, lower: Array, upper: Array, step: float, trial: Array
) -> None:
    for begin in range(first * CHUNK, min(stop * CHUNK, len(x)), TILE):
        end = min(begin + TILE, len(x))
        advance(x[begin:end], d[begin:end], step, lower, upper, begin, trial[begin:end])
