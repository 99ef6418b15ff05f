"""An install that had no compiler says so once, and solves."""

import os
import subprocess
import sys

import numpy as np
import pytest

import xcg
from xcg_backends.native import lanes

PROGRAM = """
import sys, warnings
sys.modules["xcg_backends.native.core"] = None
warnings.simplefilter("always")
import numpy as np, xcg, xcg_benchmarks.cli
for _ in range(2):
    assert %s
"""


@pytest.mark.parametrize(
    "call",
    [
        "xcg.minimize(lambda x: (x @ x, 2 * x), np.ones(2), jac=True).success",
        "xcg.minimize_batch(lambda x: (x[:, 0]**2, 2 * x), np.ones((1, 1)), jac=True).success",
    ],
)
@pytest.mark.parametrize(("switch", "count"), [("", 1), ("0", 0)])
def test_one_warning_in_a_process(call, switch, count):
    environment = os.environ | {"XCG_NATIVE": switch, "XCG_NUMBA": ""}
    command = [sys.executable, "-c", PROGRAM % call]
    printed = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    assert printed.stderr.count("<string>:7: RuntimeWarning: xcg's C++ core is missing") == count
    assert printed.stderr.count("core is missing") == count


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_last_few_members_take_the_same_steps_on_scalars(dtype, monkeypatch):
    monkeypatch.setenv("XCG_NATIVE", "0")
    x0 = np.random.default_rng(0).uniform(1e3, 4e3, (3, 4)).astype(dtype)

    def solve():
        return xcg.minimize_batch(
            lambda x: (np.cosh(x / 1e3 - 2).sum(axis=1), np.sinh(x / 1e3 - 2) / 1e3),
            x0,
            jac=True,
            bounds=(1.5e3, None),
            maxiter=4,
        )

    on_scalars = solve()
    monkeypatch.setattr(lanes, "FEW_MEMBERS", 0)
    np.testing.assert_allclose(on_scalars.x, solve().x, rtol=1e-6)
    assert (on_scalars.nit > 1).all()
