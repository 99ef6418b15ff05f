"""Fails unless the installed xcg solves with its C++ core, on vector instructions."""

import numpy as np

import xcg
from xcg_backends import native

assert native.is_in_use() and max(native.core.widths()) >= 16, native.LOAD_ERROR
for size in (3, 300_000):
    for dtype in (np.float32, np.float64):
        x0 = np.linspace(-1, 3, size, dtype=dtype)
        result = xcg.minimize(lambda x: (np.cosh(x - 1).sum(), np.sinh(x - 1)), x0, jac=True)
        assert result.success and abs(result.x - 1).max() < 1e-2, result.message
print(f"xcg {xcg.__version__} solves with {native.core.__file__}")
