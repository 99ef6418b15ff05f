"""`xcg bench`, `xcg reproduce` and `xcg compare`."""

import importlib.util
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from tests.support import cuda
from xcg_benchmarks import measure, report, trials
from xcg_benchmarks.cases import Case
from xcg_benchmarks.jobs import Goal, Job, Outcome
from xcg_benchmarks.papers import PAPERS
from xcg_benchmarks.reading import read_rows
from xcg_benchmarks.rows import Row
from xcg_benchmarks.writing import ResultsFile

MODEL = """
import os, time

def start(n):
    return [1.0] * n

def bowl(x):
    return (x * x).sum(), 2 * x

def raises(x):
    raise ValueError("=no good")

def hangs(x):
    time.sleep(600)

def dies(x):
    os._exit(1)

def hungry(x):
    raise MemoryError

def rule(p, share=1.0):
    return share * p.gg / p.pp
"""
RESULTS = Path("results.csv")


def job(method="auto", problem="ext_rosenbrock", n=10, backend="numpy", budget=None, **how):
    return Job(
        Case(problem, n), method, backend, "float64", Goal(1e-6, np.inf, 500, budget), "m", **how
    )


def test_a_failure_is_a_row_and_the_sweep_goes_on(xcg):
    Path("m.py").write_text(MODEL)
    problems = " ".join(f"m.py:{name}" for name in ("raises", "hangs", "dies", "hungry", "bowl"))
    assert "no good" in xcg(f"bench --problems {problems} --n 4 --timeout 4")
    statuses = [row.status for row in read_rows(RESULTS)]
    assert statuses == ["error", "timeout", "error", "out of memory", "converged"]


def test_a_users_rule_in_several_processes(xcg):
    Path("m.py").write_text(MODEL)
    xcg(
        "bench --problems ext_wood raydan1 --n 8 20 --jobs 2 "
        "--methods fr m.py:rule m.py:rule:share=0.5"
    )
    counts = {}
    for row in sorted(read_rows(RESULTS), key=Row.key):
        counts.setdefault(row.method, []).append(row.evaluations)
    assert counts["fr"] == counts["m.py:rule"] != counts["m.py:rule:share=0.5"]
    assert len(counts["fr"]) == 4


def test_a_killed_run_continues_where_it_stopped(xcg):
    command = "bench --problems sphere raydan2 diagonal4 --n 10"
    xcg(command)
    whole = RESULTS.read_bytes()
    RESULTS.write_bytes(whole[:-40])
    xcg(command)
    assert RESULTS.read_bytes().splitlines()[:3] == whole.splitlines()[:3]
    assert [row.problem for row in read_rows(RESULTS)] == ["sphere", "raydan2", "diagonal4"]


def test_another_file_is_never_overwritten_unasked(xcg):
    RESULTS.write_text("my notes")
    assert "--overwrite" in xcg("bench --problems sphere", code=2)
    assert RESULTS.read_text() == "my notes"
    xcg("bench --problems sphere --overwrite")
    assert read_rows(RESULTS)[0].solved


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "say what to run"),
        ("--problems sphere --methods frr", "unknown method"),
        ("--problems sphere --jobs 2 --repeats 2", "timings run alone"),
        ("--problems sphere --methods scipy-cg --backends jax", "only with --backends numpy"),
    ],
)
def test_a_wrong_sweep_writes_nothing(xcg, arguments, message):
    assert message in xcg(f"bench {arguments}", code=2)
    assert not RESULTS.exists()


def test_the_runner_judges_success_and_counts_for_itself(monkeypatch):
    def liar(work, on, x0, goal):
        work.value(x0), work.value_and_grad(x0), work.gradient(x0)
        return Outcome(x0, claimed=True, evaluations=1)

    monkeypatch.setattr(trials, "solver_for", lambda method: liar)
    row = measure.measure(job())
    assert (row.claimed, row.solved, row.evaluations, row.cost) == (True, False, 3, 6)
    assert measure.measure(job(budget=5)).status == "over budget"


@pytest.mark.parametrize(
    ("peer", "package", "backend"),
    [
        ("scipy-cg", "scipy", "numpy"),
        ("scipy-lbfgsb", "scipy", "numpy"),
        ("cg_descent-m11", "pycgdescent", "numpy"),
        ("optax-lbfgs", "optax", "jax"),
        ("jaxopt-cg", "jaxopt", "jax"),
    ],
)
def test_peers(peer, package, backend):
    if importlib.util.find_spec(package) is None:
        pytest.skip(f"{package} is not installed")
    row = measure.measure(job(peer, "raydan1", backend=backend, repeats=2))
    assert row.solved, row.message
    assert row.f == pytest.approx(5.5)


def test_a_batch_of_fits():
    row = measure.measure(job(problem="curve_fits", n=3, backend="jax", memory=True))
    assert row.solved, row.message
    assert row.compile_seconds > 0


@pytest.mark.parametrize("paper", PAPERS)
def test_reproduce(xcg, monkeypatch, paper):
    monkeypatch.setitem(PAPERS, paper, replace(PAPERS[paper], maxiter=50))
    printed = xcg(f"reproduce {paper} --max-n {100 if paper in ('nn', 'oki2') else 2}")
    assert all(claim in printed for claim, _ in PAPERS[paper].claims)
    assert all(Path(f"reproductions/{paper}-{by}.png").exists() for by in PAPERS[paper].figures)
    assert "error" not in {row.status for row in read_rows(Path(f"reproductions/{paper}.csv"))}


def test_compare_finds_every_backend(xcg, monkeypatch):
    for name, value in cuda.environment().items():
        monkeypatch.setenv(name, value)
    Path("m.py").write_text(MODEL)
    printed = xcg("compare --problems m.py:bowl --n 300 --repeats 2 --dtype float32")
    rows = {row.backend: row for row in read_rows(Path("compare.csv"))}
    assert {"numpy", "jax-cpu", "cupy"} <= set(rows)
    assert all(row.solved for row in rows.values())
    if not cuda.has_gpu():
        assert rows["cupy"].device_kind == "emulated"
        for text in (printed, Path("compare.html").read_text()):
            assert "No GPU took part" in text
            assert "cupy (emulated, not a GPU)" in text


def test_merging_two_machines(xcg):
    laptop = Row(
        problem="<b>$x", n=10, method="auto", solved=True, f=1.0, seconds=1.0, cpu_seconds=1.0
    )
    files = {
        "a.csv": [replace(laptop, machine="laptop", n=n, seconds=n / 10) for n in (10, 1000)],
        "b.csv": [
            replace(
                laptop,
                machine="<script>",
                backend="cupy",
                device_kind="gpu",
                n=n,
                seconds=10.0,
                f=f,
            )
            for n, f in ((10, 1.0), (1000, 2.0))
        ],
    }
    for name, rows in files.items():
        results = ResultsFile(Path(name), overwrite=False)
        for row in rows:
            results.append(row)
    xcg("compare --merge a.csv b.csv --report both.html")
    page = Path("both.html").read_text()
    for expected in (
        "cupy @ &lt;script&gt;",
        "numpy @ laptop",
        "faster from about n = 100<",
        "NO (",
        "yes (",
    ):
        assert expected in page
    for unwanted in ("<script>", "<b>", "No GPU took part", "http"):
        assert unwanted not in page


def test_crossovers():
    assert report.crossover({1: 2, 10: 2}, {1: 1, 10: 1}) == "faster at every n measured"
    assert report.crossover({1: 2, 10: 2}, {1: 3, 10: 3}) == "slower at every n measured"
    assert report.crossover({1: 2, 10: 2}, {1: 1, 10: 3}) == "slower at the largest n"
