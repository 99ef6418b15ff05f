"""The grids that a flat vector may have been flattened from.

On a grid, y is about s convolved with a stencil, which couples entries one row apart. The ratio of
their Fourier transforms is the stencil's, whatever s is. So its cepstrum peaks at a row's length.
"""

import itertools
import math

import numpy as np

from xcg.algorithm.preconditioning.pairs import Pair, scaled_to_float32
from xcg.algorithm.preconditioning.spectrum import SHORTEST_AXIS
from xcg.algorithm.preconditioning.splines import dot, on_device_of, on_host
from xcg_backends.arrays import Array
from xcg_backends.arrays.layout import namespace_of

FIELDS = (1, 2, 3, 4)  # the numbers of fields that are looked for
POWER_FLOOR = 1e-6  # of the mean power; below it, a mode holds only what leaks from the edges
MIN_PEAK = 6.0  # over sqrt(n); the noise in the cepstrum has a deviation of about 2

Shape = tuple[int, ...]


def likely_shapes(pair: Pair) -> list[Shape]:
    """A few shapes, for the fit to judge. Among many, a wrong one would often fit a pair best."""
    size = pair.s.shape[0]
    if size < SHORTEST_AXIS**2:
        return [(size,)]
    shapes = [_shape_in(_cepstrum(pair), ())]
    # A blur leaves no clear peak, so a square or a cube is tried too.
    for fields, dimensions in itertools.product(FIELDS, (2, 3)):
        cube = (round((size / fields) ** (1 / dimensions)),) * dimensions
        if cube[0] >= SHORTEST_AXIS and fields * math.prod(cube) == size:
            shapes += [cube] if fields == 1 else [(fields, *cube), (*cube, fields)]
            break
    return list(dict.fromkeys(shapes))


def _cepstrum(pair: Pair) -> Array:
    xp = namespace_of(pair.s)

    def power(is_y: int) -> Array:
        v = scaled_to_float32(pair.side(is_y))[0]
        return abs(xp.fft.rfft(v)) ** 2 / float(dot(v, v)) + POWER_FLOOR

    logs = xp.astype(xp.log(power(0) / power(1)), xp.complex64)
    return xp.fft.irfft(logs, n=pair.s.shape[0])


def _shape_in(cepstrum: Array, inner: Shape) -> Shape:
    """`inner` is the last axes, as far as they are known."""
    xp, size, stride = namespace_of(cepstrum), cepstrum.shape[0], math.prod(inner)
    rest = size // stride
    small = [k for k in range(SHORTEST_AXIS, math.isqrt(rest) + 1) if rest % k == 0]
    lags = np.array(sorted({*small, *(rest // k for k in small)}), int)
    places = np.r_[FIELDS, lags - 1, lags, lags + 1] * stride % size
    near = on_host(xp.take(cepstrum, on_device_of(cepstrum, places, "int64")))
    before, at, after = near[len(FIELDS) :].reshape(3, -1)
    peaks = at - (before + after) / 2
    least = MIN_PEAK / math.sqrt(size)
    for k in () if inner else FIELDS[1:]:  # fields that alternate are barely coupled
        if size % k == 0 and near[k - 1] - 2 * abs(near[: k - 1]).max() > least:
            return _shape_in(cepstrum, (k,))
    if not (peaks > least).any():
        return (rest, *inner)
    return _shape_in(cepstrum, (int(lags[peaks > least][0]), *inner))
