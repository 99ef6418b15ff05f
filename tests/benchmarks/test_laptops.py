"""What Windows does to the command, acted out on any system."""

import _thread
import contextlib
import errno
import io
import os
import sys
import threading
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import xcg as library
from xcg.running.saving import atomic_write
from xcg_benchmarks.cli import main
from xcg_benchmarks.results.reading import read_rows
from xcg_benchmarks.results.rows import Row
from xcg_benchmarks.results.writing import ResultsFile
from xcg_benchmarks.running import measure, trials
from xcg_benchmarks.running.cases import Case
from xcg_benchmarks.running.jobs import Goal, Job

BENCH = "bench --problems sphere --n 2 --methods fr"
SLEEPER = """
import pathlib, time

def f(x):
    pathlib.Path("asleep").touch()
    time.sleep(100)
    pathlib.Path("awake").touch()
"""


@pytest.fixture
def locked(monkeypatch):
    """The names of the files that another program holds open."""
    names, open_file, replace_file = set(), Path.open, os.replace

    def refuse(path):
        if Path(path).name in names:
            raise PermissionError(errno.EACCES, "Permission denied", str(path))

    def opened(path, mode="r", *others, **options):
        if "r" not in mode:
            refuse(path)
        return open_file(path, mode, *others, **options)

    monkeypatch.setattr(Path, "open", opened)
    monkeypatch.setattr(os, "replace", lambda old, new: refuse(new) or replace_file(old, new))
    monkeypatch.setattr(atomic_write, "PAUSES", (0, 0))
    return names


@pytest.mark.parametrize("command", ["bench", "bench --jobs 2 --n 2 3", "compare --backends numpy"])
def test_ctrl_c_ends_a_sweep_although_it_wakes_no_wait(xcg, command):
    Path("m.py").write_text(SLEEPER)

    def press():
        while not Path("asleep").exists():
            time.sleep(0.05)
        _thread.interrupt_main()  # it only sets a flag, as Windows does

    threading.Thread(target=press, daemon=True).start()
    assert "interrupted" in xcg(f"{command} --problems m.py:f --x0 1", code=130)
    assert not Path("awake").exists()


def test_rows_wait_while_a_spreadsheet_has_the_file(xcg, locked):
    xcg(BENCH)
    locked.add("results.csv")
    assert "close it" in xcg(f"{BENCH} hz dy")
    assert "close it" in xcg(f"{BENCH} --overwrite", code=2)
    locked.clear()
    assert "already has 3" in xcg(f"{BENCH} hz dy")
    assert [row.method for row in read_rows(Path("results.csv"))] == ["fr", "hz", "dy"]
    assert os.listdir() == ["results.csv"]


def test_they_go_in_as_soon_as_it_is_closed(tmp_path, locked):
    results = ResultsFile(tmp_path / "r.csv", overwrite=False)
    rows = [Row(problem="a", n=n, method="fr") for n in range(1, 5)]
    for row in rows:
        locked.add("r.csv") if row.n in (2, 3) else locked.clear()
        results.append(row)
    assert read_rows(results.path) == rows and os.listdir(tmp_path) == ["r.csv"]


def test_a_checkpoint_that_cannot_replace_the_old_one_is_kept(tmp_path, locked):
    solver, path = library.Solver(np.ones(2)), tmp_path / "solver.npz"
    solver.save(path)
    solver.tell(2.0, 2 * solver.ask())
    locked.add(path.name)
    for _ in range(2):
        with pytest.raises(PermissionError, match="close it") as caught:
            solver.save(path)
    assert library.Solver.load(caught.value.spare).result.fun == 2
    assert len(os.listdir(tmp_path)) == 2
    locked.clear()
    solver.save(path)
    assert os.listdir(tmp_path) == [path.name]


def test_a_short_lock_is_waited_out(xcg, locked, monkeypatch):
    locked.add("x.npy")
    monkeypatch.setattr(atomic_write.time, "sleep", lambda seconds: locked.clear())
    xcg("solve sphere --n 2 --out x.npy")
    assert os.listdir() == ["x.npy"]


@pytest.mark.parametrize("name", ["format-1.csv", "format-3.csv"])
def test_a_file_with_the_line_endings_of_windows_is_continued(xcg, name):
    old = Path(__file__).with_name(name)
    Path("results.csv").write_bytes(b"\r\n".join([*old.read_bytes().splitlines(), b""]))
    xcg(BENCH)
    content = Path("results.csv").read_bytes()
    assert read_rows(Path("results.csv"))[:-1] == read_rows(old)
    assert content.count(b"\n") == content.count(b"\r\n")


def test_the_command_expands_what_the_shell_does_not(xcg, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, os.getcwd())
    xcg(f"{BENCH} --out ~/res1.csv")
    xcg(f"{BENCH.replace('fr', 'hz')} --out res2.csv")
    assert {"fr", "hz"} <= set(xcg("profile res*.csv").split())
    assert {"fr", "hz"} <= set(xcg("compare --merge res?.csv").split())
    assert "no file matches" in xcg("profile none*.csv", code=2)


@pytest.mark.parametrize("failing", ["write", "flush"])
def test_a_closed_pipe_is_quiet(failing, capsys):
    def fail(*arguments):
        raise OSError(errno.EINVAL, "Invalid argument")

    pipe = type("Pipe", (io.StringIO,), {failing: fail})()
    with contextlib.redirect_stdout(pipe):
        assert main(["list"]) == 0
    assert sys.stdout is not pipe and capsys.readouterr().err == ""


def test_a_solve_is_repeated_for_a_coarse_clock_only_if_times_are_wanted(monkeypatch):
    solves, solve = [], trials.HostTrial.solve
    monkeypatch.setattr(trials, "cpu_clock_tick", lambda: 1e6)
    monkeypatch.setattr(trials.HostTrial, "solve", lambda self: solves.append(1) or solve(self))
    job = Job(Case("sphere", 2), "fr", "numpy", "float64", Goal(1e-6, 2, 100), "laptop")
    row = measure.measure(replace(job, is_timed=False))
    assert (row.solved, row.cpu_seconds, solves) == (True, None, [1])
