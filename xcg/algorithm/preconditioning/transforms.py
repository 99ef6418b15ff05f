"""Orthogonal transforms along the axes of a grid, one for each kind of edge.

Each diagonalizes the second difference with those edges, which lie half a cell beyond the ends.
"""

import functools
import importlib
import math
from types import ModuleType

import numpy as np

from xcg.algorithm.preconditioning.splines import along, arange_like
from xcg_backends.arrays import Array
from xcg_backends.arrays.layout import namespace_of
from xcg_backends.native import thread_limit

Edges = tuple[str | None, ...]  # for each axis; None is for an axis that lists fields

# The half waves in the first mode; then SciPy's name and type of the transform.
KINDS = {
    "free": (0.0, "dct", 2),
    "fixed": (1.0, "dst", 2),
    "periodic": (0.0, "fft", 0),
    "free-fixed": (0.5, "dct", 4),
    "fixed-free": (0.5, "dst", 4),
}
THREADS_FROM = 2**16  # entries; with fewer, waking a thread takes longer than it saves
# A matrix product beats the FFT if the side is short, and at most a few times its largest factor.
MATRIX_UP_TO, MATRIX_FACTOR = 400, 3


def half_waves(kind: str, length: int, index: Array) -> Array:
    """The frequency of the modes with these indices."""
    if kind == "periodic":
        return length - abs(length - 2 * index)
    return index + KINDS[kind][0]


def transform(v: Array, edges: Edges, inverse: bool = False) -> Array:
    """T v, or T' v. It may overwrite v."""
    along_axis = _on_numpy if isinstance(v, np.ndarray) else by_fft
    for axis, kind in enumerate(edges):
        if kind is not None:
            v = along_axis(v, axis, kind, inverse)
    return v


def by_fft(v: Array, axis: int, kind: str, inverse: bool) -> Array:
    """In the array API, which has only the FFT. The cosines are by Makhoul's (1980) method."""
    xp = namespace_of(v)
    v = xp.moveaxis(v, axis, -1)
    length = v.shape[-1]
    half, middle, step = length // 2 + 1, (length + 1) // 2, math.pi / (2 * length)

    def flip(w: Array) -> Array:
        return xp.flip(w, axis=-1)

    def turned(w: Array, angle: float, offset: float = 0.0) -> Array:
        phase = angle * (arange_like(v, 0, w.shape[-1]) + offset)
        return w * xp.exp(1j * xp.astype(phase, xp.result_type(v.dtype, xp.complex64)))

    def joined(head: Array, tail: Array) -> Array:
        return xp.concat([head, flip(tail[..., 1:middle])], axis=-1)

    def alternated(w: Array) -> Array:
        return w * (1 - 2 * xp.astype(arange_like(v, 0, length, whole=True) % 2, v.dtype))

    if kind == "periodic":  # Hartley's transform, which is real and its own inverse
        w = xp.fft.rfft(v, norm="ortho")
        w = joined(xp.real(w) - xp.imag(w), xp.real(w) + xp.imag(w))
    elif kind == "fixed" and not inverse:
        w = flip(by_fft(alternated(v), -1, "free", False))
    elif kind in ("fixed", "fixed-free"):
        w = alternated(by_fft(flip(v), -1, "free" if kind == "fixed" else "free-fixed", True))
    elif kind == "free-fixed":  # its own inverse
        w = turned(xp.concat([v[..., ::2], -flip(v[..., 1::2])], axis=-1), -2 * step)
        w = math.sqrt(2) * xp.real(turned(xp.fft.fft(w, norm="ortho"), -step, 0.5))
    elif not inverse:
        w = xp.concat([v[..., ::2], flip(v[..., 1::2])], axis=-1)
        w = turned(xp.fft.rfft(w, norm="ortho"), -step)
        w = joined(xp.real(w), -xp.imag(w))
        w = xp.concat([w[..., :1], math.sqrt(2) * w[..., 1:]], axis=-1)
    else:
        head = xp.concat([math.sqrt(2) * v[..., :1], v[..., 1:half]], axis=-1)
        tail = xp.concat([0 * v[..., :1], flip(v[..., middle:])], axis=-1)
        w = turned(head, step) - 1j * turned(tail, step)
        w = xp.fft.irfft(w, n=length, norm="ortho") / math.sqrt(2)
        index = arange_like(v, 0, length, whole=True)
        w = xp.take(w, xp.where(index % 2 == 0, index // 2, length - 1 - index // 2), axis=-1)
    return xp.moveaxis(w, -1, axis)


def _on_numpy(v: Array, axis: int, kind: str, inverse: bool) -> Array:
    length, fft = v.shape[axis], _scipy_fft()
    is_awkward = length <= MATRIX_UP_TO and length <= MATRIX_FACTOR * _largest_factor(length)
    if is_awkward and v.size >= length**2 // 4:
        matrix = _matrix(length, kind, v.dtype)
        return along(v, axis, matrix if inverse else matrix.T)
    if fft is None:
        return by_fft(v, axis, kind, inverse)
    _, name, number = KINDS[kind]
    workers = thread_limit() if v.size >= THREADS_FROM else 1
    options = {"axis": axis, "norm": "ortho", "workers": workers}
    if kind != "periodic":
        return getattr(fft, "i" * inverse + name)(v, number, overwrite_x=True, **options)
    w, lines = np.moveaxis(fft.rfft(v, **options), axis, -1), np.moveaxis(v, axis, -1)
    np.subtract(w.real, w.imag, out=lines[..., : length // 2 + 1])
    w = w[..., 1 : (length + 1) // 2]
    np.add(w.real, w.imag, out=lines[..., : length // 2 : -1])
    return v


@functools.lru_cache(maxsize=16)
def _matrix(length: int, kind: str, dtype: np.dtype) -> Array:
    return np.ascontiguousarray(by_fft(np.eye(length), 0, kind, False), dtype)


def _largest_factor(number: int) -> int:
    small = next((p for p in range(2, math.isqrt(number) + 1) if number % p == 0), None)
    return number if small is None else _largest_factor(number // small)


@functools.cache
def _scipy_fft() -> ModuleType | None:
    try:
        return importlib.import_module("scipy.fft")
    except ImportError:
        return None
