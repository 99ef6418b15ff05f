"""Whatever Python hands the core itself ends in an answer or an error, and never in a crash."""

import contextlib

import numpy as np
import pytest

from tests.support.native import needs_core
from xcg_backends import native
from xcg_backends.arrays.host import HostAdapter
from xcg_backends.choose import read_x0
from xcg_backends.native.lanes import MEMBERS
from xcg_backends.native.sweeps import DirectSweeps
from xcg_backends.native.symbol import Op
from xcg_backends.scalars import ONE, TRUE
from xcg_backends.sweeps import Storage, Trial

pytestmark = needs_core
X = np.ones(5)


def new_sweeps(x0=X, lower=None, upper=None, width=0):
    return native.core.Sweeps.on_cpu(x0, lower, upper, 2, width)


def machine(code, sites=()):
    return native.core.Machine(
        native.core.Program([1.0, 2, 3], [(code, [], [0])], list(sites), 2, 0)
    )


def replay(*steps, count=3, table=None):
    table = np.ones((3, 2)) if table is None else table
    steps, state = np.array(steps, np.uint32), np.ones((1, 2, MEMBERS))
    native.core.BatchInterpreter(2, native.core.widths()[-1]).replay(
        steps, 3, X, state, count, table, table, table
    )


# Where there are no words, they are the C++ library's own.
MISUSES = {
    (TypeError, "x0 must be a NumPy array"): [
        lambda: new_sweeps([1.0]),
        lambda: new_sweeps(np.ones(0)),
        lambda: new_sweeps(np.ones(3, int)),
    ],
    (TypeError, "a bound must be an array"): [
        lambda: new_sweeps(lower=X),
    ],
    (ValueError, "does not have the length of x"): [
        lambda: new_sweeps(lower=np.ones(4), upper=X),
        lambda: new_sweeps().receive(0.0, np.ones(6)),
        lambda: new_sweeps().receive_z(np.ones(6), False),
        lambda: new_sweeps().restore(new_sweeps().vectors() | {"d": np.ones(2)}),
    ],
    (ValueError, "no vectors of that width"): [
        lambda: new_sweeps(width=7),
    ],
    (ValueError, "storage is too large"): [
        lambda: new_sweeps().store(10**9, False, 0, False, False, False),
    ],
    (ValueError, "operator takes the place of the diagonal"): [
        lambda: new_sweeps().store(2, True, 0, False, True, False),
    ],
    (RuntimeError, "have no operator"): [
        lambda: new_sweeps().free_gradient_at_iterate(False, 1.0, 0.0),
    ],
    (ValueError, "could not convert"): [
        lambda: new_sweeps().receive(0.0, "abcde"),
    ],
    (RuntimeError, "not been given a gradient"): [
        lambda: new_sweeps().trial_and_gradient(),
    ],
    (KeyError, "'x'"): [
        lambda: new_sweeps().restore({}),
    ],
    (ValueError, "lacks its partner"): [
        lambda: new_sweeps().restore(new_sweeps().vectors() | {"x": None}),
        lambda: new_sweeps().restore(new_sweeps().vectors() | {"best_x": X}),
    ],
    (ValueError, "rows do not fit the storage"): [
        lambda: new_sweeps().restore(new_sweeps().vectors() | {"s_rows": [X], "y_rows": [X]}),
    ],
    (ValueError, "tape is damaged"): [
        lambda: machine([Op.ADD, 1, 0, 1, 3]),
        lambda: machine([Op.SKIP, 0, 9]),
        lambda: machine([Op.CALL, 0]),
    ],
    (ValueError, "tape does not fit its arrays"): [
        lambda: replay([Op.ADD, 0, 1, 3, 0]),
        lambda: replay([Op.LOAD, 0, 2, 0, 0]),
        lambda: replay([Op.SKIP, 1, 0, 0, 0]),
        lambda: replay([Op.COPY, 0, 1, 0, 0], count=4),
        lambda: replay([Op.COPY, 0, 1, 0, 0], table=np.ones((3, 2), int)),
    ],
    (RuntimeError, None): [
        lambda: native.core.pass_each([(1, 2, 3)], [0.0], X, X, False),
    ],
    (ValueError, "no such register"): [
        lambda: machine([], [("set_step", [("step", [7])], [])]),
    ],
    (ValueError, "no number called stride"): [
        lambda: machine([], [("set_step", [("stride", [1])], [])]),
    ],
    (IndexError, None): [
        lambda: machine([]).call(None, (), 1, ()),
        lambda: machine([])[2],
    ],
    (ValueError, "another count of numbers"): [
        lambda: machine([]).call(None, (), 0, (1.0,)),
        lambda: setattr(machine([]), "carried", [1.0]),
        lambda: machine([Op.CALL, 0], [("own", [], [("", [1])])]).call(None, (list,), 0, ()),
    ],
    (ValueError, "site has no callee"): [
        lambda: machine([Op.CALL, 0], [("set_step", [], [])]).call(None, (None,), 0, ()),
    ],
    (ValueError, "shape does not fit x"): [
        lambda: machine([]).run_directly(new_sweeps(), (), 1, abs, 0.0, abs, None, (), abs, (6,)),
    ],
}


@pytest.mark.parametrize(
    ("error", "words", "misuse"),
    [(*expected, misuse) for expected, misuses in MISUSES.items() for misuse in misuses],
)
def test_misuse_raises(error, words, misuse):
    with pytest.raises(error, match=words):
        misuse()


def test_sweeps_out_of_order():
    sweeps = DirectSweeps(HostAdapter(read_x0(X).layout), X, None, Storage(2, True), np.inf)
    trial = Trial(ONE, ONE, TRUE)
    with pytest.raises(RuntimeError, match="not been given a gradient"):
        sweeps.measure(trial)
    sweeps.storage = Storage(matrices=1)
    with pytest.raises(RuntimeError, match="no matrices"):
        sweeps.run_dense(lambda w, _: w.dots((w.g, w.g)), trial, None)
    sweeps.go_to_best(TRUE)
    assert sweeps.point(at_best=True)[0].tolist() == X.tolist()


def test_a_replay_that_is_cut_short_changes_nothing():
    cut_short = machine([Op.COPY, 1, 1, 2, Op.CALL, 0], [("own", [], [])])
    with pytest.raises(ZeroDivisionError):
        cut_short.call(None, (lambda: 1 / 0,), 0, ())
    assert cut_short.carried == [1, 2]
    cut_short.call(None, (list,), 0, ())
    assert cut_short.carried == [1, 3]


def test_random_code_is_refused_or_stays_within_its_registers():
    random, replayed = np.random.default_rng(0), 0
    for _ in range(20_000):
        code = [
            int(random.integers(len(Op) + 1)),
            *random.integers(4, size=random.integers(6)).tolist(),
        ]
        with contextlib.suppress(ValueError):
            replayed += len(machine(code).call(None, (), 0, ()))
    assert 100 < replayed < 10_000


def test_random_steps_of_a_batch_are_refused_or_stay_within_their_arrays():
    random, replayed = np.random.default_rng(0), 0
    for _ in range(5000):
        with contextlib.suppress(ValueError):
            replay(*[[random.integers(len(Op) + 1), *random.integers(4, size=4)] for _ in "ab"])
            replayed += 1
    assert 100 < replayed < 2500
