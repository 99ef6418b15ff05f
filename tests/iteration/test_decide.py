"""The decisions between the sweeps, with no vector at all: run by Python, and replayed."""

import copy
import math

import numpy as np
import pytest

import xcg
from tests.support.native import needs_core
from xcg.algorithm.iteration.state import PASS, RESTART, STOP
from xcg.algorithm.line_searches.catalogue import LINE_SEARCHES
from xcg.algorithm.objective.differences import Differences
from xcg.call.settings import RunKind, checked_settings
from xcg.running.host.engine import PythonEngine, Routine
from xcg.running.host.tape_engine import TapeEngine, recording_of
from xcg_backends.choose import read_x0
from xcg_backends.scalars import ZERO
from xcg_backends.scalars.records import flattened, map_leaves, named_leaves
from xcg_backends.sweeps import Entries, GradientSummary, LargestEntries
from xcg_backends.sweeps.matrices import DenseStep
from xcg_backends.sweeps.measures import blank_sums


class Canned:
    """Sweeps that give prepared answers, and note what they are asked."""

    def __init__(self):
        self.answers, self.asked = {}, []

    def __getattr__(self, name):
        def sweep(*arguments, **named):
            given = (*arguments, *named.values())
            self.asked.append((name, tuple(a for a in given if not callable(a))))
            return self.answers.get(name)

        return sweep


def engine(kind, method, n=1, dtype=float, bounded=False, differenced=False, **options):
    layout = read_x0(np.zeros(n, dtype)).layout
    settings = checked_settings(layout, options | {"method": method})
    schedule, sweeps = method.schedule(n, "precondition" in options), Canned()
    differences = Differences(True) if differenced else None
    config = settings.config(schedule.first, layout, bounded, RunKind(differences))
    parameters = settings.parameters(schedule, n, differences)
    return kind(config, parameters, sweeps, method.rule()), sweeps, config


def test_a_whole_search_and_nothing_given_is_changed():
    loop, sweeps, _ = engine(PythonEngine, xcg.method("fr"), gtol=1e-6)

    def on_a_parabola(d):
        """The update after the trial from 0 along d, for f = (x - 1)^2 / 2."""
        p, g = np.float64(-1), loop.state.trial.step * d - 1
        sums = {"gg": g * g, "gy": g * (g - p), "yy": (g - p) ** 2, "gd": g * d, "pd": p * d}
        sums["sum_abs_gx"] = abs(g * (g + 1))
        sweeps.answers["measure"] = sums | {
            "f": g * g / 2,
            "dd": p * p * d * d,
            "largest_g": abs(g),
        }
        loop.call(Routine.one_pass, ())
        return sweeps.asked[-1][1][0]

    loop.call(Routine.extend_budget, (99, 99, -math.inf, 0, 0))
    assert on_a_parabola(0).accepted
    assert loop.stage == RESTART
    sweeps.answers["restart"] = GradientSummary(*np.array([1.0, 1, 0, 0]))
    loop.call(Routine.restart, ())
    assert (loop.stage, loop.state.trial.step) == (PASS, 0.1)

    state, before = loop.state, copy.deepcopy(loop.state)
    short = on_a_parabola(1)
    np.testing.assert_equal(named_leaves(state), named_leaves(before))
    assert (short.accepted, short.best.is_trial) == (False, True)
    np.testing.assert_allclose(short.next_step, 1)

    exact = on_a_parabola(1)
    assert (exact.accepted, exact.best.is_stored) == (True, False)
    loop.call(Routine.restart, ())
    assert (loop.stage, loop.state.counts.nit, loop.state.counts.nfev) == (STOP, 1, 3)


def randomised(tree, random, wildness):
    def number(_=None):
        if random.random() < wildness:
            return np.float64(random.choice([np.nan, np.inf, -np.inf, 0]))
        return np.float64(random.choice([-1, 1, 1, 1]) * random.lognormal(0, 2))

    def leaf(old):
        if isinstance(old, np.ndarray):
            return np.vectorize(number, otypes=[float])(old)
        if isinstance(old, np.bool_):
            return np.bool_(random.random() < 0.4)
        return (
            np.int64(random.choice([0, 1, 2, 5, 45, 300]))
            if isinstance(old, np.int64)
            else number()
        )

    return map_leaves(leaf, tree)


def numbers_in(tree):
    return np.array(flattened(named_leaves(tree).values()), float)


SHAPES = [
    *({"method": xcg.method("prp3", line_search=search)} for search in LINE_SEARCHES),
    {"method": xcg.method("nn"), "bounded": True, "norm": 2, "dtype": np.float32},
    {"method": xcg.method(), "differenced": True, "max_step": 0.5, "rtol": 1e-3},
    {"method": xcg.method(), "n": 300, "bounded": True, "norm": 3},
    {"method": xcg.method(memory=1), "norm": 2},
    {"method": xcg.method(memory=3), "precondition": abs},
]


@needs_core
@pytest.mark.parametrize("options", SHAPES)
def test_the_tape_does_what_python_does_from_random_states(options):
    (python, told, config), (tape, heard, _) = (
        engine(k, **options) for k in (PythonEngine, TapeEngine)
    )
    sums, first, seen = (
        blank_sums(config.bounded, *config.directions.storage[:2], config.preconditioned),
        python.state,
        set(),
    )
    blanks = {"measure": sums, "run_dense": DenseStep(*[ZERO] * 4)}
    blanks |= {
        "restart": GradientSummary(*[ZERO] * 4),
        "largest_entries": LargestEntries(ZERO, ZERO),
    }
    blanks |= {"norm": ZERO, "trial_norm": ZERO, "entries": Entries(*np.zeros((6, config.axes)))}
    for seed in range(300):
        random = np.random.default_rng(seed)
        wildness = random.choice([0, 0.02, 0.3])
        state = randomised(first, random, wildness)
        if state.check is not None:
            state.check.phase = np.int64(random.integers(6) * (seed % 4 == 0))
        python.state = tape.state = state
        told.answers = heard.answers = answers = randomised(blanks, random, wildness)
        if seed % 2:  # a trial that a search might well accept
            flat = {
                "f": python.state.iterate.f - 1,
                "gd": ZERO,
                "pd": -abs(answers["measure"]["pd"]),
            }
            answers["measure"] |= (
                flat | {"slope": ZERO, "first_slope": flat["pd"]} if config.bounded else flat
            )
        routine = Routine(random.choice([0, 0, 0, 0, 0, 1, 1, *Routine]))
        given = numbers_in(randomised(routine.argument(config), random, 0)).round()
        outcomes = []
        for each, sweeps in ((python, told), (tape, heard)):
            sweeps.asked.clear()
            answer = each.call(routine, given)
            answer = each.report if routine is Routine.one_pass else answer
            outcomes.append(numbers_in((tuple(answer), each.state, *(a for _, a in sweeps.asked))))
        assert [name for name, _ in heard.asked] == [name for name, _ in told.asked]
        np.testing.assert_allclose(outcomes[1], outcomes[0], rtol=1e-7, err_msg=f"seed {seed}")
        seen |= {
            (bool(a[0].accepted), bool(a[0].needs_direction))
            for k, a in told.asked
            if k == "update"
        }
    assert seen == {(False, False), (True, False), (True, True)}


@needs_core
def test_a_loop_of_solves_records_once():
    recording_of.cache_clear()
    for k in range(1, 6):
        search = xcg.line_search("strong-wolfe", c1=1e-3 / k, c2=0.5 / k)
        xcg.minimize(
            lambda x: (x @ x, 2 * x), np.ones(k), jac=True, gtol=10.0**-k, maxiter=k, max_step=k,
            method=lambda p, k=k: p.gy / p.pp / k, line_search=search,
        )  # fmt: skip
    assert recording_of.cache_info().misses == 1
