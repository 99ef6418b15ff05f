"""What users stored with a release still opens, whole. `make.py` wrote the files."""

import copy
import pickle
import pickletools
from pathlib import Path

import numpy as np
import pytest

import xcg
from tests.stored import make
from tests.stored.make import objective, start
from tests.support.solvers import assert_same, rewritten
from xcg.algorithm.directions import auto

OTHER_TUNINGS = [
    {},
    {"MAX_PAIRS": 12},
    {"MAX_PAIRS": 4, "MATRIX_FROM_START_UP_TO": 5},
    {"MATRIX_FROM_START_UP_TO": 500},
    {"MATRIX_UP_TO": 5},
]


@pytest.fixture(params=["41341a3", "3e70aee"])
def folder(request):
    return Path(__file__).parent / request.param


@pytest.fixture(params=["1f1e14f", "d37ede6", "41341a3", "3e70aee"])
def things(request):
    return pickle.loads((Path(__file__).parent / request.param / "public.pickle").read_bytes())


@pytest.fixture(params=OTHER_TUNINGS, ids=str)
def retuned(request, monkeypatch):
    def retune():
        for name, value in request.param.items():
            monkeypatch.setattr(auto, name, value)
        auto._schedule.cache_clear()

    yield retune
    auto._schedule.cache_clear()


@pytest.mark.parametrize("native", ["1", "0"])
@pytest.mark.parametrize("name", make.SOLVES)
def test_a_saved_solver_goes_on_with_its_memory(folder, name, native, monkeypatch):
    monkeypatch.setenv("XCG_NATIVE", native)
    solver, own = xcg.Solver.load(folder / f"{name}.npz"), make.solver_of(name)
    assert solver.result.nit == own.result.nit
    found, expected = (each.run(objective, jac=True, maxiter=2) for each in (solver, own))
    assert found.fun == pytest.approx(expected.fun, rel=0.01)
    assert solver.run(objective, jac=True).success


@pytest.mark.parametrize("name", ["matrices", "pairs"])
def test_a_file_does_not_depend_on_the_tuning(folder, name, retuned, tmp_path):
    make.solver_of(name).save(tmp_path / "new.npz")
    paths = folder / f"{name}.npz", tmp_path / "new.npz"
    expected = [xcg.Solver.load(path).run(objective, jac=True, maxiter=5) for path in paths]
    retuned()
    for path, result in zip(paths, expected, strict=True):
        assert_same(xcg.Solver.load(path).run(objective, jac=True, maxiter=5), result)


def test_a_field_that_a_file_lacks_takes_its_default(tmp_path):
    make.solver_of("pairs").save(path := tmp_path / "solver.npz")
    rewritten(path, lambda _, words: words["state"].pop("progress.contradictions"))
    assert xcg.Solver.load(path).run(objective, jac=True).success


@pytest.mark.parametrize("n", [30, 100, 300])
def test_a_copy_after_a_warm_start_gives_the_same_bits(n):
    solver = xcg.Solver(start(n))
    solver.run(objective, jac=True, maxiter=20)
    solver.warm_start()
    twin = copy.deepcopy(solver)
    assert_same(twin.run(objective, jac=True), solver.run(objective, jac=True))


def test_pickled_results(things):
    result, message = things["result"]
    assert (result.message, result.success, result.history["fun"][-1]) == (
        message,
        True,
        result.fun,
    )
    assert things["info"].fun == result.history["fun"][4]
    assert (result.aux, things["info"].aux) == (None, None)
    assert pickle.loads(pickle.dumps(result)).message == message
    assert things["status"] is xcg.Status.STALLED
    assert things["check"].ok
    assert str(things["check"])
    assert things["products"].theta_prev == 11
    assert things["run"].n > 0
    assert "batch" not in things or things["batch"].message == "3 CONVERGED"


def test_pickled_methods_searches_and_solvers_solve(things):
    from scipy.optimize import minimize

    options = [{"method": m} for m in things["methods"]]
    options += [{"line_search": search} for search in things["searches"]]
    assert all(xcg.minimize(objective, start(2), jac=True, **o).success for o in options)
    if "scipy_method" in things:
        assert minimize(objective, start(2), jac=True, method=things["scipy_method"]).success
    assert "solver" not in things or things["solver"].run(objective, jac=True).success


def test_pickled_inverse_hessians(folder):
    things = pickle.loads((folder / "public.pickle").read_bytes())
    for result, dense in things["scipy_results"]:
        for each in (result, pickle.loads(pickle.dumps(result))):
            np.testing.assert_allclose(each.hess_inv.todense(), dense, atol=1e-9)


@pytest.mark.parametrize("options", [{}, {"maxcor": 4}])
def test_an_inverse_hessian_is_pickled_as_plain_arrays(options):
    pickled = pickle.dumps(make.scipy_result(**options)[0])
    words = {word for _, word, _ in pickletools.genops(pickled) if isinstance(word, str)}
    assert {word for word in words if word.startswith("xcg")} == {"xcg.adapters.inverse_hessian"}


@pytest.mark.parametrize(("name", "options"), [("matrices", {}), ("pairs", {"history_size": 5})])
def test_pytorch_states_and_optimizers(folder, name, options):
    torch = pytest.importorskip("torch")
    weights, state = torch.load(folder / "states.pt", weights_only=True)[name]
    optimizer = xcg.torch_optimizer([weights], max_iter=6, **options)
    optimizer.load_state_dict(state)
    whole = torch.load(folder / "optimizers.pt", weights_only=False)[name]
    for w, each in ((weights, optimizer), whole):
        before = each.step(make.closure_of(w))
        assert (each.state[w]["n_iter"], each.result.nrestart) == (12, 0)
        assert each.result.fun < before
