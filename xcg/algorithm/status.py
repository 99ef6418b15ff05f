"""Why a solve ended."""

from enum import IntEnum


class Status(IntEnum):
    CONVERGED = 0
    MAXITER = 1
    MAXFEV = 2
    STALLED = 3
    BAD_GRADIENT = 4
    UNBOUNDED = 5
    NOT_FINITE = 6
    BLOCKED = 7
    BAD_PRECONDITIONER = 8
    CALLBACK = 9
    INTERRUPTED = 10
    MAX_TIME = 11
    TARGET = 12
    RUNNING = -1  # a `Solver` that is being stepped
