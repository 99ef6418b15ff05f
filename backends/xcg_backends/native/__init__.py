"""The native core: tapes of the algorithm, and the C++ that replays them and sweeps vectors."""

import functools
import inspect
import os
import warnings

try:
    from xcg_backends.native import core as core
except ImportError as error:
    LOAD_ERROR = str(error)
else:
    LOAD_ERROR = ""

# Of each list of variables, the first that is set counts.
SWITCHES = ("XCG_NATIVE", "XCG_NUMBA")  # 0 asks for the reference path
THREAD_LIMITS = ("XCG_NUM_THREADS", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS")
MAX_THREADS = 16  # by default; more would not increase the memory bandwidth
MAX_PAIRS = 100  # a tape's length grows with the square of the pairs
NO_CORE = (
    "xcg's C++ core is missing, so solves run in Python and can be many times slower. "
    "Run `xcg doctor` for the cause and the remedy, or set XCG_NATIVE=0 to silence this"
)


def is_missed() -> bool:
    """Whether the core is absent, although the user has not switched it off."""
    return bool(LOAD_ERROR) and next(filter(None, map(os.environ.get, SWITCHES)), "") != "0"


@functools.cache
def _warn_once() -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("xcg.", "xcg_backends.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(NO_CORE, RuntimeWarning, stacklevel=level)


def is_in_use() -> bool:
    """Whether solves use the core. Call it only for a solve, since it warns if there is none."""
    if LOAD_ERROR:
        if is_missed():
            _warn_once()
        return False
    for name in SWITCHES:
        if core.may_be_set(name) and (value := os.environ.get(name)):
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
    return min(cores or 1, MAX_THREADS)
