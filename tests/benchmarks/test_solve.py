"""`xcg solve` and `xcg list`."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from xcg_benchmarks.commands import saving
from xcg_benchmarks.running.vector_files import load_array

COMMAND = [sys.executable, "-m", "xcg_benchmarks"]
# A test run in the background passes on its own deafness to Ctrl-C.
HEEDING_CTRL_C = [
    sys.executable,
    "-c",
    "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
    "import xcg_benchmarks.__main__",
]
MODEL = """
def value(x):
    return ((x - 2) ** 2).sum()

def gradient(x):
    return 2 * (x - 2)

def objective(x):
    return value(x), gradient(x)

def misshapen(x):
    return value(x), x[0]
"""
ENDLESS = """
def rule(p):
    return 0.0

def objective(x):
    r = x[1] - x[0] ** 2
    return 1e9 * r**2 + (1 - x[0]) ** 2
"""


@pytest.fixture
def model(xcg):
    Path("model.py").write_text(MODEL)
    np.save("start.npy", np.zeros((2, 3), int))


def test_errors(xcg, model):
    command = "solve model.py:objective --x0 start.npy --errors"
    assert "x[1, 2] = 2 +- 0.707" in xcg(command)
    printed = xcg(f"{command} --upper 1")
    assert "x[0, 0] = 1, with no error" in printed and "A bound holds x[0, 0]" in printed
    summary = json.loads(xcg(f"{command} --json"))
    assert summary["is_minimum"] and summary["standard_errors"] == pytest.approx([0.5**0.5] * 6)
    assert "6 free unknowns" in xcg(f"{command} 5", code=2)
    assert "GB" in xcg("solve ext_rosenbrock --n 1e6 --errors", code=2)


def test_errors_name_an_idle_unknown(xcg):
    """A peak of no height has no place."""
    Path("peak.py").write_text(
        "def f(x):\n    return (x[0] + 1) ** 2 + x[0] * x[1] ** 2\nbounds = [0, -9], 9\n"
    )
    printed = xcg("solve peak.py:f --n 2 --x0 1 --jac 3-point --errors")
    assert "A bound holds x[0]." in printed and "f does not depend on x[1]" in printed


def test_summary_json_and_exit_code(xcg):
    assert "Converged" in xcg("solve ext_rosenbrock --n 1e3 --method mscg:c2=0.3,restart=powell")
    summary = json.loads(xcg("solve ext_rosenbrock --dtype float32 --maxiter 3 --json", code=1))
    assert (summary["success"], summary["status"], summary["nit"]) == (False, "maxiter", 3)


def test_plots(xcg):
    xcg("solve deblur --n 256 --plot out/picture.png")
    xcg("solve obstacle --n 256 --plot obstacle.png")
    xcg("solve ext_himmelbh --plot f.pdf")
    assert Path("out/picture.png").read_bytes().startswith(b"\x89PNG")
    assert Path("f.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    "how",
    ["objective", "value --jac model.py:gradient", "value --jac 3-point", "value --backend jax"],
)
def test_your_own_objective(xcg, model, how):
    xcg(f"solve model.py:{how} --x0 start.npy --out x.npy")
    np.testing.assert_allclose(np.load("x.npy"), np.full((2, 3), 2))


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("rosenbrock", "did you mean ext_rosenbrock"),
        ("ext_rosenbrock --n 3", "try --n 2"),
        ("ext_rosenbrock --method smar", "unknown method"),
        ("ext_rosenbrock --method fr:c1=0.5", "c1 < c2"),
        ("ext_rosenbrock --method fr:mu", "name=value"),
        ("ext_rosenbrock --n 1e12", "the limit on this machine"),
        ("ext_rosenbrock --out model.py/x.npy", "cannot be written"),
        ("ext_rosenbrock --plot f.txt", "must end in"),
        ("model.py:objective", "give --x0"),
        ("model.py --x0 start.npy", "model.py:objective"),
        ("model.py:absent --x0 start.npy", "no function absent"),
        ("other.py:objective --x0 start.npy", "no file other.py"),
        ("model.py:value --x0 start.npy", "gives no gradient"),
        ("model.py:misshapen --x0 start.npy", "gradient has shape"),
        ("model.py:objective --x0 absent.npy", "absent.npy"),
        ("model.py:objective --x0 pickled.npy", "pickles are never loaded"),
        ("model.py:objective --x0 start.npy --out start.npy", "--overwrite"),
    ],
)
def test_a_wrong_command_gives_one_line(xcg, model, command, message):
    np.save("pickled.npy", np.array([{}]))
    printed = xcg(f"solve {command}", code=2)
    assert message in printed
    assert printed.count("\n") == 1
    assert not np.load("start.npy").any()


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send these to one process")
@pytest.mark.parametrize(
    ("how", "ending"),
    [(["--jac", "3-point"], signal.SIGTERM), (["--backend", "jax"], signal.SIGINT)],
)
def test_a_signal_saves_the_best_point(tmp_path, how, ending):
    (tmp_path / "model.py").write_text(ENDLESS)
    np.save(tmp_path / "start.npy", [-1.2, 1.0])
    arguments = "model.py:objective --method model.py:rule --x0 start.npy --out x.npy"
    arguments += " --gtol 1e-6 --maxiter 1e9"  # plain steepest descent, with no check to help it
    with subprocess.Popen(
        [*HEEDING_CTRL_C, "solve", *arguments.split(), "--progress", *how],
        cwd=tmp_path, stderr=subprocess.PIPE, text=True,
    ) as process:  # fmt: skip
        while "f=" not in process.stderr.readline():  # the bar shows a step
            assert process.poll() is None
        process.send_signal(ending)
        assert "saved the best point" in process.stderr.read()
    assert process.returncode == 128 + ending
    x = np.load(tmp_path / "x.npy")
    assert abs(x[1] - x[0] ** 2) < 0.01


def test_list(xcg):
    printed = xcg("list")
    assert all(
        f"  {name} " in printed for name in ("smmar", "conmin", "deblur", "scipy-cg", "cutest")
    )


def test_cupy_without_a_gpu_is_one_clear_line():
    hidden = os.environ | {"CUDA_VISIBLE_DEVICES": ""}
    done = subprocess.run(
        [*COMMAND, "solve", "sphere", "--backend", "cupy"],
        capture_output=True,
        text=True,
        env=hidden,
    )
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert "CuPy" in done.stderr


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 -2.5\n3\n", [1, -2.5, 3]),
        ("x0\n1\n-2.5\n3e0\n", [1, -2.5, 3]),
        ("1,-2.5,3", [1, -2.5, 3]),
        ("1;-2,5;3\r\n", [1, -2.5, 3]),
        (",0\n0,1.0\n1,-2.5\n2,3\n", [1, -2.5, 3]),
        ("1.0,2\n3,4\n", [[1, 2], [3, 4]]),
    ],
)
def test_a_start_and_an_answer_as_text(xcg, model, text, expected):
    Path("start.csv").write_text(text)
    xcg("solve model.py:objective --x0 start.csv --maxiter 0 --out x.csv", code=1)
    assert np.loadtxt("x.csv", delimiter=",").tolist() == expected


def test_a_column_of_decimal_commas_is_not_taken_for_a_matrix(xcg, model):
    Path("start.csv").write_text("1,5\n2,5\n")
    assert "one number or two" in xcg("solve model.py:objective --x0 start.csv", code=2)


def test_one_number_as_the_start_and_as_bounds(xcg, model):
    xcg("solve model.py:objective --x0 3 --n 2 --lower 2.5 --out x.txt")
    assert np.loadtxt("x.txt").tolist() == [2.5, 2.5]


def test_an_answer_that_cannot_be_written_is_saved_elsewhere(xcg, model, monkeypatch):
    def full_disk(x, file, suffix):
        if "full" in Path(file.name).parent.name:
            raise OSError(28, "No space left on device")
        np.save(file, x)

    monkeypatch.setattr(saving, "write_array", full_disk)
    printed = xcg("solve model.py:objective --x0 start.npy --out full/x.npy", code=1)
    (spare,) = Path().glob("xcg-*-x.npy")
    assert spare.name in printed
    np.testing.assert_allclose(np.load(spare), 2)
    assert not list(Path("full").iterdir())


@pytest.mark.parametrize("name", ["pack/model.py", "pack.model"])
@pytest.mark.parametrize("centre", [3, 4])
def test_a_model_in_a_package_that_returns_lists(xcg, name, centre):
    Path("pack").mkdir()
    Path("pack/__init__.py").touch()
    Path("pack/data.py").write_text(f"c = {centre}")
    model = "from .data import c\ndef f(x):\n    return [sum((x - c) ** 2), list(2 * (x - c))]"
    Path("pack/model.py").write_text(model)
    xcg(f"solve {name}:f --x0 0 --n 2 --out x.npy")
    np.testing.assert_allclose(np.load("x.npy"), centre)


def test_a_terminal_that_is_not_utf_8(tmp_path):
    (tmp_path / "t.csv").write_text("problem,\u03b2,b\np,1,2\n", encoding="utf-8")
    ascii_only = os.environ | {"PYTHONIOENCODING": "ascii"}
    printed = subprocess.check_output([*COMMAND, "profile", "t.csv"], cwd=tmp_path, env=ascii_only)
    assert b"u03b2" in printed


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1.0D+00\n2.5d-1\n", [1, 0.25]),
        ('"1,200.5"\n"3"\n', [1200.5, 3]),
        ('"1.200,5";-2,5\n', [1200.5, -2.5]),
        ("1,5\t2,5\n", [1.5, 2.5]),
        ("Start of run 2\nx1,x2\n[1, 2]\n", [1, 2]),
        ("(1+2j)\n3\n", [1 + 2j, 3]),
        ("n/a\n1\n2\n", "line 1: 'n/a' is not"),
        ("#DIV/0!\n1\n", "line 1"),
        ("1.5x\n2\n", "line 1"),
        ("$5\n2\n", "line 1"),
        (",2.5\n3.0,4\n", "line 1"),
        ("1\n(2.25)\n", "line 2: .* may or may not be negative"),
        ('"1,200"\n3\n', "line 1: .* ambiguous"),
        ("1,200.5\n3.5\n", "line 1: .* one number or two"),
        ("1,5 2,5\n", "line 1: .* one number or two"),
        ("1,,3\n", "line 1"),
    ],
)
def test_a_start_is_read_or_refused_with_its_line(text, expected, tmp_path):
    (tmp_path / "x0.txt").write_text(text)
    if isinstance(expected, str):
        with pytest.raises(ValueError, match=expected):
            load_array(str(tmp_path / "x0.txt"))
    else:
        assert load_array(str(tmp_path / "x0.txt")).tolist() == expected


@pytest.mark.parametrize("flags", ["--method dl:t=0.2 --restart 7 --lower -0.5", "--backend jax"])
def test_a_checkpoint_and_going_on_from_it(xcg, flags):
    command = f"solve ext_rosenbrock --n 6 --json {flags}"
    whole = json.loads(xcg(command))
    xcg(f"{command} --checkpoint c.npz --maxiter 4", code=1)
    assert "pass --resume" in xcg(f"{command} --checkpoint c.npz", code=2)
    for change in ("--gtol 1e-3", "--upper 9", "--method fr", "--n 8"):
        assert "c.npz" in xcg(f"{command} --resume c.npz {change}", code=2)
    other = command.replace("ext_rosenbrock", "ext_white_holst")
    assert "another objective" in xcg(f"{other} --resume c.npz", code=2)
    assert json.loads(xcg(f"{command} --resume c.npz --maxiter 4", code=1))["nit"] == 8
    found = json.loads(xcg(f"{command} --checkpoint c.npz --resume"))
    assert (found["fun"], found["nfev"]) == (whole["fun"], whole["nfev"])
    assert "had ended already" in xcg(f"{command} --resume c.npz")


def test_limits_from_the_command(xcg):
    assert "Reached f_target" in xcg("solve ext_rosenbrock --n 2 --f-target 1 --method sd")
    assert "Reached max_time" in xcg("solve ext_rosenbrock --max-time 0", code=1)
    assert "no file mine.py" in xcg("solve sphere --line-search mine.py:search", code=2)
