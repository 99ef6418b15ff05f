"""The decision between the sweeps, with no array at all."""

import copy

import jax
import numpy as np

import xcg
import xcg_backends.jax.select  # noqa: F401  (makes records pytrees)
from xcg.iteration import restart
from xcg.iteration.decide import decide
from xcg.iteration.plan import Plan
from xcg.iteration.points import Point
from xcg.iteration.state import first_state
from xcg.settings import Limits, Settings
from xcg_backends.scalars.precision import precision_of
from xcg_backends.sweeps import Survey
from xcg_backends.sweeps.measured import measured

METHOD = xcg.method("fr")
SETTINGS = Settings(
    METHOD.schedule(1, False), METHOD.line_search, "never", None, np.inf, 0, False, False
)
LIMITS = Limits(np.float64(1e-6), np.float64(0), np.int64(99), np.int64(99), None)
PLAN = Plan(METHOD.directions, SETTINGS, LIMITS, precision_of(64), 1, False, np)


def on_a_parabola(state, x, d):
    """The decision after the trial from x along d, for f = (x - 1)^2 / 2."""
    p, g = np.float64(x - 1), x - 1 + state.trial.step * d
    products = [g * g, g * (g - p), (g - p) ** 2, g * d, p * d, np.float64(d * d)]
    point = Point(g * g / 2, abs(g), abs(g), abs(g), None)
    with np.errstate(all="ignore"):
        return decide(PLAN, state, point, measured(point.f, products, [abs(g)]), 1)


def test_a_whole_search_and_nothing_given_is_changed():
    start = on_a_parabola(first_state(PLAN), 0, 0)
    assert start.update.accepted
    assert not start.state.is_searching
    state = restart.restart(PLAN, start.state, Survey(*np.array([1.0, 1, 0, 0])))
    assert state.trial.step == 0.1

    before = copy.deepcopy(state)
    short = on_a_parabola(state, 0, 1)
    np.testing.assert_array_equal(jax.tree.leaves(state), jax.tree.leaves(before))
    assert not short.update.accepted
    assert short.best.is_trial
    np.testing.assert_allclose(short.update.next_step, 1)

    exact = on_a_parabola(short.state, 0, 1)
    assert exact.update.accepted
    assert not exact.best.is_held
    assert not exact.state.is_searching
    assert (exact.state.counts.nit, exact.state.counts.nfev) == (1, 3)
