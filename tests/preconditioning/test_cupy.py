"""CuPy's own arrays and kernels, in all but the FFT, which the stand-in for CUDA lacks."""

import numpy as np

from tests.preconditioning.test_learner import after_two_tries, assert_same_operator
from tests.support.libraries import on, to_numpy
from xcg.algorithm.preconditioning import transforms
from xcg.algorithm.preconditioning.pairs import Pair


@on("cupy")
def test_the_fit_and_the_operator_are_numpys(lib, monkeypatch):
    expected, by_fft = after_two_tries(Pair), transforms.by_fft

    def through_numpy(v, *args):
        return by_fft(v, *args) if type(v) is np.ndarray else lib.xp.asarray(by_fft(v.get(), *args))

    monkeypatch.setattr(transforms, "by_fft", through_numpy)
    learner = after_two_tries(lambda s, y: Pair(lib.array(s), lib.array(y)))
    assert_same_operator(learner, expected)
    g = np.random.default_rng(0).standard_normal(40 * 36)
    z, found = learner.operator(g), to_numpy(learner.operator.times(lib.array(g)))
    np.testing.assert_allclose(found, z, atol=1e-4 * abs(z).max())
