"""Why a solve ended."""

from enum import IntEnum


class Status(IntEnum):
    """Why a solve ended. `Result.message` says the same in words, with the figures.

    Attributes:
        CONVERGED: The convergence test holds at x. Only this status is a `success`.
        MAXITER: `maxiter` was reached.
        MAXFEV: `maxfev` was reached.
        STALLED: No step lowers f or the gradient.
        BAD_GRADIENT: f rises where the gradient says that it falls.
        UNBOUNDED: f fell extremely far, and x ran far away.
        NOT_FINITE: x0, f or the gradient is NaN or infinite at the start.
        BLOCKED: Every step downhill gives NaN or infinity.
        BAD_PRECONDITIONER: The preconditioner is not positive definite.
        CALLBACK: The callback raised StopIteration.
        INTERRUPTED: This result came with an exception.
        MAX_TIME: `max_time` was reached.
        TARGET: f reached `f_target`, but the convergence test does not hold.
        RUNNING: A `Solver` is being stepped.

    Examples:
        >>> import numpy as np, xcg
        >>> def fun(x):
        ...     return np.sum(np.cosh(x - 2)), np.sinh(x - 2)
        >>> xcg.minimize(fun, [0.0], jac=True, maxiter=0).status == xcg.Status.MAXITER
        True
    """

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
    RUNNING = -1
