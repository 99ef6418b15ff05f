"""Small objectives that return (f, gradient) on any library."""

import numpy as np
from array_api_compat import array_namespace

import xcg_problems

rosenbrock = xcg_problems.get("ext_rosenbrock", 2).value_and_grad
ROSENBROCK_START = (-1.2, 1.0)


def quadratic(x):
    """Half the sum of i (x_i - 1)^2."""
    xp = array_namespace(x)
    weights = xp.asarray(np.arange(1, x.shape[0] + 1), dtype=x.dtype)
    return xp.sum(weights * (x - 1) ** 2) / 2, weights * (x - 1)


def scaled(objective, factor=1.0, offset=0.0):
    def changed(x):
        f, g = objective(x)
        return offset + factor * f, factor * g

    return changed


class Recorder:
    """Keeps every point that an objective is given, and its value there."""

    def __init__(self, objective):
        self.objective, self.points, self.values = objective, [], []

    def __call__(self, x):
        f, g = self.objective(x)
        self.points.append(x)
        self.values.append(float(f))
        return f, g
