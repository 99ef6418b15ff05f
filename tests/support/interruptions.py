"""Solves that are interrupted at the k-th Python call, or by a signal, and then go on from a file.

`python -m tests.support.interruptions` tries every k on the native path, a sample on the reference
path, and then real signals.
"""

import contextlib
import copy
import functools
import gc
import importlib
import itertools
import os
import signal
import sys
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

import numpy as np

import xcg
from xcg.algorithm.directions import auto


class Interruption(BaseException):
    pass


def rosenbrock(x):
    r = x[1:] - x[:-1] ** 2
    g = np.append(-4 * x[:-1] * r + 2 * (x[:-1] - 1), 0)
    g[1:] += 2 * r
    return r @ r + (x[:-1] - 1) @ (x[:-1] - 1), g


def moved(x):
    return rosenbrock(x - 0.3)


@dataclass(frozen=True)
class Kind:
    options: dict = field(default_factory=dict)
    limits: dict = field(
        default_factory=dict
    )  # of `auto`, lowered so that a small solve meets them
    n: int = 6
    jac: object = True


SMALL = {"MATRIX_FROM_START_UP_TO": 2, "STORED_NUMBERS": 1, "MATRIX_ENTRIES_PER_ITERATION": 12}
KINDS = {
    "matrices": Kind(),
    "pairs": Kind(
        {"method": xcg.method(memory=3), "bounds": (-2, 0.9), "max_step": 0.5, "norm": 3}
    ),
    "switching": Kind(limits=SMALL),
    "growing": Kind(limits=SMALL | {"MATRIX_UP_TO": 2, "SHORT_SOLVE": 3, "NONCONJUGATE_PAIRS": 1}),
    "rule": Kind({"method": "mscg"}),
    "ssbroyden": Kind({"method": "ssbroyden"}),
    "preconditioner": Kind({"precondition": np.positive}),
    "differences": Kind(n=2, jac="2-point"),
}


@contextlib.contextmanager
def set_up(kind, is_native):
    auto._schedule.cache_clear()
    with (
        mock.patch.dict(os.environ, XCG_NATIVE=str(int(is_native))),
        mock.patch.dict(vars(auto), kind.limits),
        tempfile.TemporaryDirectory() as folder,
    ):
        try:
            yield Story(kind, Path(folder, "solver.npz"))
        finally:
            auto._schedule.cache_clear()


class Story:
    """Steps by hand, a run, a save, a warm start and another run. Any of them may be cut short."""

    def __init__(self, kind, path):
        self.kind, self.path = kind, path
        self.acts = [self.by_hand, self.run, self.save, self.warm_start, self.run_moved]
        solver = xcg.Solver(np.linspace(-1, 0.5, kind.n), gtol=1e-2, **kind.options)
        self.starts, self.ends = [], []
        for act in self.acts:
            self.starts.append(copy.deepcopy(solver))
            act(solver)
            self.ends.append(self.outcome(solver, act))
        assert solver.__getstate__()[1]["has_switched"] == bool(kind.limits)

    def by_hand(self, solver):
        while self.kind.jac is True and solver._solve.evaluation_id <= 2:
            solver.tell(*rosenbrock(solver.ask()))

    def run(self, solver, fun=rosenbrock):
        own = fun if self.kind.jac is True else lambda x: fun(x)[0]
        if not solver.done:
            solver.run(own, jac=self.kind.jac, history=fun is moved)

    def save(self, solver):
        solver.save(self.path)

    def load(self):
        return xcg.Solver.load(self.path, precondition=self.kind.options.get("precondition"))

    def warm_start(self, solver):
        solver.warm_start()

    def run_moved(self, solver):
        self.run(solver, moved)

    def outcome(self, solver, act):
        """The bits that the solve ends on."""
        solver, fun = copy.deepcopy(solver), moved if act in self.acts[3:] else rosenbrock
        self.run(solver, fun)
        result = solver.result
        assert result.success and result.fun == fun(result.x)[0]
        history = result.history and [column.tolist() for column in result.history.values()]
        return result.x.tolist(), result.jac.tolist(), result.nit, result.nfev, history

    def check(self, number, cut_short):
        """Returns whether `cut_short(action)` did interrupt this act."""
        act, solver = self.acts[number], copy.deepcopy(self.starts[number])
        self.save(solver)
        errors = np.geterr()
        try:
            cut_short(functools.partial(act, solver))
        except Interruption as error:
            if (result := getattr(error, "result", None)) is not None:
                assert result.fun == (moved if number == 4 else rosenbrock)(result.x)[0]
            self.load()  # the old file or the new one is whole
            self.save(solver)
            for going_on in (self.load(), solver):
                act(going_on)
                assert self.outcome(going_on, act) == self.ends[number]
            assert np.geterr() == errors
            return True
        return False


def at_call(k, action):
    calls = itertools.count()

    def trace(frame, event, argument):
        # Python ignores what a finalizer raises.
        if frame.f_code.co_name != "__del__" and next(calls) == k:
            raise Interruption

    hook, sys.unraisablehook = sys.unraisablehook, lambda ignored: None
    gc.disable()  # its callbacks come at no fixed call, and Python ignores what they raise
    sys.settrace(trace)
    try:
        action()
    finally:
        sys.settrace(None)
        gc.enable()
        sys.unraisablehook = hook
    return next(calls)


def by_signal(seconds, handler, action):
    usual = signal.signal(signal.SIGALRM, lambda *_: handler())
    try:
        signal.setitimer(signal.ITIMER_REAL, seconds)
        action()
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, usual)


def interrupt():
    raise Interruption


def at_calls(story, most=None):
    """At every call of each act, or at so many drawn at random. Returns how many were cut short."""
    count, random = 0, np.random.default_rng(0)
    for number, act in enumerate(story.acts):
        calls = at_call(-1, functools.partial(act, copy.deepcopy(story.starts[number])))
        for k in random.permutation(calls)[:most]:
            count += story.check(number, functools.partial(at_call, k))
    return count


def by_signals(story, tries):
    count, random = 0, np.random.default_rng(0)
    for number, seconds in itertools.product(range(5), 10 ** random.uniform(-5, -2.3, tries)):
        count += story.check(number, functools.partial(by_signal, seconds, interrupt))
    return count


if __name__ == "__main__":
    importlib.import_module("tests.conftest")
    for path, name in itertools.product(sys.argv[1:] or ["native", "reference"], KINDS):
        with set_up(KINDS[name], path == "native") as story:
            most = None if path == "native" else 400  # there, a pass is some thousand calls
            print(path, name, at_calls(story, most), by_signals(story, 100), flush=True)
