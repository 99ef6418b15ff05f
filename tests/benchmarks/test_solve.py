"""`xcg solve`, `xcg list` and `xcg doctor`."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.support import cuda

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


def test_summary_json_and_exit_code(xcg):
    assert "Converged" in xcg("solve ext_rosenbrock --n 1e3 --method mscg:c2=0.3,restart=powell")
    summary = json.loads(xcg("solve ext_rosenbrock --dtype float32 --maxiter 3 --json", code=1))
    assert (summary["success"], summary["status"], summary["nit"]) == (False, "maxiter", 3)


def test_plots(xcg):
    xcg("solve deblur --n 256 --plot out/picture.png")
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


@pytest.mark.parametrize("how", [["--jac", "3-point"], ["--backend", "jax"]])
def test_ctrl_c_saves_the_best_point(tmp_path, how):
    (tmp_path / "model.py").write_text(ENDLESS)
    np.save(tmp_path / "start.npy", [-1.2, 1.0])
    arguments = "model.py:objective --method model.py:rule --x0 start.npy --out x.npy --maxiter 1e9"
    with subprocess.Popen(
        [*HEEDING_CTRL_C, "solve", *arguments.split(), "--progress", *how],
        cwd=tmp_path, stderr=subprocess.PIPE, text=True,
    ) as process:  # fmt: skip
        while "f=" not in process.stderr.readline():  # the bar shows a step
            assert process.poll() is None
        process.send_signal(signal.SIGINT)
        assert "saved the best point" in process.stderr.read()
    assert process.returncode == 130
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


def test_doctor(xcg, monkeypatch):
    for name, value in cuda.environment().items():
        monkeypatch.setenv(name, value)
    lines = dict(line.split(maxsplit=1) for line in xcg("doctor").splitlines())
    assert all(lines[name].startswith("works on") for name in ("numpy", "jax-cpu", "cupy"))
    assert lines["jax-gpu"].startswith("works on") or "pip install" in lines["jax-gpu"]
