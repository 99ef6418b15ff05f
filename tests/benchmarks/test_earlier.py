"""The race against an earlier commit."""

import shutil
from pathlib import Path

import pytest

import xcg
from xcg_benchmarks.errors import UsageError
from xcg_benchmarks.running.cases import Case
from xcg_benchmarks.speed import earlier


@pytest.mark.slow
def test_each_side_runs_its_own_solver(tmp_path, monkeypatch):
    """The earlier side is a copy of xcg that gives up after one iteration."""
    copy = shutil.copytree(Path(xcg.__file__).parent, tmp_path / "xcg")
    with open(copy / "__init__.py", "a", encoding="utf-8") as file:
        file.write("minimize = lambda *a, own=minimize, **k: own(*a, **k | {'maxiter': 1})\n")
    monkeypatch.setattr(earlier, "built", lambda commit: tmp_path)
    monkeypatch.setitem(earlier.GROUPS, "everyday", ("numpy", [Case("ext_rosenbrock", 2)]))
    line = dict(zip(*earlier.race("any", ["everyday"]), strict=True))
    assert (line["solved then, %"], line["now, %"]) == (0, 100)
    assert line["evaluations then"] < line["now"] / 3
    assert line["gain"] == pytest.approx(line["ms then"] / line["ms now"])


def test_an_unknown_commit_is_refused():
    with pytest.raises(UsageError, match="a clone of xcg with that commit"):
        earlier.built("no-such-commit")
