"""A quick share of the seeded whole solves."""

import collections

from tests.support import cuda
from tests.support.libraries import on
from tests.support.whole_solves import drawn, judge
from xcg import Status

COUNTS = {"numpy": 300, "strict": 12, "torch": 40, "jax": 25, "jit": 3}


@on(*COUNTS, "cupy")
def test_seeded_solves_are_right(lib):
    backends = {"numpy": 9, "reference": 1} if lib.name == "numpy" else {lib.name: 1}
    count = COUNTS.get(lib.name, 20 if cuda.has_gpu() else 3)  # the stand-in is slow
    endings = collections.Counter(judge(drawn(seed, backends)) for seed in range(count))
    assert endings[Status.CONVERGED] >= count // 3
