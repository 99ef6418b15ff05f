"""The native core inside a host program, and what xcg leaves alone in it."""

import concurrent.futures
import os
import subprocess
import sys
import time
import tracemalloc
import weakref

import numpy as np
import pytest

import xcg
from tests.support.native import needs_core
from tests.support.objectives import Recorder, quadratic
from xcg_backends import native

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


def test_the_core_was_built():
    if not os.environ.get("XCG_REQUIRE_NATIVE"):
        pytest.skip("a machine with no compiler runs the reference path")
    assert native.is_in_use(), native.LOAD_ERROR


@needs_core
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("options", [{}, {"bounds": (None, 0.9)}, {"method": "hz"}])
def test_the_same_bits_for_any_number_of_threads_and_none_is_left(monkeypatch, options):
    def threads():
        return set(os.listdir("/proc/self/task"))

    answers = set()
    for count in (1, 2, 3, 5):
        monkeypatch.setenv("XCG_NUM_THREADS", str(count))
        before, seen = threads(), set()
        answers.add(solve(callback=lambda _, s=seen: s.update(threads()), **options).tobytes())
        assert len(seen - before) == count - 1
        for _ in range(1000):  # a thread that has been joined may still be listed for a moment
            time.sleep(0.005 * bool(threads() - before))
        assert not threads() - before
    assert len(answers) == 1


@pytest.mark.parametrize("switch", ["XCG_NATIVE", "XCG_NUMBA"])
def test_the_reference_path_takes_the_same_steps(monkeypatch, switch):
    fast = solve()
    monkeypatch.setenv(switch, "0")
    assert not native.is_in_use()
    np.testing.assert_allclose(fast, solve(), atol=1e-6)


def test_solves_in_several_threads():
    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        assert len(set(pool.map(lambda _: solve().tobytes(), range(3)))) == 1


def test_a_solve_inside_an_objective_and_inside_a_rule():
    def inner(c):
        return xcg.minimize(lambda u: (np.cosh(u - c).sum(), np.sinh(u - c)), 0 * c, jac=True).x

    def outer(x):
        gap = inner(x) - [1, 2]
        return gap @ (gap * [1, 5]), 2 * gap * [1, 5]

    def rule(p):
        return inner(np.ones(1))[0] * p.gy / p.pp

    result = xcg.minimize(outer, np.zeros(2), jac=True, method=rule, gtol=1e-4)
    np.testing.assert_allclose(result.x, [1, 2], atol=1e-4)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_fork_in_the_middle_of_a_solve():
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


def test_a_solve_in_a_thread_that_outlives_the_main_one():
    code = """
import threading, numpy as np, xcg
def late():
    threading.main_thread().join()
    w = np.linspace(1, 99, 100_000)
    print(xcg.minimize(lambda x: (np.sum(w * x * x), 2 * w * x), w, jac=True).success)
threading.Thread(target=late).start()
"""
    assert printed_by(code) == "True\n"


def test_a_wrong_thread_limit(monkeypatch):
    monkeypatch.setenv("XCG_NUM_THREADS", "many")
    with pytest.raises(ValueError, match="XCG_NUM_THREADS must be a whole number"):
        native.thread_limit()


@pytest.mark.parametrize("switch", ["0", "1"])
def test_a_point_that_the_objective_keeps_is_never_used_again(monkeypatch, switch):
    monkeypatch.setenv("XCG_NATIVE", switch)
    recorder = Recorder(objective)
    solve(lambda x: recorder(x[:]))
    assert [objective(x)[0] for x in recorder.points] == recorder.values


@pytest.mark.parametrize("n", [30, 20_000])
def test_a_point_never_changes_while_anything_can_reach_it(n):
    known = {}

    def memoized(x):
        if id(x) not in known:
            known[id(x)] = quadratic(x)
            weakref.finalize(x, known.pop, id(x))
        return known[id(x)]

    plain, found = (
        xcg.minimize(f, np.zeros(n), jac=True, maxiter=20) for f in (quadratic, memoized)
    )
    np.testing.assert_array_equal(found.x, plain.x)


@pytest.mark.parametrize("reach", [lambda g: lambda: g, weakref.ref])
@pytest.mark.parametrize("is_view", [False, True])
def test_a_gradient_that_the_objective_can_reach_is_not_taken_over(reach, is_view):
    earlier = []

    def spoiling(x):
        for old in (get() for get in earlier[-3:]):
            if old is not None:
                old[:] = np.nan
        f, g = objective(x)
        earlier.append(reach(g))
        return f, g[:] if is_view else g

    assert solve(spoiling).tobytes() == solve().tobytes()


@pytest.mark.parametrize(
    "change",
    [
        lambda g: np.repeat(g, 2)[::2],
        lambda g: g[::-1].copy()[::-1],
        lambda g: g.astype(">f8"),
        lambda g: g.astype(np.longdouble),
        lambda g: np.frombuffer(b"." + g.tobytes(), offset=1),  # neither aligned nor writable
        lambda g: np.ma.array(g),
        lambda g: g.tolist(),
    ],
)
def test_a_gradient_in_any_form_of_memory(change):
    def changed(x):
        f, g = objective(x)
        return np.array([f]), change(g)

    assert solve(changed).tobytes() == solve().tobytes()


@needs_core
@pytest.mark.parametrize(("method", "most"), [("auto", 11), ("dk", 7)])
def test_how_many_vectors_a_solve_holds(method, most):
    weights = np.linspace(1, 99, 1_000_000)
    x0, g, held = np.ones_like(weights), np.empty_like(weights), []

    def counting(x):
        held.append(tracemalloc.get_traced_memory()[0] / x.nbytes)
        return x @ np.multiply(weights, x, g) / 2, g

    tracemalloc.start()
    try:
        xcg.minimize(counting, x0, jac=True, method=method, maxiter=8)
    finally:
        tracemalloc.stop()
    assert 4 <= round(max(held)) <= most


@needs_core
def test_gradients_that_are_held_for_the_heap_are_few_and_let_go():
    held, solver = [], xcg.Solver(np.zeros(WEIGHTS.size), method="dk")

    def counting(x):
        held.append(tracemalloc.get_traced_memory()[0] / x.nbytes)
        return objective(x)

    tracemalloc.start()
    try:
        solver.run(counting, jac=True, maxiter=40)
        del solver
        left = tracemalloc.get_traced_memory()[0] / WEIGHTS.nbytes
    finally:
        tracemalloc.stop()
    assert len(held) > 40
    assert max(held[1:]) - held[0] < 7.5
    assert left < 1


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


def test_the_point_is_the_objectives_like_any_array():
    def locking(x):
        x.setflags(write=False)
        answer = objective(x)
        x.setflags(write=True)
        x[:] = np.nan
        return answer

    assert solve(locking).tobytes() == solve().tobytes()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux keeps to this limit")
def test_a_matrix_is_refused_beyond_a_cap_on_the_address_space():
    """The cap leaves 300 MB. The refusal comes before any evaluation."""
    code = """if True:
        import resource, numpy, xcg
        pages = int(open("/proc/self/statm").read().split()[0])
        resource.setrlimit(resource.RLIMIT_AS, (pages * resource.getpagesize() + 3 * 10**8, -1))
        for size in (4000, 7000):
            try:
                xcg.minimize(lambda x: 1 / 0, numpy.zeros(size), jac=True, method="ssbroyden")
            except (ValueError, ZeroDivisionError) as error:
                print(error)
    """
    fits, too_large = printed_by(code).splitlines()
    assert fits == "division by zero"
    assert "7,000 unknowns would take 0.4 GB, which is more than this process may" in too_large
