"""CuPy's own arrays and kernels. The stand-in for CUDA leaves the FFT to NumPy."""

import statistics

import numpy as np
import pytest

import xcg
from tests.preconditioning.test_learner import after_two_tries, assert_same_operator
from tests.preconditioning.test_solves import ZEROS, membrane
from tests.support import cuda
from tests.support.libraries import on, to_numpy
from xcg.algorithm.preconditioning.pairs import Pair


@on("cupy")
def test_the_fit_and_the_operator_are_numpys(lib):
    learner = after_two_tries(lambda s, y: Pair(lib.array(s), lib.array(y)))
    assert_same_operator(learner, after_two_tries(Pair))
    g = np.random.default_rng(0).standard_normal(40 * 36)
    z, found = learner.operator(g), to_numpy(learner.operator.times(lib.array(g)))
    np.testing.assert_allclose(found, z, atol=1e-4 * abs(z).max())


@pytest.mark.slow
def test_no_vector_visits_the_host_and_a_pass_waits_once(monkeypatch):
    cupy, device = cuda.cupy(), cuda.stand_in()
    reads, largest = [], []

    def objective(x):
        reads.append(device.reads)
        largest.extend(map(len, device.recorded))
        f, g = membrane(x.get())
        device.reads, device.recorded = reads[-1], []
        return float(f), cupy.asarray(g)

    for _ in range(2):  # the first solve checks the kernels, which reads vectors of its own
        del reads[:], largest[:]
        monkeypatch.setattr(device, "recorded", [])
        result = xcg.minimize(objective, cupy.asarray(ZEROS.ravel()), jac=True, gtol=1e-9)
    assert result.success and result.preconditioner
    assert statistics.median(np.diff(reads[8:])) == 1
    assert max(largest) < ZEROS.nbytes / 8
