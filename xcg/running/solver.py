"""`Solver`: a solve that can be stepped, run in pieces, saved, and begun again warm."""

import functools
import math
import os
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar, cast

from xcg.algorithm import methods
from xcg.algorithm.directions.products import Rule
from xcg.algorithm.iteration.state import Budget
from xcg.algorithm.line_searches.line import LineSearch
from xcg.algorithm.status import Status
from xcg.call.callback import Info
from xcg.call.result import Result
from xcg.call.settings import checked_call, checked_settings
from xcg.running import dispatch
from xcg.running.host.engine import STOP, Routine, quiet_context
from xcg.running.host.solve import Solve
from xcg_backends.choose import read_x0

if TYPE_CHECKING:
    from xcg.running.saving.snapshot import Pickled

Path = str | os.PathLike[str]
Member = TypeVar("Member", bound=Callable[..., Any])


def _exclusive(changes: bool, quietly: bool = True) -> Callable[[Member], Member]:
    """One thread has the solver at a time. Its callback or signal handler may read it."""

    def decorate(member: Member) -> Member:
        @functools.wraps(member)
        def guarded(self: "Solver", *args: Any, **kwargs: Any) -> Any:
            thread = threading.get_ident()
            users = self._users
            try:  # no call lies between taking and giving up, so Ctrl-C cannot skip either
                if users and users[0] != thread:
                    raise RuntimeError("another thread is using this solver; give each its own")
                self._users = (*users, thread)
                if users and changes:
                    name = member.__name__
                    raise RuntimeError(
                        f"{name}() cannot be called from within this solver's own run"
                    )
                with self._solve.setup.edge.on_device():
                    if quietly:
                        return quiet_context().run(member, self, *args, **kwargs)
                    return member(self, *args, **kwargs)
            finally:
                if not users or users[0] == thread:
                    self._users = users

        return cast(Member, guarded)

    return decorate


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

    _users: tuple[int, ...] = ()  # the thread that has it, once for each call under way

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
        options, start = locals(), read_x0(x0)
        settings = checked_settings(start.layout, options)
        if start.layout.is_jax:
            dispatch.refuse_tracing(start.parts, start.layout.fixed, bounds, settings.traceable)
        self._solve = Solve.of(settings._replace(keeps_curvature=True), start, bounds)

    # Stepping

    @property
    @_exclusive(changes=False)
    def done(self) -> bool:
        """Whether the solve has converged or failed. A spent budget does not end it."""
        engine = self._advanced().now.engine
        return engine.stage == STOP and engine.count("status") != Status.RUNNING

    @_exclusive(changes=True)
    def ask(self) -> Any:
        """The point at which f and its gradient are wanted. It is the same until `tell`."""
        solve = self._solve
        if solve.now.asked != solve.serial:
            self._refuse_if_done("ask")
            solve.refit(solve.now.kind._replace(differences=None))
            solve.allow(Budget())
            self._refuse_if_done("ask")
            solve.commit(asked=solve.serial, reason=Status.RUNNING)
        point = solve.now.engine.sweeps.trial_point()
        solve.now.engine.sweeps.release()
        return solve.setup.edge.unpack(point)

    @_exclusive(changes=True)
    def tell(self, f: Any, gradient: Any) -> None:
        """The value and the gradient at the point that `ask` gave.

        If an exception cuts it short, it may be repeated. The two count as one.
        """
        solve, edge = self._solve, self._solve.setup.edge
        if solve.now.asked is None:
            raise RuntimeError("no point is waiting for its value; call ask() before each tell()")
        if edge.layout.is_jax:
            dispatch.refuse_tracing(f, gradient)
        if solve.now.asked == solve.serial:
            solve.now.engine.sweeps.receive(*edge.take(f, gradient))
            solve.run_stage(Routine.one_pass)
        self._advanced().commit(asked=None)

    @property
    @_exclusive(changes=False)
    def result(self) -> Result:
        """How things stand. Later steps do not change it."""
        if self._solve.serial == 1:
            raise RuntimeError("there is no result before the first tell() or run()")
        return self._advanced().result()

    # Running

    @_exclusive(changes=True, quietly=False)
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
        if self._solve.now.reason != Status.INTERRUPTED:  # that run's result may have been lost
            self._refuse_if_done("run")
        call = checked_call(self._solve.setup.edge.size, fun, args, locals())
        return dispatch.go_on(self._advanced(), call)

    @_exclusive(changes=True)
    def warm_start(self, x0: Any = None) -> None:
        """The objective has changed. Keep the curvature, and forget f, g and the counts.

        The new solve starts from `x0`, or else from `result.x`.
        """
        old, edge = self._advanced(), self._solve.setup.edge
        if edge.layout.is_jax:
            dispatch.refuse_tracing(x0)
        if x0 is None and old.serial > 1:
            x0 = old.result().x
        sweeps = old.now.engine.sweeps
        start = sweeps.point(at_best=False)[0] if x0 is None else edge.pack(x0, "the new start")
        self._solve = old.successor(start)

    @_exclusive(changes=False)
    def hess_inv(self, v: Any) -> Any:
        """An estimate of the inverse Hessian, times `v`, which is like x0.

        It is only a guess in any direction in which the solve has not lately moved.
        """
        solve, (_, edge, _, times_m, _) = self._solve, self._solve.setup
        if not solve.keeps_curvature:
            raise ValueError(
                "a rule keeps no estimate of the Hessian; use method='auto' or 'ssbroyden'"
            )
        return edge.unpack(solve.curvature().times(edge.pack(v, "v"), times_m))

    # Saving

    @_exclusive(changes=False)
    def save(self, path: Path) -> None:
        """Write an .npz file. A crash leaves any older one whole. A signal handler may call it."""
        from xcg.running.saving import archive, snapshot

        archive.write(path, *snapshot.taken(self._solve))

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
        from xcg.running.saving import archive, snapshot

        solver, given = cls.__new__(cls), snapshot.Given(method, line_search, precondition, like)
        with archive.reading(path) as contents:
            solver._solve = snapshot.revived(*archive.upgraded(*contents), given)
        return solver

    @_exclusive(changes=False)
    def __getstate__(self) -> Any:
        from xcg.running.saving import snapshot

        return snapshot.pickled(self._solve)

    def __setstate__(self, state: Any) -> None:
        from xcg.running.saving import snapshot

        self._solve = snapshot.unpickled(state)

    @_exclusive(changes=True)
    def _adopt_memory(self, saved: "Pickled") -> bool:
        """Take over another solver's memory, if it fits. The options and bounds stay as they are.

        Returns whether the other had the same ones, so that the solve needs no warm start.
        """
        from xcg.running.saving import snapshot

        self._solve, can_go_on = snapshot.with_memory_from(self._solve, saved)
        return can_go_on

    def _advanced(self) -> Solve:
        """With all done that needs no evaluation, unless a call under way is seeing to that."""
        if len(self._users) == 1:
            self._solve.advance()
            self._solve.now.engine.sweeps.release()
        return self._solve

    def _refuse_if_done(self, action: str) -> None:
        self._advanced()
        if self.done:
            raise RuntimeError(
                f"{action}() came after the end of the solve ({self.result.status.name}); read "
                "solver.result, or call warm_start() to begin again, as for a new objective"
            )
