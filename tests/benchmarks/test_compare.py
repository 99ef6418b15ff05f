"""`xcg compare` and its report."""

import itertools
from dataclasses import replace
from pathlib import Path

import pytest

from tests.support import cuda
from tests.support.libraries import on
from xcg_benchmarks.reports import comparison, speed_ups, tables, verdict
from xcg_benchmarks.reports.comparison import Report
from xcg_benchmarks.results.reading import read_rows
from xcg_benchmarks.results.rows import Row
from xcg_benchmarks.results.writing import ResultsFile
from xcg_benchmarks.running import measure, platforms, runner, trials
from xcg_benchmarks.running.cases import Case
from xcg_benchmarks.running.jobs import Goal, Job
from xcg_benchmarks.running.runner import Worker
from xcg_benchmarks.running.trials import trial_for

MODEL = """
import numpy as np

def bowl(x):
    return (x * x).sum(), 2 * x

def tied(x):
    return bowl(np.asarray(x))
"""
GOAL = Goal(1e-6, 2, 9)
RUN = Row(problem="<b>$x", n=10, method="auto", solved=True, f=1.0, seconds=1.0, cpu_seconds=1.0)


@pytest.mark.slow
def test_compare_finds_every_backend(xcg, monkeypatch):
    for name, value in cuda.environment().items():
        monkeypatch.setenv(name, value)
    Path("m.py").write_text(MODEL)
    printed = xcg(
        "compare --problems m.py:bowl --x0 1 --n 300 --methods dk --repeats 2 --dtype float32"
    )
    rows = {row.backend: row for row in read_rows(Path("compare.csv"))}
    assert {"numpy", "jax-cpu", "cupy"} <= set(rows)
    assert all(row.solved and row.peak_vectors > 0 and row.slowest_seconds for row in rows.values())
    assert rows["jax-cpu"].sweeps == rows["numpy"].sweeps
    assert rows["jax-cpu"].compile_seconds > 0
    assert 0 < rows["numpy"].objective_seconds < rows["numpy"].seconds
    page = Path("compare.html").read_text()
    assert "xcg compare --problems m.py:bowl" in page
    assert max(row.date for row in rows.values()) in page
    if not cuda.has_gpu():
        assert rows["cupy"].device_kind == "emulated"
        for text in (printed, page):
            assert "No GPU took part" in text
            assert "cupy (emulated, not a GPU)" in text
            assert "use cupy" not in text


def test_an_objective_tied_to_numpy_is_explained(xcg):
    Path("m.py").write_text(MODEL)
    printed = xcg("compare --problems m.py:tied --x0 1 --n 3 --backends jax-cpu", code=1)
    for text in (printed, Path("compare.html").read_text()):
        assert "cannot run on jax-cpu" in text
        assert "array_namespace" in text


def test_merging_two_machines(xcg):
    gpu = replace(RUN, machine="<script>", backend="cupy", device_kind="gpu", seconds=10.0)
    files = {
        "a.csv": [replace(RUN, machine="laptop", n=n, seconds=n / 10) for n in (10, 1000)],
        "b.csv": [gpu, replace(gpu, n=1000, f=2.0)],
    }
    for name, rows in files.items():
        results = ResultsFile(Path(name), overwrite=False)
        for row in rows:
            results.append(row)
    xcg("compare --merge a.csv b.csv --report both.html")
    page = Path("both.html").read_text()
    assert "use numpy @ laptop at n = 10; use cupy @ &lt;script&gt; at n = 1,000." in page
    assert "NO (" in page and "yes (" in page
    for unwanted in ("<script>", "<b>", "No GPU took part", "http"):
        assert unwanted not in page


def test_the_answer_counts_compiling_and_calls_a_small_lead_a_tie():
    times = {100: (1, 0.5), 1000: (1, 0.95), 10**4: (1, 2), 10**5: (2, 1), 10**6: (20, 10)}
    rows = [
        replace(
            RUN, n=n, backend=name, seconds=t, slowest_seconds=1.1 * t, compile_seconds=compiling
        )
        for n, pair in times.items()
        for name, t, compiling in zip(("numpy", "jax"), pair, (None, 4), strict=True)
    ]
    assert verdict.sentences(verdict.contests(rows, lambda row: row.backend)) == [
        "For one solve, counting compilation, use numpy from n = 100 to 100,000; "
        "use jax at n = 1,000,000.",
        "For many solves of the same problem, use jax at n = 100; numpy and jax tie at n = 1,000; "
        "use numpy at n = 10,000; use jax from n = 100,000 to 1,000,000.",
        "jax repays its compilation after 8 solves at n = 100 and 4 solves at n = 100,000.",
    ]


def test_parallel_workers_do_not_claim_the_gpu(monkeypatch):
    import os

    monkeypatch.setenv("XLA_PYTHON_CLIENT_PREALLOCATE", "true")
    worker = Worker("numpy", alone=False)
    try:
        assert worker.call(os.getenv, "XLA_PYTHON_CLIENT_PREALLOCATE") == "false"
    finally:
        worker.close()


def advice(rows):
    return " ".join(Report(rows).answer())


def test_a_size_that_ran_out_of_memory_is_named():
    rows = [replace(RUN, n=n, backend="numpy", seconds=9.0) for n in (10, 1000)]
    rows += [
        replace(RUN, backend="cupy"),
        Row(problem=RUN.problem, n=1000, method="auto", backend="cupy", status="out of memory"),
    ]
    assert "use cupy at n = 10; use numpy at n = 1,000." in advice(rows)
    assert "cupy ran out of memory at n = 1,000" in advice(rows)


@pytest.mark.parametrize(("seconds", "slowest"), [(1.05, 1.05), (1.5, 3.0)])
def test_a_lead_within_the_noise_is_a_tie(seconds, slowest):
    rows = [RUN, replace(RUN, backend="cupy", seconds=seconds, slowest_seconds=slowest)]
    assert advice(rows).count("numpy and cupy tie") == 2


def test_no_backend_is_advised_that_loses_on_a_problem():
    rows = [RUN, replace(RUN, backend="cupy", seconds=2.0)]
    rows += [replace(RUN, problem="b", seconds=90.0), replace(RUN, problem="b", backend="cupy")]
    assert advice(rows).count("it depends on the problem") == 2


def test_no_backend_is_advised_that_was_slower_in_every_repeat_of_a_problem():
    rows = [RUN, replace(RUN, backend="cupy", seconds=1.4, slowest_seconds=2.0)]
    rows += [replace(RUN, problem="b", seconds=2.0), replace(RUN, problem="b", backend="cupy")]
    assert advice(rows).count("it depends on the problem") == 2


def test_a_time_from_inside_jit_is_called_that():
    rows = [RUN, replace(RUN, backend="jax", seconds=0.1, sweeps="XLA")]
    assert "use jax inside your own jax.jit" in advice(rows)


def test_the_report_says_from_how_many_members_the_gpu_wins():
    rows = [
        replace(
            RUN, problem="batch_decays", n=3 * members, backend=name, device_kind=kind, seconds=t
        )
        for members, on_gpu in {10: 0.5, 100: 2, 1000: 0.5, 10_000: 0.1}.items()
        for name, kind, t in [("numpy", "cpu", 1), ("cupy", "gpu", on_gpu)]
    ]
    assert "use cupy from 1,000 to 10,000 members. The GPU wins from 1,000 members on." in advice(
        rows
    )
    assert "The GPU does not win at 100 members" in advice(rows[:4])


@pytest.mark.slow
def test_compare_runs_a_batch_on_every_backend(xcg, monkeypatch):
    for name, value in cuda.environment().items():
        monkeypatch.setenv(name, value)
    assert "For a batch of small fits" in xcg(
        "compare --problems raydan1 --n 4 --members 9 --repeats 1"
    )
    rows = [row for row in read_rows(Path("compare.csv")) if row.problem == "batch_decays"]
    assert len(rows) >= 3 and all(row.solved and row.n == 27 for row in rows)


@pytest.mark.slow
def test_on_a_gpu_the_jobs_compile_side_by_side_and_are_timed_in_turn(xcg, monkeypatch):
    for name, value in cuda.environment().items():
        monkeypatch.setenv(name, value)
    calls, call = [], Worker.call

    def noted(worker, function, *others):
        calls.append(function.__name__)
        return call(worker, function, *others)

    monkeypatch.setattr(runner, "side_by_side", lambda: 2)
    monkeypatch.setattr(Worker, "call", noted)
    xcg("compare --problems sphere --n 4 6 8 --backends cupy --repeats 1")
    assert calls[1:] == ["prepare", "prepare", "measure", "measure", "prepare", "measure"]
    assert [row.solved and row.compile_seconds > 0 for row in read_rows(Path("compare.csv"))] == [
        1
    ] * 3


def test_a_prepared_job_is_not_set_up_again(monkeypatch):
    job = Job(Case("raydan1", 4), "auto", "numpy", "float64", GOAL, "", as_written=True)
    measure.prepare(job)
    monkeypatch.setattr(measure, "trial_for", pytest.fail)
    row = measure.measure(job)
    assert row.solved and row.compile_seconds is None


@on("device")
def test_the_memory_of_a_compiled_solve_takes_no_second_compilation(lib, monkeypatch):
    on_gpu = replace(platforms._jax_on(lib.array(0.0).device), kind="gpu")
    monkeypatch.setattr(trials, "platform", lambda backend: on_gpu)
    job = Job(Case("raydan1", 10**6), "dk", "jax-cpu", "float64", GOAL, "", as_written=True)
    trial = trial_for(job)
    monkeypatch.setattr("xcg.minimize", pytest.fail)
    assert trial.peak_bytes() >= 3 * trial.x0.nbytes


def test_a_missing_bar_is_explained_and_the_terminals_table_is_narrow():
    timed = replace(
        RUN, problem="gen_tridiagonal1", n=10**6, objective_seconds=0.5, sweeps="x" * 40
    )
    report = Report([timed, replace(timed, backend="jax-cpu", objective_seconds=1.1)])
    assert "There is no bar for jax-cpu at n = 1,000,000." in report.html()
    assert max(map(len, tables.markdown(report.brief_runs()).splitlines())) <= 80


def test_compare_jits_the_objective():
    job = Job(Case("raydan1", 4), "auto", "jax-cpu", "float64", GOAL, "", as_written=True)
    assert hasattr(trial_for(job).fun, "lower")


def test_both_precisions_and_torch_go_into_one_report(xcg):
    pytest.importorskip("torch")
    printed = xcg(
        "compare --problems ext_himmelblau --n 100 --dtype float64 float32 --backends numpy torch"
    )
    rows = read_rows(Path("compare.csv"))
    assert len({(row.backend, row.dtype, row.gtol) for row in rows if row.solved}) == 4
    assert "In float32: For one solve" in printed and "times as fast as float64" in printed
    assert "Beware" not in printed
    page = Path("compare.html").read_text()
    assert page.index('alt="Speed-up over numpy"') < page.index('class="answer"')


def test_advice_is_grouped_by_the_size_that_was_asked_for():
    asked = replace(RUN, command="xcg compare --n 1e5 3e5 --repeats 2")
    rows = [
        replace(asked, problem=problem, n=n, backend=backend, seconds=seconds)
        for problem, n, times in [("a", 99_856, (1, 2)), ("b", 100_000, (2, 1)), ("c", 3, (1, 2))]
        for backend, seconds in zip(("numpy", "cupy"), times, strict=True)
    ]
    assert "use numpy at n = 3; it depends on the problem at n = 100,000." in advice(rows)


def test_a_speed_up_is_a_geometric_mean_between_the_extremes_of_the_repeats():
    rows = [replace(RUN, problem=name, seconds=8.0, slowest_seconds=12.0) for name in "ab"]
    rows += [
        replace(RUN, problem=name, backend="cupy", seconds=t, slowest_seconds=2 * t)
        for name, t in (("a", 1.0), ("b", 4.0))
    ]
    curves = speed_ups.over_backend(rows, lambda row: row.backend, "numpy")
    assert curves["cupy"][10] == pytest.approx((4, 2, 6))


@pytest.mark.parametrize("members", [(100, 200, 300, 400, 410), tuple(10**k for k in range(9))])
def test_a_batchs_axis_counts_members_and_no_labels_overprint(members, monkeypatch):
    drawn = []
    monkeypatch.setattr(comparison, "_image", lambda figure, _: drawn.append(figure) or "")
    batch = replace(RUN, problem="batch_decays", evaluations=5, objective_seconds=0.5)
    Report([replace(batch, n=3 * count) for count in members]).html()
    by_members = [
        axes for figure in drawn for axes in figure.axes if axes.get_xlabel() == "members"
    ]
    assert len(by_members) == 4
    for axes in by_members:
        axes.figure.draw_without_rendering()
        labels = axes.get_xticklabels(which="both")
        assert labels[0].get_text() == str(members[0]) and len(labels) > 2
        boxes = [label.get_window_extent() for label in labels]
        assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))


@pytest.mark.parametrize("speed_ups", [(0.55, 1.8), (0.99, 1.01), (0.01, 2.0), (1e-3, 1e3)])
def test_the_axis_of_the_speed_up_has_several_ticks(speed_ups, monkeypatch):
    drawn = []
    monkeypatch.setattr(comparison, "_image", lambda figure, _: drawn.append(figure) or "")
    rows = [replace(RUN, n=n, backend="numpy") for n in (100, 1000)]
    rows += [
        replace(r, backend="jax", seconds=1 / up) for r, up in zip(rows, speed_ups, strict=True)
    ]
    Report(rows)._speed_ups()
    low, high = (axes := drawn[0].axes[0]).get_ylim()
    assert 3 <= sum(low <= tick <= high for tick in axes.get_yticks()) <= 10
