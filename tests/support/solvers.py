"""For tests that break a solve up, or save it."""

import json

import numpy as np

import xcg_problems
from tests.support.libraries import to_numpy


def objective(x):
    return xcg_problems.get("ext_rosenbrock", len(x)).value_and_grad(x)


def start(n):
    """Five kinds of block, so that papers' rules finish too."""
    return np.resize(np.random.default_rng(1).uniform(-1.5, 1.5, 10), n)


def assert_same(found, expected):
    for name in ("status", "nit", "nfev", "njev", "nrestart"):
        assert getattr(found, name) == getattr(expected, name), name
    for name in ("x", "fun", "jac"):
        np.testing.assert_array_equal(*(to_numpy(getattr(r, name)) for r in (found, expected)))


def rewritten(path, change):
    with np.load(path) as file:
        arrays = dict(file)
    description = json.loads(arrays["xcg_solver"].tobytes())
    change(arrays, description)
    arrays["xcg_solver"] = np.frombuffer(json.dumps(description).encode(), np.uint8)
    np.savez(path, **arrays)
