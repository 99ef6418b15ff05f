"""What commits 1f1e14f and d37ede6 released. A program written against them must keep working."""

import dataclasses
import inspect
import math
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

import xcg
import xcg_problems
from tests.support.objectives import ROSENBROCK_START, rosenbrock

NEEDED = inspect.Parameter.empty
POSITIONAL = {
    xcg.minimize: {"fun": NEEDED, "x0": NEEDED, "args": ()},
    xcg.check_gradient: {"fun": NEEDED, "x": NEEDED, "args": ()},
    xcg.scipy_method: {"method": "auto"},
    xcg.line_search: {"name": NEEDED},
    xcg.where: {"condition": NEEDED, "if_true": NEEDED, "if_false": NEEDED},
    xcg.maximum: {"a": NEEDED, "b": NEEDED},
    xcg.minimum: {"a": NEEDED, "b": NEEDED},
    xcg_problems.get: {"name": NEEDED, "n": None},
    xcg_problems.suite: {"name": NEEDED},
}
KEYWORDS = {
    xcg.minimize: {
        "jac": None, "method": "auto", "line_search": None, "restart": None, "gtol": None,
        "rtol": 0, "norm": math.inf, "maxiter": None, "maxfev": None, "precondition": None,
        "callback": None, "history": False, "progress": False, "bounds": None, "max_step": None,
        "difference_step": None, "has_aux": False,
    },
    xcg.check_gradient: {"jac": True},
    xcg.method: {"line_search": None, "restart": None},
}  # fmt: skip
METHODS = """auto smmar oki2 nn mscg isl sisl fr prp prp+ hs dy ls cd prp3 hz dk wyl vhs nprp dprp
rmil rmil-dg hrm mmar amri hassan-y hassan-g scg scg-prp scg-fr mfr krmi sprp scd srmil scd-dy
smbfgs bb"""
PARAMETERS = {"auto": {"memory": 4, "learn_scales": False}, "dprp": {"w": 2}} | {
    name: {"mu": 0.3} for name in ("isl", "sisl", "hrm")
}
SEARCHES = {
    "strong-wolfe": {"c1": 1e-3, "c2": 0.4, "opening_c2": 0.2},
    "wolfe": {"c1": 1e-3, "c2": 0.4, "first_c2": None},
    "approximate-wolfe": {"c1": 1e-3, "c2": 0.4, "first_c2": 0.1},
    "exact": {"tolerance": 1e-6},
    "armijo": {"c1": 1e-3, "quadratic": 1e-4},
    "nonmonotone": {"c1": 1e-3, "window": 3},
    "conmin": {"c1": 1e-3, "c2": 0.4},
}
STATUSES = """CONVERGED MAXITER MAXFEV STALLED BAD_GRADIENT UNBOUNDED NOT_FINITE BLOCKED
BAD_PRECONDITIONER CALLBACK INTERRUPTED"""
FLAGS = {
    "solve": "--backend --dtype --gtol --jac --json --maxiter --method --n --norm --out "
        "--overwrite --plot --progress --x0 --line-search --lower --upper",
    "list": "",
    "doctor": "",
    "bench": "--backends --budget --dtype --gtol --jac --jobs --machine --maxiter --memory "
        "--methods --n --norm --out --overwrite --perturb --problems --repeats --suite "
        "--timeout --x0 --line-search --lower --upper --max-n",
    "profile": "--by --each --methods --out --labels --problems --min-n --max-n --ties "
        "--tau-max --scale --black-and-white --curves --latex",
    "reproduce": "--format --jobs --machine --max-n --out --overwrite --timeout",
    "compare": "--backends --dtype --gtol --jac --machine --maxiter --merge --methods --n "
        "--norm --out --overwrite --problems --repeats --report --timeout --x0 "
        "--line-search --lower --upper",
}  # fmt: skip


def defaults_of(function):
    return {name: p.default for name, p in inspect.signature(function).parameters.items()}


@pytest.mark.parametrize("function", POSITIONAL)
def test_positional_arguments(function):
    expected = list(POSITIONAL[function].items())
    assert list(defaults_of(function).items())[: len(expected)] == expected


@pytest.mark.parametrize("function", KEYWORDS)
def test_keyword_arguments(function):
    assert KEYWORDS[function].items() <= defaults_of(function).items()


def test_methods_and_searches_take_their_settings():
    methods = [xcg.method(name, **PARAMETERS.get(name, {})) for name in METHODS.split()]
    methods += [
        xcg.method(line_search=xcg.line_search(name, **constants), restart="powell")
        for name, constants in SEARCHES.items()
    ]
    for method in methods:
        result = xcg.minimize(rosenbrock, ROSENBROCK_START, jac=True, method=method, maxiter=3)
        assert result.nit == 3


def test_status_codes():
    assert [xcg.Status[name].value for name in STATUSES.split()] == list(range(11))


def test_what_results_callbacks_and_rules_hold():
    infos = []
    result = xcg.minimize(
        rosenbrock, ROSENBROCK_START, jac=True, history=True, callback=infos.append
    )
    kinds = {"x": np.ndarray, "fun": float, "jac": np.ndarray, "nit": int}
    for name, kind in (kinds | {"step": float, "restarted": bool}).items():
        assert type(getattr(infos[0], name)) is kind
    kinds |= {"success": bool, "status": xcg.Status, "message": str}
    for name, kind in (kinds | dict.fromkeys(("nfev", "njev", "nrestart"), int)).items():
        assert type(getattr(result, name)) is kind
    assert (type(result), type(infos[0])) == (xcg.Result, xcg.Info)
    assert list(result.history) == ["fun", "gradient_norm", "step", "nfev", "restarted"]
    products = " ".join(field.name for field in dataclasses.fields(xcg.Products))
    assert products == "gg pp gp gd pd dd gy dy yy step drop theta_prev"


def test_what_checks_and_problems_hold():
    check = xcg.check_gradient(rosenbrock, ROSENBROCK_START)
    assert check.ok
    assert check.worst[0]._fields == ("position", "given", "estimated", "excess")
    problem = xcg_problems.get("ext_rosenbrock", 2)
    assert (problem.name, problem.n, problem.minimum) == ("ext_rosenbrock", 2, 0)
    assert {type(text) for text in (problem.description, problem.source, problem.uncertain)} == {
        str
    }
    x = problem.start(xp=np, dtype=np.float32)
    assert problem.value(x) == problem.value_and_grad(x)[0]
    run = xcg_problems.suite("nn")[0]
    assert xcg_problems.get(run.problem, run.n).n == run.n
    assert run.start is None


@pytest.mark.parametrize("command", FLAGS)
def test_the_flags_of_a_command(command):
    call = [sys.executable, "-m", "xcg_benchmarks", command, "--help"]
    words = subprocess.check_output(call, text=True).replace("[", " ").replace("]", " ").split()
    assert set(FLAGS[command].split()) <= {"", *words}


def test_the_extras():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    released = {"fast", "jax", "cuda12", "cuda13", "bench", "peers", "dev", "cuda-stand-in"}
    assert released <= set(project["optional-dependencies"])
