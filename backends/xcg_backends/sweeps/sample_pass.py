"""Both sweeps on seeded numbers, for checking one backend against another."""

import numpy as np

from xcg_backends.edge.host import HostEdge
from xcg_backends.scalars import ONE, TRUE
from xcg_backends.scalars.small import Small
from xcg_backends.sweeps import (
    Array,
    Box,
    DiagonalWeights,
    PairWeights,
    Storage,
    Trial,
    Update,
    Weights,
)
from xcg_backends.sweeps.array_api import ArrayBackend


def sample_pass(kind: type[ArrayBackend], edge: HostEdge, storage: Storage, bounded: bool) -> Small:
    """All that the sweeps measure and write in a few passes, as one flat array."""
    random, count = np.random.default_rng(0), storage.pairs

    def vector() -> Array:
        return edge.from_small(random.uniform(-1, 1, edge.size))

    upper = edge.xp.asarray(0.75, dtype=edge.dtype, device=edge.device)
    backend = kind(edge, Box(-abs(vector()), upper) if bounded else None)
    vectors = backend.start(vector(), storage, False)
    vectors.gradient = vector()
    vectors, _ = backend.restart(vectors, None, ONE, ONE)
    trial, results = Trial(ONE / 2, ONE * 2, TRUE), []
    for _ in range(3):
        gradient = vector()
        results.append(edge.read(backend.trial_point(vectors, trial.step)))
        m = backend.measure(vectors, gradient[0], gradient, None, trial)
        scalars = [m.f, m.gg, m.gy, m.yy, m.gd, m.pd, m.dy, m.dd, m.slope, m.first_slope]
        results.append(np.array([*scalars, m.bent, m.largest, m.residual]))
        weights = Weights(-0.3, 0.1, 0.2, TRUE)
        if m.pairs is not None:
            results += [m.pairs.sg, m.pairs.sy, m.pairs.yd, m.pairs.gram.ravel()]
            by_s, by_y = random.uniform(-0.1, 0.1, (2, count))
            weights.pairs = PairWeights(by_s, by_y, 0.2, 0.3)
        if m.diagonal is not None:
            results.append(np.array([m.diagonal.yy, m.diagonal.dd]))
            weights.diagonal = DiagonalWeights(0.8, 0.7, 0.6, 0.5, 0.01)
        vectors = backend.update(vectors, gradient, None, Update(trial, TRUE, weights, trial.step))
        results += [edge.read(array) for array in (vectors.x, vectors.gradient, vectors.d)]
    backend.close()
    return np.concatenate(results)
