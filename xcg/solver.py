"""`Solver`: a solve that can be stepped, run in pieces, saved, and begun again warm."""

import contextlib
import math
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from xcg import methods
from xcg.directions.products import Rule
from xcg.host import warm_start
from xcg.host.routines import Routine
from xcg.host.solve import PASS, STOP, Solve
from xcg.line_searches.line import LineSearch
from xcg.objective.gate import require_gradient
from xcg.observer import Info
from xcg.result import Result
from xcg.settings import NO_LIMIT, checked_call, checked_settings
from xcg.status import Status
from xcg_backends.choose import layout_of
from xcg_backends.edge.layout import is_traced

Path = str | os.PathLike[str]
TRACED = "a Solver runs in Python, so not under jit, vmap or grad; use xcg.minimize there"


class Solver:
    """The solve of `minimize`, in your hands. The options mean what they mean there.

    However it is broken up, it has the iterates and counts of an unbroken solve.

    >>> import numpy as np, xcg
    >>> solver = xcg.Solver(np.zeros(2))
    >>> while not solver.done:
    ...     x = solver.ask()
    ...     solver.tell(np.sum((x - 2) ** 2), 2 * (x - 2))
    >>> solver.result.x.round(6)
    array([2., 2.])
    """

    def __init__(
        self,
        x0: Any,
        *,
        bounds: Any = None,
        method: str | methods.Method | Rule = "auto",
        line_search: str | LineSearch | None = None,
        restart: str | int | None = None,
        gtol: float | None = None,
        rtol: float = 0.0,
        norm: float = math.inf,
        max_step: float | None = None,
        precondition: Callable[[Any], Any] | None = None,
    ) -> None:
        layout = layout_of(x0)
        if layout.is_jax:
            _refuse_tracing(x0, bounds, gtol, rtol, max_step)
        chosen = methods.method(method, line_search=line_search, restart=restart)
        settings = checked_settings(layout, chosen, gtol, rtol, norm, max_step, precondition)
        self._adopt(Solve.of(settings._replace(keeps_curvature=True), layout, x0, bounds))

    def _adopt(self, solve: Solve, has_asked: bool = False) -> None:
        solve.fit_engine(*solve.form)
        self._solve, self._has_asked = solve, has_asked
        self._lock, self._is_advancing = threading.RLock(), False

    # Stepping

    @property
    def done(self) -> bool:
        """Whether the solve has converged or failed. A spent budget does not end it."""
        with self._reading():
            solve = self._solve
            return solve.settle() == STOP and bool(solve.engine.state.status != Status.RUNNING)

    def ask(self) -> Any:
        """The point at which f and its gradient are wanted. It is the same until `tell`."""
        with self._advancing("ask"):
            solve = self._solve
            if not self._has_asked:
                self._refuse_if_done("ask")
                solve.fit_engine(None, solve.form[1])
                solve.engine.call(Routine.allow, (NO_LIMIT, NO_LIMIT, -math.inf))
                solve.reason, self._has_asked = Status.RUNNING, solve.settle() == PASS
                self._refuse_if_done("ask")
            return solve.edge.unpack(solve.sweeps.trial_point())

    def tell(self, f: Any, gradient: Any) -> None:
        """The value and the gradient at the point that `ask` gave."""
        with self._advancing("tell"):
            solve = self._solve
            if not self._has_asked:
                raise RuntimeError(
                    "no point is waiting for its value; call ask() before each tell()"
                )
            if solve.edge.layout.is_jax:
                _refuse_tracing(f, gradient)
            solve.sweeps.receive(*solve.edge.take(f, gradient))
            solve.one_pass()
            self._has_asked = False
            solve.settle()

    @property
    def result(self) -> Result:
        """How things stand. Later steps do not change it."""
        with self._reading():
            if not self._solve.has_begun():
                raise RuntimeError("there is no result before the first tell() or run()")
            self._solve.settle()
            return self._solve.result()

    # Running

    def run(
        self,
        fun: Callable[..., Any],
        args: Any = (),
        *,
        jac: Callable[..., Any] | bool | str | None = None,
        maxiter: int | None = None,
        maxfev: int | None = None,
        max_time: float | None = None,
        f_target: float | None = None,
        difference_step: Any = None,
        has_aux: bool = False,
        callback: Callable[[Info], object] | None = None,
        history: bool = False,
        progress: bool = False,
    ) -> Result:
        """Go on with the solve. The budgets are for this call, and the result's counts are totals.

        The objective must be the one so far; for another, call `warm_start` first.
        """
        with self._advancing("run", quietly=False):
            solve, layout = self._solve, self._solve.edge.layout
            self._refuse_if_done("run")
            limits = {"maxiter": maxiter, "maxfev": maxfev, "max_time": max_time}
            shown = {"callback": callback, "history": history, "progress": progress}
            others = {"f_target": f_target, "difference_step": difference_step, "has_aux": has_aux}
            call = checked_call(layout.size, fun, args, jac, **limits, **shown, **others)
            if not layout.is_jax:
                require_gradient(call.functions)
                self._has_asked = False
                return solve.run(call)

            from xcg.adapters.jax_arrays import run_on_host, staged_for_host

            objective = staged_for_host(call, layout)
            _refuse_tracing(objective and objective.captured, limits, f_target)
            self._has_asked = False
            return run_on_host(solve, call, objective, is_last=False)

    def warm_start(self, x0: Any = None) -> None:
        """The objective has changed. Keep the curvature, and forget f, g and the counts.

        The new solve starts from `x0`, or else from `result.x`.
        """
        with self._advancing("warm_start"):
            old = self._solve
            if old.edge.layout.is_jax:
                _refuse_tracing(x0)
            if x0 is None and old.has_begun():
                x0 = self.result.x
            start = old.sweeps.point(False)[0] if x0 is None else old.edge.pack(x0, "the new start")
            self._solve, self._has_asked = warm_start.successor(old, start), False

    def hess_inv(self, v: Any) -> Any:
        """An estimate of the inverse Hessian, times `v`, which is like x0.

        It is only a guess in any direction in which the solve has not lately moved.
        """
        with self._reading():
            solve, edge = self._solve, self._solve.edge
            if not solve.keeps_curvature:
                raise ValueError("a rule keeps no estimate of the Hessian; use method='auto'")
            return edge.unpack(solve.curvature().times(edge.pack(v, "v"), edge.xp, solve.times_m))

    # Saving

    def save(self, path: Path) -> None:
        """Write an .npz file. A crash leaves any older one whole."""
        from xcg.saving import archive, snapshot

        with self._reading():
            archive.write(path, *snapshot.taken(self._solve, self._has_asked))

    @classmethod
    def load(
        cls,
        path: Path,
        *,
        method: methods.Method | Rule | str | None = None,
        line_search: LineSearch | str | None = None,
        precondition: Callable[[Any], Any] | None = None,
        like: Any = None,
    ) -> "Solver":
        """Read what `save` wrote. No code is run from the file, so pass again any of your own.

        `like` stands for x0. It is needed if that was more than dicts, lists and tuples of arrays,
        and otherwise chooses another device or library.
        """
        from xcg.saving import archive, snapshot

        solver, given = cls.__new__(cls), snapshot.Given(method, line_search, precondition, like)
        with archive.reading(path) as (description, arrays):
            solver._adopt(*snapshot.revived(description, arrays, given))
        return solver

    def __getstate__(self) -> Any:
        from xcg.saving import snapshot

        with self._reading():
            return snapshot.pickled(self._solve, self._has_asked)

    def __setstate__(self, state: Any) -> None:
        from xcg.saving import snapshot

        self._adopt(*snapshot.unpickled(state))

    # Misuse

    def _refuse_if_done(self, action: str) -> None:
        if self.done:
            raise RuntimeError(
                f"{action}() came after the end of the solve ({self.result.status.name}); read "
                "solver.result, or call warm_start() to begin again, as for a new objective"
            )

    @contextlib.contextmanager
    def _reading(self, quietly: bool = True) -> Iterator[None]:
        """A callback or the objective may look at the solver. Another thread may not."""
        if not self._lock.acquire(blocking=False):
            raise RuntimeError("another thread is using this solver; give each its own")
        try:
            if self._solve.is_within_stage:
                raise RuntimeError("the solver is in the middle of a step; use it from a callback")
            errors = np.errstate(all="ignore") if quietly else contextlib.nullcontext()
            with self._solve.edge.on_device(), errors:
                yield
        finally:
            self._lock.release()

    @contextlib.contextmanager
    def _advancing(self, action: str, quietly: bool = True) -> Iterator[None]:
        with self._reading(quietly):
            if self._is_advancing:
                raise RuntimeError(f"{action}() cannot be called from within this solver's own run")
            self._is_advancing = True
            try:
                yield
            finally:
                self._is_advancing = False
                self._solve.sweeps.rest()


def _refuse_tracing(*values: Any) -> None:
    from xcg_backends.jax.staging import is_under_jit

    if is_traced(values) or is_under_jit():
        raise TypeError(TRACED)
