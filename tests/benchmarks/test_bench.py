"""`xcg bench` and `xcg reproduce`."""

import importlib.util
import os
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from xcg_benchmarks.reports.papers import PAPERS
from xcg_benchmarks.results.reading import read_rows
from xcg_benchmarks.results.rows import Row
from xcg_benchmarks.running import measure, trials
from xcg_benchmarks.running.cases import Case
from xcg_benchmarks.running.jobs import Goal, Job, Outcome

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

def solve(fun, x0, gtol, rate=0.25):
    while abs(g := fun(x0)[1]).max() > gtol:
        x0 = x0 - rate * g
    return x0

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
        ("--problems obstacle --methods scipy-cg", "takes no bounds"),
        ("--problems sphere --lower 2 --upper -1e-3", "is not below"),
        ("--problems sphere --n 1e30", "the limit on this machine"),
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
        ("scipy-bfgs", "scipy", "numpy"),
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


def test_a_users_solver_and_line_searches(xcg):
    Path("m.py").write_text(MODEL)
    xcg(
        "bench --problems m.py:bowl --n 3 --methods m.py:solve:rate=0.5 fr "
        "--line-search exact wolfe:c2=0.4"
    )
    rows = read_rows(RESULTS)
    names = ["m.py:solve:rate=0.5", "fr:line_search=exact", "fr:line_search=wolfe,c2=0.4"]
    assert [(row.method, row.solved) for row in rows] == [(name, True) for name in names]
    assert rows[0].evaluations == 2


def test_bounds_from_flags_and_from_the_model(xcg):
    Path("m.py").write_text(MODEL + "bounds = lambda n: (0.5, None)")
    xcg("bench --problems m.py:bowl --n 4 --methods auto scipy-lbfgsb")
    xcg("bench --problems m.py:bowl --n 4 --lower -inf --upper -1")
    found = [(row.solved, row.f, row.outside_box) for row in read_rows(RESULTS)]
    assert found == [(True, 1, 0), (True, 1, 0), (True, 4, 0)]


def test_a_bounded_cutest_problem():
    if "sif2jax" not in sys.modules and importlib.util.find_spec("sif2jax") is None:
        pytest.skip("sif2jax is not installed")
    row = measure.measure(job(problem="cutest:HS4", n=2))
    assert (row.solved, row.f) == (True, pytest.approx(8 / 3))


def test_every_row_an_error_names_the_line(xcg):
    Path("m.py").write_text("def start(n):\n    return [1.0]\n\ndef f(x):\n    return y\n")
    assert "m.py, line 5: NameError" in xcg("bench --problems m.py:f --n 1", code=1)


def test_cpu_times_are_repeated_past_a_coarse_clock(monkeypatch):
    monkeypatch.setattr(time, "process_time", lambda fine=time.process_time: fine() // 0.02 * 0.02)
    monkeypatch.setattr(trials, "cpu_clock_tick", trials.cpu_clock_tick.__wrapped__)
    assert measure.measure(job(problem="sphere", n=2)).cpu_seconds > 0


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_worker_ends_with_its_command(tmp_path):
    model = "import os, time\ndef f(x):\n    print(os.getpid(), flush=True)\n    time.sleep(600)"
    (tmp_path / "m.py").write_text(model)
    command = [sys.executable, "-m", "xcg_benchmarks", "bench", "--problems", "m.py:f", "--x0", "1"]
    with subprocess.Popen(
        command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as process:
        worker = Path(f"/proc/{int(process.stdout.readline())}/cwd")  # a zombie has none
        process.kill()
    for _ in range(600):
        if not os.path.exists(worker):
            return
        time.sleep(0.1)
    pytest.fail("the worker runs on")
