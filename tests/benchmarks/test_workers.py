"""A worker treats every run alike, and leaves nothing behind."""

import contextlib
import os
import platform
import threading

import numpy as np
import pytest

from xcg_benchmarks.running.runner import Worker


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
