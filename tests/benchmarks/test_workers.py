"""A worker treats every run alike, and leaves nothing behind."""

import contextlib
import ctypes
import os
import platform
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

from xcg_benchmarks.running import executors
from xcg_benchmarks.running.runner import BrokenWorker, Worker

IS_WINE = sys.platform == "win32" and hasattr(ctypes.windll.ntdll, "wine_get_version")


def pages_faulted_by_temporaries(rounds):
    import resource

    def temporaries():
        return len([np.ones(2**16) for _ in range(20)])

    temporaries()
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(rounds):
        temporaries()
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the settings are glibc's")
def test_the_first_run_does_not_fault_its_temporaries_in_again_and_again():
    pages_in_a_round = 20 * 2**16 * 8 // 4096
    with contextlib.closing(Worker("numpy")) as worker:
        assert worker.call(pages_faulted_by_temporaries, 50) < pages_in_a_round


def test_a_closed_worker_leaves_no_thread():
    before = set(threading.enumerate())
    with contextlib.closing(Worker("numpy")) as worker:
        assert worker.call(abs, -1) == 1
    assert set(threading.enumerate()) <= before


def test_a_plain_call_finds_no_kernel_that_an_earlier_job_compiled():
    with contextlib.closing(Worker("numpy", is_tuned=False)) as worker:
        assert worker.call(os.getenv, "CUPY_CACHE_IN_MEMORY") == "1"


@pytest.mark.parametrize("has_joblib", [True, False])
def test_a_hang_and_a_death_are_told_apart(has_joblib, monkeypatch):
    if IS_WINE and not has_joblib:
        pytest.skip("Python's own process pool hangs on Wine's pipes")
    monkeypatch.setattr(executors, "HAS_JOBLIB", has_joblib)
    deaths = [(os._exit, 1, False)]
    if hasattr(signal, "SIGKILL"):
        deaths.append((signal.raise_signal, signal.SIGKILL, True))
    with contextlib.closing(Worker("numpy")) as worker:
        assert worker.call(os.getenv, "JAX_PLATFORMS") == "cpu"
        with pytest.raises(TimeoutError):
            worker.call(time.sleep, 1000, timeout=0.1)
        for die, argument, is_killed in deaths:
            worker.close()
            with pytest.raises(BrokenWorker) as caught:
                worker.call(die, argument)
            assert worker.was_killed(caught.value) == is_killed


def test_only_the_benchmarks_need_joblib(tmp_path):
    code = """
import sys
sys.modules["joblib"] = None
import numpy as np, xcg
from xcg_benchmarks.cli import main

def f(x):
    return np.cosh(x - 1).sum(axis=-1), np.sinh(x - 1)

assert xcg.minimize(f, np.zeros(300_000), jac=True).success
assert xcg.minimize_batch(f, np.zeros((5000, 3)), jac=True).success.all()
assert main(["solve", "sphere"]) == 0
main("bench --problems sphere --n 2 --methods fr".split())
"""
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0 and "pip install joblib" in done.stderr, done.stderr
