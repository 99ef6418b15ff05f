"""The native core: tapes of the algorithm, and the C++ that replays them and sweeps vectors."""

import os

try:
    from xcg_backends.native import core as core
except ImportError as error:
    LOAD_ERROR = str(error)
else:
    LOAD_ERROR = ""

SWITCHES = ("XCG_NATIVE", "XCG_NUMBA")  # the first that is set; 0 asks for the reference path
THREAD_LIMITS = ("XCG_NUM_THREADS", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS")  # likewise
MOST_THREADS = 16  # by default; memory has no more to give
MOST_PAIRS = 100  # a tape grows with their square


def is_in_use() -> bool:
    if LOAD_ERROR:
        return False
    for name in SWITCHES:
        if core.is_set(name) and (value := os.environ.get(name)):
            return value != "0"
    return True


def thread_limit() -> int:
    for name in THREAD_LIMITS:
        text = os.environ.get(name, "").partition(",")[0].strip()
        if text.isdecimal() and int(text) > 0:
            return int(text)
        if text and name == THREAD_LIMITS[0]:
            raise ValueError(f"{name} must be a whole number, at least 1, not {text!r}")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, MOST_THREADS)
