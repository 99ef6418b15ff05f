"""Every public name of every release opens, and its solvers go on from every state.

`states.py` wrote the files.
"""

import dataclasses
import functools
import importlib
import io
import lzma
import pickle
import pickletools
import warnings
from pathlib import Path

import numpy as np
import pytest

import xcg
from tests.stored import states
from tests.stored.states import SOLVES, start, valley
from tests.support.solvers import rewritten
from xcg.algorithm.directions.self_scaled_broyden import SelfScaledBroyden

RELEASES = "1f1e14f", "d37ede6", "41341a3", "3e70aee", "f55ba67"
WITH_SOLVERS = RELEASES[2:]
NEVER_SOLVED = "backwards", "downhill"


class Unpickler(pickle.Unpickler):
    def find_class(self, module, name):
        return super().find_class(states.__name__ if module == "__main__" else module, name)


@functools.lru_cache(maxsize=1)
def archive_of(release):
    return pickle.loads(
        lzma.decompress((Path(__file__).parent / release / "states.xz").read_bytes())
    )


def stored(release, folder):
    """The name, the bytes and the facts of each entry in the folder."""
    entries = archive_of(release).items()
    prefix = f"{folder}/"
    found = [
        (name.removeprefix(prefix), *each) for name, each in entries if name.startswith(prefix)
    ]
    assert found
    return found


def opened(release, folder):
    return [(name, loads(data), facts) for name, data, facts in stored(release, folder)]


def loads(data):
    return Unpickler(io.BytesIO(data)).load()


def test_every_release_is_here():
    assert {path.parent.name for path in Path(__file__).parent.glob("*/states.xz")} == {*RELEASES}


@pytest.mark.parametrize("release", RELEASES)
class TestEveryRelease:
    def test_a_public_name_is_todays(self, release):
        for name, found, _ in opened(release, "name"):
            module, path = name.split(":")
            assert found is functools.reduce(
                getattr, path.split("."), importlib.import_module(module)
            )

    def test_methods_and_searches_solve(self, release):
        for name, method, _ in opened(release, "method"):
            assert method.directions == xcg.method(name).directions, name
            assert xcg.minimize(valley, start(3), jac=True, method=method, maxiter=3).fun < 7, name
        for name, search, _ in opened(release, "search"):
            assert type(search) is type(xcg.line_search(name))
            assert xcg.minimize(valley, start(3), jac=True, line_search=search, gtol=1e-5).success

    def test_results_say_what_they_said(self, release):
        for name, result, facts in opened(release, "result"):
            for each in (result, pickle.loads(pickle.dumps(result))):
                np.testing.assert_equal(states.summary(each), facts, name)
                assert each.message in repr(each), name
                assert "{" not in each.message, name

    def test_scipys_results(self, release):
        for name, result, facts in opened(release, "scipy"):
            assert states.plain(result.x) == facts["x"], name
            if facts["hess_inv"] is not None:
                dense = states.plain(result.hess_inv.todense())
                np.testing.assert_allclose(dense, facts["hess_inv"], 1e-8, err_msg=name)


def test_error_bars():
    for name, found, facts in opened("f55ba67", "uncertainty"):
        np.testing.assert_equal(states.plain(found.standard_errors), facts["errors"])
        assert found.is_minimum == (name == "minimum")
        assert repr(found)


def solvers(release, name, folder):
    """Each state, from its pickle and from its file."""
    options = SOLVES[name][3]
    is_needed = {"precondition"} | ({"method", "line_search"} if name == "own" else set())
    code = {option: options[option] for option in is_needed & options.keys()}
    for label, data, facts in stored(release, f"solver/{name}"):
        yield f"the pickle of {label}", loads(data), facts
        (path := folder / "solver.npz").write_bytes(facts["file"])
        yield f"the file of {label}", xcg.Solver.load(path, **code), facts


def assert_reads_as_it_did(solver, facts, label):
    found = states.reading(solver)
    assert found["done"] == facts["done"], label
    np.testing.assert_equal(found.get("result"), facts.get("result"), label)
    if "hess_inv" in facts:
        rounding = 1e-3 * np.max(np.abs(facts["hess_inv"]))
        np.testing.assert_allclose(found["hess_inv"], facts["hess_inv"], 0, rounding, err_msg=label)


def assert_ends_as_well(solver, name, facts, label):
    """As well as the release did, when nothing broke its solve."""
    (fun, jac), (_, x0, *_), ending = states.objective_of(name), SOLVES[name], facts["ending"]
    with np.errstate(all="ignore"):
        result = solver.result if solver.done else solver.run(fun, jac=jac, maxfev=3000)
        first, (least,) = SOLVES[name][0](x0)[0], ending["fun"]
    if name in NEVER_SOLVED:
        assert solver.done, label
        assert not result.success, label
    elif ending["status"] == [xcg.Status.CONVERGED]:
        assert result.success, f"{label}: {result.message}"
        assert result.fun - least <= 1e-6 * (first - least), label
    else:  # where it stalls at a kink is a matter of chance
        before = facts["result"]["fun"][0] if "result" in facts else first
        assert result.fun <= before + 1e-5 * abs(first), label  # within the noise of float32


def is_quick(release, name):
    probed = "steep-bounds", "steep-preconditioned", "ridge", "ridge-2-point"
    return name == "plain" or (release == RELEASES[-1] and name in probed)


@pytest.mark.parametrize(
    ("release", "name"),
    [
        pytest.param(release, name, marks=() if is_quick(release, name) else pytest.mark.slow)
        for release in WITH_SOLVERS
        for name in SOLVES
        if name != "ssbroyden" or release not in ("41341a3", "3e70aee")
    ],
)
def test_a_solver_goes_on_from_every_state(release, name, tmp_path):
    for label, solver, facts in solvers(release, name, tmp_path):
        assert_reads_as_it_did(solver, facts, label)
        assert_ends_as_well(solver, name, facts, label)


@pytest.mark.slow
@pytest.mark.parametrize("release", WITH_SOLVERS)
@pytest.mark.parametrize("name", ["steep-bounds", "steep-pairs", "ridge"])
def test_they_go_on_without_the_core(release, name, tmp_path, monkeypatch):
    monkeypatch.setenv("XCG_NATIVE", "0")
    test_a_solver_goes_on_from_every_state(release, name, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("name", states.OPTIMIZERS)
@pytest.mark.parametrize("release", WITH_SOLVERS)
def test_a_torch_optimizer_goes_on_from_every_state(release, name):
    torch = pytest.importorskip("torch")
    size, dtype, options = states.OPTIMIZERS[name]

    def trained(weights, optimizer):
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            for _ in range(15):
                optimizer.step(states.closure_of(weights))
        return weights.detach().numpy()

    weights = torch.tensor(start(size, dtype), requires_grad=True)
    answer = trained(weights, xcg.torch_optimizer([weights], **options))
    for label, data, facts in stored(release, f"optimizer/{name}"):
        whole = torch.load(io.BytesIO(data), weights_only=False)
        weights, state = torch.load(io.BytesIO(facts["state"]), weights_only=True)
        optimizer = xcg.torch_optimizer([weights], **options)
        optimizer.load_state_dict(state)
        for each in (whole, (weights, optimizer)):
            np.testing.assert_allclose(trained(*each), answer, atol=5e-3, err_msg=label)


@pytest.mark.parametrize("name", ["plain", "steep-pairs", "steep-bounds"])
def test_a_pickled_solver_names_no_class_of_its_state(name):
    """Any class that it names can never again change its fields."""
    allowed = {"xcg.running.solver", "xcg.algorithm.methods", "xcg.algorithm.directions.auto"}
    for label, (data, _) in states.solvers_in(name):
        words = {word for _, word, _ in pickletools.genops(data) if isinstance(word, str)}
        modules = {word for word in words if word.startswith("xcg") and "line_searches" not in word}
        assert modules == allowed, label


def test_another_dense_formula_does_not_load_as_ssbroyden(tmp_path):
    @dataclasses.dataclass(frozen=True)
    class Other(SelfScaledBroyden):
        pass

    method = dataclasses.replace(xcg.method("ssbroyden"), directions=Other())
    solver = xcg.Solver(start(3), method=method)
    solver.run(valley, jac=True, maxiter=3)
    solver.save(path := tmp_path / "solver.npz")
    with pytest.raises(ValueError, match="of your own; pass that again"):
        xcg.Solver.load(path)
    with pytest.raises(ValueError, match=r"has name \(your own\), not ssbroyden"):
        xcg.Solver.load(path, method="ssbroyden")
    assert xcg.Solver.load(path, method=method).run(valley, jac=True).success


def test_a_method_of_a_later_version_is_named(tmp_path):
    xcg.Solver(start(3), method="ssbroyden").save(path := tmp_path / "solver.npz")
    rewritten(path, lambda _, words: words["method"].update(name="sr1"))
    with pytest.raises(ValueError, match=r"the method 'sr1', which this version.*upgrade"):
        xcg.Solver.load(path)
