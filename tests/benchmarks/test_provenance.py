"""Old rows never stand for new code."""

import shutil
from dataclasses import replace
from pathlib import Path

import xcg_benchmarks
from xcg_benchmarks.results.reading import read_rows
from xcg_benchmarks.results.rows import Row, current
from xcg_benchmarks.running import provenance
from xcg_benchmarks.running.cases import Case
from xcg_benchmarks.running.jobs import Goal, Job
from xcg_benchmarks.running.measure import unsolved_row

RESULTS = Path("results.csv")
MODEL = """
import numpy as np

def f(x):
    import helper
    offset = helper.offset + np.loadtxt("data.txt")
    return offset + x @ x, 2 * x
"""


def test_a_changed_import_data_file_or_start_is_run_again(xcg):
    files = {"model.py": MODEL, "helper.py": "offset = 1", "data.txt": "10", "x0.txt": "1 2"}
    for name, text in files.items():
        Path(name).write_text(text)
    command = "bench --problems model.py:f --x0 x0.txt"
    xcg(command)
    assert "already has 1" in xcg(command)
    for name, text in (("helper.py", "offset = 2"), ("data.txt", "20"), ("x0.txt", "3 4")):
        Path(name).write_text(text)
        assert f"because {name} has changed" in xcg(command)
    rows = read_rows(RESULTS)
    assert [round(row.f) for row in rows] == [11, 12, 22, 22]
    assert current(rows) == rows[-1:]


def test_rows_of_an_older_model_are_not_mixed_in():
    def row(method, digest):
        return Row(problem="m.py:f", n=1, method=method, sources=f'{{"m.py": "{digest}"}}')

    rows = [row("a", "old"), row("b", "old"), row("a", "new")]
    assert current(rows) == rows[-1:]


def test_what_else_calls_for_a_rerun(xcg, monkeypatch):
    Path("m.py").write_text("def f(x): pass")
    own = Job(Case("m.py:f", 1), "auto", "numpy", "float64", Goal(1e-6, 2, 9), "m")
    built_in = replace(own, case=Case("sphere", 1))
    done, late = (
        unsolved_row(own, "converged"),
        replace(unsolved_row(built_in, "timeout"), timeout=5),
    )
    assert not provenance.why_outdated(done, own, 5)
    assert "--jac" in provenance.why_outdated(
        done, replace(own, case=Case("m.py:f", 1, jac="2-point")), 5
    )
    assert "error" in provenance.why_outdated(replace(done, status="error"), own, 5)
    assert "measured" in provenance.why_outdated(done, replace(own, repeats=3), 5)
    assert not provenance.why_outdated(late, built_in, 5)
    assert "timed out" in provenance.why_outdated(late, built_in, 6)
    monkeypatch.setattr(provenance, "_digest_of_code", lambda: "another")
    assert "xcg" in provenance.why_outdated(done, own, 5)


def test_a_file_of_format_1_is_profiled_and_continued_with_every_row_kept(xcg):
    shutil.copy(Path(__file__).with_name("format-1.csv"), RESULTS)
    old = read_rows(RESULTS)
    assert list(xcg_benchmarks.profile(RESULTS)) == ["auto", "fr"]
    command = (
        "bench --problems ext_rosenbrock --n 2 --maxiter 40 --methods auto fr --machine laptop"
    )
    assert "rerunning 2 runs" in xcg(command)
    rows = read_rows(RESULTS)
    assert rows[:2] == old
    assert [row.format for row in rows] == [1, 1, 3, 3]
    assert "2 rows of results.csv are outdated" in xcg("profile results.csv")
