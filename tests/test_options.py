"""The signatures agree with the table of options, and no way to run ignores a budget."""

import inspect

import jax
import numpy as np
import pytest

import xcg
from tests.support.objectives import rosenbrock
from tests.support.solvers import objective
from xcg.adapters import scipy
from xcg.call.options import DEFAULTS, OPTIONS, RUN_OPTIONS, SOLVE_OPTIONS

IN_BATCH = [name for name, option in OPTIONS.items() if not option.instead_in_batch]


@pytest.mark.parametrize(
    ("function", "names"),
    [
        (xcg.minimize, OPTIONS),
        (xcg.Solver, SOLVE_OPTIONS),
        (xcg.Solver.run, RUN_OPTIONS),
        (xcg.minimize_batch, IN_BATCH),
    ],
)
def test_a_signature_has_the_options_of_the_table(function, names):
    parameters = inspect.signature(function).parameters.values()
    found = {p.name: p.default for p in parameters if p.kind == p.KEYWORD_ONLY and p.name != "data"}
    assert found == {name: DEFAULTS[name] for name in names}


def test_the_scipy_adapter_takes_every_option_that_scipy_lacks():
    assert set(OPTIONS) - set(scipy.OPTIONS) == set(scipy.SCIPY_HAS_ITS_OWN)


def in_batch(n):
    def rows(x):
        return tuple(map(np.array, zip(*map(objective, x), strict=True)))

    return lambda **budget: xcg.minimize_batch(rows, -np.ones((1, n)), jac=True, **budget)


WAYS_TO_RUN = {
    "host": lambda **budget: xcg.minimize(rosenbrock, -np.ones(2), jac=True, **budget),
    "solver": lambda **budget: xcg.Solver(-np.ones(2)).run(rosenbrock, jac=True, **budget),
    "small batch": in_batch(2),
    "large batch": in_batch(30),
    "jit": lambda **budget: jax.jit(
        lambda x: xcg.minimize(rosenbrock, x, jac=True, **budget),
    )(-np.ones(2)),
}


@pytest.mark.parametrize("way", WAYS_TO_RUN)
def test_every_way_to_run_keeps_every_budget(way):
    budgets = {"MAXITER": {"maxiter": 2}, "MAXFEV": {"maxfev": 3}, "TARGET": {"f_target": 3}}
    for status, budget in budgets.items():
        assert np.ravel(WAYS_TO_RUN[way](**budget).status) == [xcg.Status[status]]


@pytest.mark.parametrize("name", [name for name in SOLVE_OPTIONS if name != "bounds"])
def test_the_cache_of_settings_drops_no_option(name):
    xcg.minimize(rosenbrock, -np.ones(2), jac=True)
    with pytest.raises((TypeError, ValueError), match=name.replace("_", ".")):
        xcg.minimize(rosenbrock, -np.ones(2), jac=True, **{name: "unheard of"})
