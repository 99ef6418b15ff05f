"""An exception or a signal may come anywhere, and the solve still ends on the same bits."""

import copy
import functools
import itertools
import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import optimize

import xcg
from tests.support import interruptions
from tests.support.interruptions import KINDS, Interruption, at_call, rosenbrock, set_up
from tests.support.native import needs_core
from tests.support.solvers import assert_same
from xcg.running.host.tape_engine import recording_of

# zipfile complains when it collects an archive that was cut short.
pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
PATHS = pytest.mark.parametrize("is_native", [pytest.param(True, marks=needs_core), False])


@PATHS
@pytest.mark.parametrize("kind", KINDS)
def test_an_exception_at_a_call(kind, is_native):
    with set_up(KINDS[kind], is_native) as story:
        assert interruptions.at_calls(story, most=12 if is_native else 4) >= 12


@PATHS
@pytest.mark.skipif(os.name != "posix", reason="it needs an interval timer")
def test_real_signals(is_native):
    with set_up(KINDS["switching"], is_native) as story:
        assert interruptions.by_signals(story, 8) > 0


def chained(x):
    return optimize.rosen(x), optimize.rosen_der(x)


@needs_core
def test_an_exception_while_the_later_tape_is_recorded(tmp_path):
    x0, options = np.linspace(-1.2, 1, 300), {"jac": True, "maxiter": 120}
    whole = xcg.minimize(chained, x0, gtol=0, **options)
    solver = xcg.Solver(x0, gtol=0)
    solver.run(chained, jac=True, maxiter=89)
    recording_of.cache_clear()
    with pytest.raises(Interruption):
        at_call(5000, functools.partial(solver.run, chained, **options))
    solver.save(tmp_path / "solver.npz")
    solver = xcg.Solver.load(tmp_path / "solver.npz")
    assert solver.result.nit == 90
    assert_same(solver.run(chained, jac=True, maxiter=30), whole)


@PATHS
def test_a_repeated_tell_counts_once(is_native):
    with set_up(KINDS["pairs"], is_native) as story:
        for k in itertools.count(0, 1 if is_native else 23):
            solver = copy.deepcopy(story.starts[1])
            answer = rosenbrock(solver.ask())
            try:
                at_call(k, functools.partial(solver.tell, *answer))
                break
            except Interruption:
                try:
                    solver.tell(*answer)
                except RuntimeError as error:  # the first had all but returned
                    assert "no point is waiting" in str(error)
            assert solver.result.nfev == 3
            assert story.outcome(solver, story.run) == story.ends[1]
        assert k > 10


@PATHS
@pytest.mark.parametrize("kind", ["switching", "rule", "differences"])
def test_a_handler_may_save_and_read_at_any_call(kind, is_native):
    with set_up(KINDS[kind], is_native) as story:
        solver, calls, saved = copy.deepcopy(story.starts[4]), itertools.count(), []

        def handler(frame, event, argument):
            if next(calls) % (53 if is_native else 499) == 0:
                story.save(solver)
                saved.append(story.load())
                assert solver.done or solver._solve.evaluation_id == 1 or solver.result.nfev > 0

        sys.settrace(handler)
        try:
            story.run_moved(solver)
        finally:
            sys.settrace(None)
        assert len(saved) > 3
        for each in (solver, *saved):
            assert story.outcome(each, story.run_moved) == story.ends[4]


DAEMON = """
import sys, threading, time, numpy as np, xcg
w, has_begun = np.linspace(1, 1e4, 50_000), threading.Event()
def fun(x):
    has_begun.set()
    return np.sum(w * x * x), 2 * w * x
def for_ever():
    while True:
        xcg.minimize(fun, w, jac=True, gtol=0, **{options})
for _ in range(3):
    threading.Thread(target=for_ever, daemon=True).start()
has_begun.wait()
time.sleep(0.1)
"""


@pytest.mark.parametrize("options", [{}, {"method": "hz", "norm": 3}, {"history": True}])
def test_the_program_may_end_in_the_middle_of_a_solve(options):
    for _ in range(3):
        assert subprocess.call([sys.executable, "-c", DAEMON.format(options=options)]) == 0
