"""When a solve ends."""

from xcg.points import Point, safe_range
from xcg.settings import Limits, Settings
from xcg.state import RUNNING, State
from xcg.status import Status
from xcg_backends.base import Backend
from xcg_backends.scalars import INF, NONE_YET, Flag, Scalar, not_, when, where


class Stopping:
    def __init__(self, backend: Backend, settings: Settings, limits: Limits, cost: int) -> None:
        self.backend, self.limits, self.order = backend, limits, settings.norm
        self.cost, self.max_passes = cost, limits.maxfev // cost  # cost: calls of fun in a pass
        shown = settings.history_rows > 0 or settings.has_progress
        self._always = shown or self.order in (2, -INF)
        # The 2-norm is at most this many times the chosen one, with room for rounding.
        self._reach = 2 * max(1.0, backend.size ** (0.5 - 1 / self.order))
        self._least_gg = safe_range(backend.precision)[0]

    def norm(self, point: Point) -> Scalar:
        """The gradient's norm. g.g must be in range."""
        if self.order == 2:
            return point.gg**0.5 / point.scale
        return self.backend.norm(point.g, self.order) / point.scale

    def norm_if_near(self, point: Point, tolerance: Scalar) -> Scalar:
        """The norm, or inf where g.g rules out convergence or is too small to be trusted."""
        wanted = point.gg >= self._least_gg
        if not self._always:
            wanted = wanted & (point.gg**0.5 <= self._reach * tolerance * point.scale)
        return self.backend.when(wanted, lambda _: self.norm(point), INF)

    def is_out_of_steam(self, state: State) -> Flag:
        """Whether the solve is about to end in a way that calls for the lowest point seen."""
        return (state.passes >= self.max_passes) | state.watch.is_stuck(state.passes)

    def status(self, state: State) -> Scalar:
        ends = (
            (state.norm <= state.tolerance)
            | self.is_out_of_steam(state)
            | (state.nit >= self.limits.maxiter)
            | (state.here.f < state.watch.floor)
            | state.called_off
            | not_(state.finite & state.heading.course.sound)
        )
        return when(ends, self._reason, RUNNING, state)

    def _reason(self, status: Scalar, state: State) -> Scalar:
        watch = state.watch
        stuck = watch.is_stuck(state.passes)
        by_priority = (
            (not_(state.finite), Status.NOT_FINITE),
            (state.norm <= state.tolerance, Status.CONVERGED),
            (state.here.f < watch.floor, Status.UNBOUNDED),
            (state.called_off, Status.CALLBACK),
            (stuck & watch.contradicts_gradient(self.backend.precision), Status.BAD_GRADIENT),
            (stuck & watch.blocked, Status.BLOCKED),
            (stuck, Status.STALLED),
            (state.nit >= self.limits.maxiter, Status.MAXITER),
            (state.passes >= self.max_passes, Status.MAXFEV),
            (not_(state.heading.course.sound), Status.BAD_PRECONDITIONER),
        )
        for holds, reason in reversed(by_priority):
            status = where(holds, NONE_YET + reason.value, status)
        return status
