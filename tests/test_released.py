"""What the releases up to 3e70aee offer. A program written against them must keep working."""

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
import xcg_benchmarks
import xcg_problems
from tests.support.objectives import ROSENBROCK_START, rosenbrock

NEEDED = inspect.Parameter.empty
POSITIONAL = {
    xcg.minimize: {"fun": NEEDED, "x0": NEEDED, "args": ()},
    xcg.minimize_batch: {"fun": NEEDED, "x0": NEEDED, "args": ()},
    xcg.Solver: {"x0": NEEDED},
    xcg.Solver.run: {"self": NEEDED, "fun": NEEDED, "args": ()},
    xcg.Solver.ask: {"self": NEEDED},
    xcg.Solver.tell: {"self": NEEDED, "f": NEEDED, "gradient": NEEDED},
    xcg.Solver.warm_start: {"self": NEEDED, "x0": None},
    xcg.Solver.hess_inv: {"self": NEEDED, "v": NEEDED},
    xcg.Solver.save: {"self": NEEDED, "path": NEEDED},
    xcg.Solver.load: {"path": NEEDED},
    xcg.torch_optimizer: {"params": NEEDED},
    xcg_benchmarks.profile: {"table": NEEDED},
    xcg_problems.names: {},
    xcg.check_gradient: {"fun": NEEDED, "x": NEEDED, "args": ()},
    xcg.scipy_method: {"method": "auto"},
    xcg.line_search: {"name": NEEDED},
    xcg.where: {"condition": NEEDED, "if_true": NEEDED, "if_false": NEEDED},
    xcg.maximum: {"a": NEEDED, "b": NEEDED},
    xcg.minimum: {"a": NEEDED, "b": NEEDED},
    xcg_problems.get: {"name": NEEDED, "n": None},
    xcg_problems.suite: {"name": NEEDED},
}
OF_SOLVE = {
    "bounds": None, "method": "auto", "line_search": None, "restart": None, "gtol": None,
    "rtol": 0, "norm": math.inf, "max_step": None,
}  # fmt: skip
OF_RUN = dict.fromkeys(("jac", "maxiter", "maxfev", "max_time", "f_target")) | {"progress": False}
OF_ONE_RUN = {"callback": None, "history": False, "difference_step": None, "has_aux": False}
KEYWORDS = {
    xcg.minimize: OF_SOLVE | OF_RUN | OF_ONE_RUN | {"precondition": None},
    xcg.minimize_batch: OF_SOLVE | OF_RUN | {"data": ()},
    xcg.Solver: OF_SOLVE | {"precondition": None},
    xcg.Solver.run: OF_RUN | OF_ONE_RUN,
    xcg.Solver.load: dict.fromkeys(("method", "line_search", "precondition", "like")),
    xcg_benchmarks.profile: {"ax": None, "black_and_white": False, "xlabel": None, "ylabel": None},
    xcg.check_gradient: {"jac": True},
    xcg.method: {"line_search": None, "restart": None},
}  # fmt: skip
METHODS = """auto smmar oki2 nn mscg isl sisl fr prp prp+ hs dy ls cd prp3 hz dk wyl vhs nprp dprp
rmil rmil-dg hrm mmar amri hassan-y hassan-g scg scg-prp scg-fr mfr krmi sprp scd srmil scd-dy
smbfgs bb dl sd"""
PARAMETERS = {
    "auto": {"memory": 4, "learn_scales": False, "bold": True},
    "dprp": {"w": 2},
    "dl": {"t": 0.5},
} | {name: {"mu": 0.3} for name in ("isl", "sisl", "hrm")}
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
BAD_PRECONDITIONER CALLBACK INTERRUPTED MAX_TIME TARGET RUNNING"""
FLAGS = {
    "solve": "--backend --dtype --gtol --jac --json --maxiter --method --n --norm --out "
        "--overwrite --plot --progress --x0 --line-search --lower --upper --restart "
        "--max-time --f-target --checkpoint --checkpoint-every --resume",
    "list": "",
    "doctor": "",
    "bench": "--backends --budget --dtype --gtol --jac --jobs --machine --maxiter --memory "
        "--methods --n --norm --out --overwrite --perturb --problems --repeats --suite "
        "--timeout --x0 --line-search --lower --upper --max-n --restart",
    "profile": "--by --each --methods --out --labels --problems --min-n --max-n --ties "
        "--tau-max --scale --black-and-white --curves --latex --xlabel --ylabel --table "
        "--columns --lines --headings --measures --failures --decimal-mark --sheet",
    "reproduce": "--format --jobs --machine --max-n --out --overwrite --timeout",
    "compare": "--backends --dtype --gtol --jac --machine --maxiter --merge --methods --n "
        "--norm --out --overwrite --problems --repeats --report --timeout --x0 "
        "--line-search --lower --upper --members --restart",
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
    assert [xcg.Status[name].value for name in STATUSES.split()] == [*range(13), -1]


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
    released = {
        "fast",
        "jax",
        "cuda12",
        "cuda13",
        "bench",
        "peers",
        "dev",
        "cuda-stand-in",
        "torch",
    }
    assert released <= set(project["optional-dependencies"])


def test_the_names_in_modules_and_classes():
    offered = [
        (xcg.line_searches, "LineSearch Line Sample Search StrongWolfe Wolfe ApproximateWolfe"),
        (xcg.Solver, "done result"),
        (xcg.Result, "aux success message history"),
        (xcg_problems, "Problem Run"),
        (xcg_problems.get("ext_rosenbrock"), "bounds"),
        (xcg_benchmarks.profile({"a": [1, 2], "b": [2, 1]}), "reading plot to_csv to_latex"),
    ]
    assert all(hasattr(owner, name) for owner, names in offered for name in names.split())
    line, sample, search = (
        " ".join(field.name for field in dataclasses.fields(getattr(xcg.line_searches, name)))
        for name in ("Line", "Sample", "Search")
    )
    assert line == "value scale slope length trusted longest noise eps opening"
    assert (sample, search) == ("step rise slope", "step trials accepted failed notes")


def test_an_import_from_an_earlier_manual():
    from xcg.line_searches.wolfe import StrongWolfe

    assert StrongWolfe is xcg.line_searches.StrongWolfe


def test_the_options_of_the_scipy_adapter():
    from xcg.adapters.scipy import OPTIONS

    released = """tol gtol norm maxiter c1 c2 eps finite_diff_rel_step disp return_all bounds maxcor
    maxfun ftol workers maxls iprint line_search restart rtol maxfev max_time f_target max_step
    precondition history progress"""
    assert set(released.split()) <= set(OPTIONS)


def test_the_options_of_the_pytorch_optimizer():
    torch = pytest.importorskip("torch")
    weights = [torch.zeros(1, requires_grad=True)]
    group = xcg.torch_optimizer(weights).param_groups[0]
    released = {
        "lr": 1, "max_iter": 20, "max_eval": None, "tolerance_grad": 1e-7, "tolerance_change": 1e-9,
        "history_size": None, "line_search_fn": None, "maximize": False,
    }  # fmt: skip
    assert {name: group[name] for name in released} == released
    given = OF_SOLVE | {"precondition": None, "maxiter": 3, "maxfev": 4}
    group = xcg.torch_optimizer(weights, **given).param_groups[0]
    assert (group["max_iter"], group["max_eval"], group["tolerance_grad"]) == (3, 4, None)
