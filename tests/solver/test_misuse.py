"""Bad use gets a clear error, and leaves the solver and the user's files as they were."""

import collections
import concurrent.futures
import io
import os
import pickle
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import xcg
from tests.support.objectives import quadratic
from tests.support.solvers import assert_same, objective, rewritten, start


@pytest.fixture
def saved(tmp_path):
    solver = xcg.Solver(start(6))
    solver.run(objective, jac=True, maxiter=5)
    solver.save(tmp_path / "solver.npz")
    return tmp_path / "solver.npz"


def test_calls_out_of_turn():
    solver = xcg.Solver(start(6))
    with pytest.raises(RuntimeError, match="before the first tell"):
        _ = solver.result
    while not solver.done:
        with pytest.raises(RuntimeError, match=r"call ask\(\) before each tell"):
            solver.tell(1.0, np.ones(6))
        solver.ask()[:] = np.nan
        f, g = objective(solver.ask())
        with pytest.raises(ValueError, match="the gradient has shape"):
            solver.tell(f, g[1:])
        with pytest.raises(ValueError, match="scalar"):
            solver.tell(g, g)
        solver.tell(f, g)
        g[:] = np.nan
        assert (solver.result.status == xcg.Status.RUNNING) != solver.done
    assert_same(solver.result, xcg.minimize(objective, start(6), jac=True))
    for action in (solver.ask, lambda: solver.run(quadratic, jac=True)):
        with pytest.raises(RuntimeError, match="warm_start"):
            action()
    with pytest.raises(ValueError, match="the new start has shape"):
        solver.warm_start(np.ones(5))
    assert solver.result.success


def test_calls_from_within_a_run():
    solver, refused = xcg.Solver(start(6)), []

    def meddle(info):
        assert solver.result.nit == info.nit
        with pytest.raises(RuntimeError, match="within this solver's own run"):
            solver.ask()
        with concurrent.futures.ThreadPoolExecutor() as pool:
            refused.append(str(pool.submit(solver.ask).exception()))

    assert_same(
        solver.run(objective, jac=True, callback=meddle),
        xcg.minimize(objective, start(6), jac=True),
    )
    assert "another thread" in refused[0]


def test_tracing_is_refused():
    solver = xcg.Solver(jnp.zeros(2))
    for action in (xcg.Solver, lambda c: solver.run(lambda x: jnp.sum((x - c) ** 2)).x):
        for transform in (jax.jit, jax.vmap):
            with pytest.raises(TypeError, match=r"use xcg\.minimize"):
                transform(action)(jnp.ones(2))
    assert solver.run(lambda x: jnp.sum((x - 1) ** 2)).success


def test_a_file_that_is_cut_short_or_has_a_wrong_byte(saved):
    whole, expected = saved.read_bytes(), xcg.Solver.load(saved).result
    for place in range(0, len(whole), 37):
        saved.write_bytes(whole[:place])
        with pytest.raises(ValueError, match=r"solver\.npz is damaged"):
            xcg.Solver.load(saved)
        saved.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            found = xcg.Solver.load(saved)
        except ValueError as error:
            assert "solver.npz" in str(error)
        else:  # a byte that nothing reads, such as a date
            assert_same(found.result, expected)
            assert_same(found.run(objective, jac=True), xcg.minimize(objective, start(6), jac=True))


class Trap:
    def __init__(self, folder):
        self.folder = folder

    def __reduce__(self):
        return os.mkdir, (self.folder,)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda arrays, _: arrays.update(format_version=99), "newer version"),
        (lambda arrays, _: arrays.pop("format_version"), "not a saved xcg solver"),
        (lambda arrays, _: arrays.pop("vectors.d"), "damaged"),
        (lambda arrays, _: arrays.pop("vectors.matrices.s"), "damaged"),
        (lambda arrays, _: arrays.update({"vectors.d": np.ones(5)}), "does not fit"),
        (lambda _, words: words["x0"].update(shapes=[[10**12]]), "size that it claims"),
        (lambda _, words: words["x0"].update(library="antigravity"), "unknown library"),
        (lambda _, words: words["method"]["parameters"].update(memory=10**9), "damaged"),
        (lambda _, words: words["state"].update(stage=7), "damaged"),
    ],
)
def test_a_file_that_is_foreign_newer_or_absurd(saved, change, words):
    rewritten(saved, change)
    with pytest.raises(ValueError, match=rf"solver\.npz.*{words}"):
        xcg.Solver.load(saved)


def test_a_header_that_claims_terabytes(saved):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    )
    with zipfile.ZipFile(saved, "a") as archive:
        archive.writestr("origin.npy", header.getvalue())
    with pytest.raises(ValueError, match="claims the shape"):
        xcg.Solver.load(saved)


def test_loading_runs_no_code(saved):
    trap = np.array([Trap(str(saved.parent / "sprung"))], object)
    rewritten(saved, lambda arrays, _: arrays.update(origin=trap))
    with pytest.raises(ValueError, match="damaged"):
        xcg.Solver.load(saved)
    assert not (saved.parent / "sprung").exists()


def test_a_failed_save_leaves_the_old_file(saved, monkeypatch):
    def full_disk(file, **arrays):
        file.write(b"half")
        raise OSError("no space")

    before, solver = saved.read_bytes(), xcg.Solver.load(saved)
    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="no space"):
        solver.save(saved)
    assert (saved.read_bytes(), list(saved.parent.iterdir())) == (before, [saved])


Parts = collections.namedtuple("Parts", "x name")


def test_what_cannot_be_stored_is_passed_to_load(tmp_path):
    def rule(p, share=1.0):
        return share * max(p.gy / p.pp, 0)

    def fun(parts):
        f, g = quadratic(parts.x)
        return f, Parts(g, None)

    path, x0 = tmp_path / "own.npz", Parts(np.zeros(9), "mine")
    given = {"like": x0, "method": rule, "precondition": lambda g: Parts(g.x / 2, None)}
    options = {
        "method": xcg.method(rule, share=0.9, line_search="wolfe"),
        "precondition": given["precondition"],
    }
    solver = xcg.Solver(x0, **options)
    solver.run(fun, jac=True, maxiter=3)
    solver.save(path)
    for name in given:
        with pytest.raises(ValueError, match=rf"own\.npz.*load\({name}="):
            xcg.Solver.load(path, **(given | {name: None}))
    for wrong in ({"method": "fr"}, {"like": Parts(np.zeros(8), "")}, {"line_search": "armijo"}):
        with pytest.raises(ValueError, match=r"own\.npz"):
            xcg.Solver.load(path, **(given | wrong))
    found, whole = (
        xcg.Solver.load(path, **given).run(fun, jac=True),
        xcg.minimize(fun, x0, jac=True, **options),
    )
    assert (found.x.name, found.x.x.tolist(), found.nfev) == (
        "mine",
        whole.x.x.tolist(),
        whole.nfev,
    )


@pytest.mark.parametrize("native", ["1", "0"])
@pytest.mark.parametrize("name", ["matrices", "pairs", "rule"])
def test_files_of_format_1_still_open(name, native, monkeypatch):
    """Each holds seven evaluations of the solve below, in the box (-2, 0.8). Never rewrite them."""
    monkeypatch.setenv("XCG_NATIVE", native)
    method = {"matrices": "auto", "pairs": xcg.method(memory=4), "rule": "mscg"}[name]
    solver = xcg.Solver.load(Path(__file__).parent / f"format-1-{name}.npz")
    assert solver.result.nfev == 7
    found = solver.run(objective, jac=True, maxfev=3)
    unbroken = xcg.minimize(
        objective, start(6), jac=True, bounds=(-2, 0.8), method=method, maxfev=10
    )
    np.testing.assert_allclose(found.x, unbroken.x, rtol=1e-6)
    assert solver.run(objective, jac=True).success


@pytest.mark.parametrize("like", [np.zeros(6, "float16"), "x0", [], np.zeros(5), {1: object()}])
def test_a_wrong_like_is_not_put_down_to_the_file(saved, like):
    with pytest.raises(ValueError, match="`like`") as caught:
        xcg.Solver.load(saved, like=like)
    assert "damaged" not in str(caught.value)


@pytest.mark.parametrize("name", ["matrices", "pairs", "rule"])
def test_pickles_of_format_1_still_open(name):
    """Release 41341a3 pickled the solvers of the files above. Never rewrite it."""
    here = Path(__file__).parent
    solver = pickle.loads((here / "format-1.pickle").read_bytes())[name]
    assert solver.result.nfev == 7
    found, other = (
        each.run(objective, jac=True)
        for each in (solver, xcg.Solver.load(here / f"format-1-{name}.npz"))
    )
    assert found.success
    np.testing.assert_allclose(found.x, other.x, atol=1e-5)
