"""The stand-in has no complex numbers, so NumPy does the two functions of xcg's that take an FFT.

They are written in the array API, and other tests run them on PyTorch and `array_api_strict`.
"""

import sys
import types

import numpy as np

from xcg.algorithm.preconditioning import flat_grids, transforms


def install():
    by_fft, cepstrum = transforms.by_fft, flat_grids._cepstrum
    transforms.by_fft = lambda v, *args: _beside(v, by_fft(_viewed(v), *args))
    flat_grids._cepstrum = lambda pair: _beside(
        pair.s, cepstrum(pair._replace(s=_viewed(pair.s), y=_viewed(pair.y)))
    )


def _viewed(v):
    """The stand-in's memory is the host's, so this counts as no read."""
    if not isinstance(v, sys.modules["cupy"].ndarray):
        return v
    described = types.SimpleNamespace(owner=v)
    described.__array_interface__ = {
        "shape": v.shape,
        "strides": v.strides,
        "typestr": v.dtype.str,
        "data": (v.data.ptr, False),
        "version": 3,
    }
    return np.asarray(described)


def _beside(like, answer):
    cupy = sys.modules["cupy"]
    if not isinstance(like, cupy.ndarray):
        return answer
    own = cupy.empty(answer.shape, answer.dtype)
    _viewed(own)[...] = answer
    return own
