"""The Numba sweeps inside a host program, and what xcg leaves alone in it."""

import concurrent.futures
import os
import subprocess
import sys
import threading
import tracemalloc

import numpy as np
import pytest
from xcg_backends.fused import threads

import xcg
from tests.support.objectives import Recorder

WEIGHTS = np.linspace(1, 99, 100_000)


def objective(x):
    gap = x - 1
    return np.sum(WEIGHTS * (gap**2 + gap**4)), WEIGHTS * (2 * gap + 4 * gap**3)


def solve(fun=objective, **options):
    return xcg.minimize(fun, np.zeros(WEIGHTS.size), jac=True, maxiter=12, **options).x


def printed_by(code):
    return subprocess.check_output(
        [sys.executable, "-W", "ignore", "-c", code], text=True, timeout=300
    )


@pytest.fixture
def numba():
    return pytest.importorskip("numba")


def test_the_same_bits_for_any_number_of_threads_and_none_is_left(numba, monkeypatch):
    before, answers, helpers = threading.active_count(), set(), []
    for count in (1, 2, 3):
        monkeypatch.setenv("XCG_NUM_THREADS", str(count))
        seen = []
        answers.add(solve(callback=lambda _, s=seen: s.append(threading.active_count())).tobytes())
        helpers.append(max(seen) - before)
    assert len(answers) == 1
    assert helpers[:2] == [0, 1]
    assert threading.active_count() == before


def test_the_iterates_of_numpy(numba, monkeypatch):
    fused = solve()
    monkeypatch.setenv("XCG_NUMBA", "0")
    np.testing.assert_allclose(fused, solve(), atol=1e-6)


def test_solves_in_several_threads(numba):
    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        assert len(set(pool.map(lambda _: solve().tobytes(), range(3)))) == 1


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_fork_in_the_middle_of_a_solve(numba):
    code = """
import os, numpy as np, xcg
os.environ["XCG_NUM_THREADS"] = "2"
w, child = np.linspace(1, 99, 100_000), []
fork = lambda info: info.nit == 3 and child.append(os.fork())
result = xcg.minimize(lambda x: (np.sum(w * x * x), 2 * w * x), w, jac=True, callback=fork)
child[0] and os.wait()
print(result.success)
"""
    assert printed_by(code) == "True\nTrue\n"


def test_a_small_solve_never_loads_numba():
    code = """
import sys, numpy as np, xcg
xcg.minimize(lambda x: (x @ x, 2 * x), np.ones(9000), jac=True)
print("numba" in sys.modules)
"""
    assert printed_by(code) == "False\n"


def test_a_wrong_thread_limit(monkeypatch):
    monkeypatch.setenv("XCG_NUM_THREADS", "many")
    with pytest.raises(ValueError, match="XCG_NUM_THREADS must be a whole number"):
        threads.thread_limit()


@pytest.mark.parametrize("switch", ["0", "1"])
def test_a_point_that_the_objective_keeps_is_never_used_again(monkeypatch, switch):
    monkeypatch.setenv("XCG_NUMBA", switch)
    recorder = Recorder(objective)
    solve(lambda x: recorder(x[:]))
    assert [objective(x)[0] for x in recorder.points] == recorder.values


@pytest.mark.parametrize("switch", ["0", "1"])
@pytest.mark.parametrize(("method", "most"), [("auto", 14), ("dk", 7)])
def test_how_many_vectors_a_solve_holds(monkeypatch, switch, method, most):
    monkeypatch.setenv("XCG_NUMBA", switch)
    weights = np.linspace(1, 99, 1_000_000)
    x0, g, held = np.ones_like(weights), np.empty_like(weights), []

    def counting(x):
        held.append(tracemalloc.get_traced_memory()[0] / x.nbytes)
        return x @ np.multiply(weights, x, g) / 2, g

    xcg.minimize(counting, x0, jac=True, method=method, maxiter=1)  # loads Numba
    tracemalloc.start()
    try:
        xcg.minimize(counting, x0, jac=True, method=method, maxiter=8)
    finally:
        tracemalloc.stop()
    assert 4 <= round(max(held)) <= most


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_importing_xcg_leaves_the_allocator_alone():
    code = """
import numpy as np, xcg
resident = lambda: int(open("/proc/self/statm").read().split()[1]) * 4096 / 2**20
before = resident()
large, small = zip(*((np.ones(2**21), np.ones(2000)) for _ in range(40)))
del large
print(resident() - before)
"""
    assert float(printed_by(code)) < 50
