"""`Solver`: a solve that can be stepped, run in pieces, saved, and begun again warm."""

import functools
import math
import os
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar, cast

from xcg.algorithm import methods
from xcg.algorithm.directions.products import Rule
from xcg.algorithm.iteration.budget import Budget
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
Operation = TypeVar("Operation", bound=Callable[..., Any])
REENTERED = "cannot be called from within this solver's own run"


def _exclusive(changes: bool, quietly: bool = True) -> Callable[[Operation], Operation]:
    """Lets one thread use the solver at a time. Its callback or signal handler may read it."""

    def decorate(operation: Operation) -> Operation:
        @functools.wraps(operation)
        def guarded(self: "Solver", *args: Any, **kwargs: Any) -> Any:
            thread = threading.get_ident()
            holders = self._holders
            try:  # nothing is called between acquiring and releasing, so Ctrl-C cannot skip either
                if holders and holders[0] != thread:
                    raise RuntimeError("another thread is using this solver; give each its own")
                self._holders = (*holders, thread)
                if holders and changes:
                    raise RuntimeError(f"{operation.__name__}() {REENTERED}")
                with self._solve.setup.adapter.on_device():
                    if quietly:
                        return quiet_context().run(operation, self, *args, **kwargs)
                    return operation(self, *args, **kwargs)
            finally:
                if not holders or holders[0] == thread:
                    self._holders = holders

        return cast(Operation, guarded)

    return decorate


class Solver:
    """A solve that you can step, run in pieces, save, and start again warm.

    However it is broken up, it has the iterates and counts of an unbroken `minimize`. A call out of
    turn, such as `tell` before `ask`, raises `RuntimeError`.

    Args:
        x0: The start, as in `minimize`.
        bounds: The bounds, as in `minimize`.
        method: The method, as in `minimize`.
        line_search: The line search, as in `minimize`.
        restart: When to restart along -g, as in `minimize`.
        gtol: The tolerance on the gradient norm. None takes the default test of `minimize`.
        rtol: The same, relative to the first gradient.
        norm: The order of that norm.
        max_step: The most that any unknown may move in one trial step.
        precondition: About the inverse Hessian, as in `minimize`.

    Examples:
        >>> import numpy as np, xcg
        >>> solver = xcg.Solver(np.zeros(2))
        >>> while not solver.done:
        ...     x = solver.ask()
        ...     solver.tell(np.sum((x - 2) ** 2), 2 * (x - 2))
        >>> solver.result.x.round(6)
        array([2., 2.])
    """

    _holders: tuple[int, ...] = ()  # the thread that has it, once for each call under way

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
        precondition: Any = None,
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
        """Whether the solve has converged or failed. A spent budget does not end it.

        Once it is done, `ask` and `run` need a `warm_start`.
        """
        engine = self._advanced().current.engine
        return engine.stage == STOP and engine.count("status") != Status.RUNNING

    @_exclusive(changes=True)
    def ask(self) -> Any:
        """Get the next point at which f and its gradient are needed.

        Returns:
            The point, in the form of x0. It stays the same until `tell`.

        Examples:
            >>> import numpy as np, xcg
            >>> solver = xcg.Solver(np.zeros(2))
            >>> solver.ask()
            array([0., 0.])
        """
        solve = self._solve
        if solve.current.asked != solve.evaluation_id:
            self._refuse_if_done("ask")
            solve.reconfigure(solve.current.kind._replace(differences=None))
            solve.extend_budget(Budget())
            self._refuse_if_done("ask")
            solve.commit(asked=solve.evaluation_id, reason=Status.RUNNING)
        point = solve.current.engine.sweeps.trial_point()
        solve.current.engine.sweeps.release()
        return solve.setup.adapter.unpack(point)

    @_exclusive(changes=True)
    def tell(self, f: Any, gradient: Any) -> None:
        """Give the value and the gradient at the point from `ask`.

        If an exception interrupts this call, you may repeat it. The two count as one.

        Args:
            f: The value, a real scalar.
            gradient: The gradient, in the form of x0.

        Examples:
            >>> import numpy as np, xcg
            >>> solver = xcg.Solver(np.zeros(2))
            >>> x = solver.ask()
            >>> solver.tell(np.sum((x - 2) ** 2), 2 * (x - 2))
            >>> solver.result.fun
            8.0
        """
        solve, adapter = self._solve, self._solve.setup.adapter
        if solve.current.asked is None:
            raise RuntimeError("no point is waiting for its value; call ask() before each tell()")
        if adapter.layout.is_jax:
            dispatch.refuse_tracing(f, gradient)
        is_new = solve.current.asked == solve.evaluation_id
        if is_new and solve.receive(*adapter.take(f, gradient)):
            solve.run_stage(Routine.one_pass)
        self._advanced().commit(asked=None)

    @property
    @_exclusive(changes=False)
    def result(self) -> Result:
        """The `Result` so far, at any time after the first evaluation.

        Later steps do not change it. It has `success` only once the solve is done, or has met
        `f_target`, `ftol` or `xtol`.
        """
        if self._solve.evaluation_id == 1:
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
        ftol: float | None = None,
        xtol: float | None = None,
        difference_step: Any = None,
        has_aux: bool = False,
        callback: Callable[[Info], object] | None = None,
        history: bool = False,
        progress: bool = False,
    ) -> Result:
        """Go on with the solve, until it is done or this call's budget is spent.

        The objective must be the same as before. For another one, call `warm_start` first.

        Args:
            fun: The objective, as in `minimize`.
            args: More arguments for `fun` and `jac`.
            jac: The gradient, as in `minimize`.
            maxiter: The most iterations in this call.
            maxfev: The most calls of `fun` in this call.
            max_time: The most seconds for this call.
            f_target: Stop as soon as f is no higher than this.
            ftol: Stop with success once f has settled to this share, as in `minimize`. The solver
                is not `done` then, and can be run further.
            xtol: The same for x.
            difference_step: The step of finite differences: a number, or like x0.
            has_aux: Whether `fun` returns (f, aux) in place of f.
            callback: A function that gets an `Info` after each step.
            history: Whether to record each iteration in `result.history`.
            progress: Whether to show a progress bar.

        Returns:
            A `Result`, whose counts are totals over all calls.

        Examples:
            >>> import numpy as np, xcg
            >>> solver = xcg.Solver(np.zeros(2))
            >>> def fun(x):
            ...     return np.sum(np.cosh(x - [1, 3])), np.sinh(x - [1, 3])
            >>> solver.run(fun, jac=True, maxiter=1).success
            False
            >>> solver.run(fun, jac=True).success
            True
        """
        if self._solve.current.reason != Status.INTERRUPTED:  # that run's result may have been lost
            self._refuse_if_done("run")
        call = checked_call(self._solve.setup.adapter.size, fun, args, locals())
        return dispatch.resume(self._advanced(), call)

    @_exclusive(changes=True)
    def warm_start(self, x0: Any = None) -> None:
        """Begin a new solve, for an objective that has changed.

        It keeps the estimate of the Hessian, and forgets f, the gradient and the counts.

        Args:
            x0: The new start. None takes `result.x`.

        Examples:
            >>> import numpy as np, xcg
            >>> solver = xcg.Solver(np.zeros(2))
            >>> result = solver.run(lambda x: (np.sum((x - 2) ** 2), 2 * (x - 2)), jac=True)
            >>> solver.warm_start()
            >>> solver.run(lambda x: (np.sum((x - 3) ** 2), 2 * (x - 3)), jac=True).x.round(6)
            array([3., 3.])
        """
        old, adapter = self._advanced(), self._solve.setup.adapter
        if adapter.layout.is_jax:
            dispatch.refuse_tracing(x0)
        if x0 is None and old.evaluation_id > 1:
            x0 = old.result().x
        sweeps = old.current.engine.sweeps
        start = sweeps.point(at_best=False)[0] if x0 is None else adapter.pack(x0, "the new start")
        self._solve = old.warm_started(start)

    @_exclusive(changes=False)
    def hess_inv(self, v: Any) -> Any:
        """Multiply by the method's estimate of the inverse Hessian.

        The estimate is only a guess in any direction in which the solve has not lately moved. For
        standard errors, use `xcg.uncertainty`.

        Args:
            v: A vector in the form of x0.

        Returns:
            The product, in the form of x0.

        Examples:
            >>> import numpy as np, xcg
            >>> solver = xcg.Solver(np.zeros(2))
            >>> result = solver.run(lambda x: (np.sum((x - 2) ** 2), 2 * (x - 2)), jac=True)
            >>> solver.hess_inv(np.ones(2)).round(6)
            array([0.5, 0.5])
        """
        solve, adapter = self._solve, self._solve.setup.adapter
        if not solve.keeps_curvature:
            raise ValueError(
                "a rule keeps no estimate of the Hessian; use method='auto' or 'ssbroyden'"
            )
        learned = solve.preconditioner_of(curvature := solve.curvature())
        operator = learned.times if learned else solve.operator
        return adapter.unpack(curvature.times(adapter.pack(v, "v"), operator))

    # Saving

    @_exclusive(changes=False)
    def save(self, path: Path) -> None:
        """Write the solver to a file. A callback or a signal handler may call this too.

        Args:
            path: The name of the .npz file. A crash while writing leaves any older file whole.

        Examples:
            >>> import numpy as np, xcg
            >>> solver = xcg.Solver(np.zeros(2))
            >>> result = solver.run(lambda x: (np.sum((x - 2) ** 2), 2 * (x - 2)), jac=True)
            >>> solver.save("solver.npz")
            >>> xcg.Solver.load("solver.npz").result.x.round(6)
            array([2., 2.])
        """
        from xcg.running.saving import archive, snapshot

        archive.write(path, *snapshot.to_snapshot(self._solve))

    @classmethod
    def load(
        cls,
        path: Path,
        *,
        method: methods.Method | Rule | str | None = None,
        line_search: LineSearch | str | None = None,
        precondition: Any = None,
        like: Any = None,
    ) -> "Solver":
        """Read a file that `save` wrote. A damaged file raises `ValueError`.

        The file holds no code, so pass again any code of your own that the solver had.

        Args:
            path: The name of the file.
            method: Your own rule, if the solver had one.
            line_search: Your own line search, if it had one.
            precondition: Its preconditioner, if it had one.
            like: An example of x0. It is needed if x0 was more than dicts, lists and tuples of
                arrays. It can also move the solver to another device or library.

        Returns:
            A `Solver` that goes on where the saved one stood.

        Examples:
            >>> import numpy as np, xcg
            >>> solver = xcg.Solver(np.zeros(2))
            >>> result = solver.run(lambda x: (np.sum((x - 2) ** 2), 2 * (x - 2)), jac=True)
            >>> solver.save("solver.npz")
            >>> xcg.Solver.load("solver.npz").result.x.round(6)
            array([2., 2.])
        """
        from xcg.running.saving import archive, snapshot

        solver, given = cls.__new__(cls), snapshot.Given(method, line_search, precondition, like)
        with archive.reading(path) as contents:
            solver._solve = snapshot.from_snapshot(*archive.upgraded(*contents), given)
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

        self._solve, can_resume = snapshot.with_memory_from(self._solve, saved)
        return can_resume

    def _advanced(self) -> Solve:
        """The solve, advanced to its next evaluation, unless an outer call is running it."""
        if len(self._holders) == 1:
            self._solve.advance()
            self._solve.current.engine.sweeps.release()
        return self._solve

    def _refuse_if_done(self, action: str) -> None:
        self._advanced()
        if self.done:
            raise RuntimeError(
                f"{action}() came after the end of the solve ({self.result.status.name}); read "
                "solver.result, or call warm_start() to begin again, as for a new objective"
            )
