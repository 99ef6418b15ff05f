"""The decisions on rare events: at the start, after a failed search, on rescaling, at the end."""

from collections.abc import Callable

from xcg.algorithm.directions import scales as diagonal
from xcg.algorithm.iteration import stopping, units, verdict
from xcg.algorithm.iteration.check.state import IDLE, OUTWARD
from xcg.algorithm.iteration.plan import Plan
from xcg.algorithm.iteration.progress import after_start, with_failures_reset
from xcg.algorithm.iteration.state import Direction, State
from xcg.algorithm.line_searches.first_step import FIRST_MOVE, GROWTH
from xcg_backends.scalars import (
    FALSE,
    INF,
    ONE,
    TRUE,
    ZERO,
    Flag,
    Scalar,
    clip,
    is_finite,
    maximum,
    minimum,
    not_,
    power_of_two_near,
    sqrt,
    when,
    where,
)
from xcg_backends.scalars.records import replace
from xcg_backends.sweeps import GradientSummary, SizeScaling, Trial

MARGIN_SHARE = 0.1  # of the tolerance
MARGIN_DECREASE = 1e-7  # of f


def choose_point(plan: Plan, state: State, shared: Callable[[Flag], Flag]) -> tuple[State, Flag]:
    """Chooses the point to restart from, and the gradient's scale.

    The flag says whether that is the best point, and not the iterate.
    """
    best, iterate, failed = state.best, state.iterate, state.search.failed
    lower = best.f + state.progress.f_noise(best.f, plan.eps) < iterate.f
    wanted = verdict.is_giving_up(state) | (failed & (lower | verdict.passes(state, best)))
    if state.check is not None:  # a check starts from the best point
        wanted |= (state.check.phase == OUTWARD) & (best.f < iterate.f)
    go_back = shared(wanted & (best.f < INF) & not_(verdict.is_solved(state)))
    iterate, best = where(go_back, (best, replace(best, f=INF)), (iterate, best))
    state = replace(state, iterate=iterate, best=best)

    largest_g, old_scale, tiny = state.iterate.largest_g, state.trial.scale, plan.precision.tiny
    fitting = 1 / power_of_two_near(clip(ONE * largest_g, ONE * tiny, ONE / tiny))
    rescale = stopping.is_out_of_range(plan, state) & (largest_g > 0) & (largest_g < INF)
    scale = where(rescale, fitting, old_scale)
    state.trial = replace(state.trial, scale=scale)
    if (scales := state.direction.scales) is not None:
        scales = diagonal.rescaled(scales, scale / old_scale, failed)
        state.direction = replace(state.direction, scales=scales)
    return state, go_back


def with_norm(plan: Plan, state: State, norm: Scalar) -> State:
    """Stores the iterate's exact gradient norm. At the start, `rtol` applies to it."""
    gradient_error = state.iterate.gradient_error
    sure = norm if gradient_error is None else norm - gradient_error
    relative = where(state.progress.is_at_start, plan.parameters.rtol * sure, ZERO)
    tolerance = maximum(state.tolerance, where(relative < INF, relative, ZERO))
    return replace(state, iterate=replace(state.iterate, norm=norm), tolerance=tolerance)


def off_singular_bounds(plan: Plan, state: State) -> State:
    """Keeps trials a margin inside the bounds if g is not finite on one, as for p log p at 0.

    The margin is too small to matter to f or to the gradient test. An iterate that may lie within
    the margin is moved out of it, and evaluated again.
    """
    point, progress = state.iterate, state.progress
    is_stuck = state.search.failed | verdict.is_stalled(state)
    is_blocked = is_stuck & progress.blocked & (state.bound_margin == 0)
    is_due = progress.hit_singular_bound | is_blocked
    within = (
        MARGIN_SHARE * state.tolerance / (ONE if plan.config.norm is None else plan.parameters.size)
    )
    harmless = MARGIN_DECREASE * abs(point.f) / point.largest_g
    bound_margin = minimum(
        where(within > 0, within, plan.eps), where(harmless > 0, harmless, plan.eps)
    )
    return replace(
        state,
        bound_margin=where(is_due, maximum(bound_margin, ONE * plan.min_g), state.bound_margin),
        progress=where(is_due, with_failures_reset(progress, state.counts.njev), progress),
        best=replace(state.best, f=where(is_blocked, INF, state.best.f)),
        check=state.check and replace(state.check, phase=where(is_due, IDLE, state.check.phase)),
        evaluates_iterate=is_blocked | (is_due & not_(point.largest_g < INF)),
    )


def restart(plan: Plan, state: State, summary: GradientSummary) -> tuple[State, SizeScaling]:
    """Starts a new line search along -g, perhaps scaled by the sizes of x, or ends the solve."""
    point, scale = state.iterate, state.trial.scale
    first = state.progress.is_at_start & not_(state.evaluates_iterate)
    slope, size = sqrt(abs(summary.gg)) / scale, maximum(summary.largest_x, ONE)
    progress = when(first, after_start, state.progress, point.f, slope, size, plan.precision)
    as_units, scales = units.takes_sizes_for_units(state, summary), state.direction.scales
    size_scaling = units.size_scaling(plan, state, summary, as_units)
    usable = (summary.gg > 0) & (summary.gg < INF)
    direction = Direction(
        gg=summary.gg,
        dd=summary.gg,
        theta=ONE,
        is_restart=state.counts.nit > 0,
        is_first_search=TRUE,
        is_usable=usable,
        memory=plan.directions.new_memory(),
        scales=scales and where(as_units, diagonal.FROM_SIZES, scales),
    )
    step = where(as_units, ONE * FIRST_MOVE, _opening_step(plan, state, summary))
    if (check := state.check) is not None:
        for_check = units.for_check(plan, state, summary, size_scaling)
        size_scaling, step = where(check.is_under_way, for_check, (size_scaling, step))
        check = replace(check, largest_x=summary.largest_x, asks_for_sizes=FALSE)
        check.first_largest_x = where(first, summary.largest_x, check.first_largest_x)
    trial = Trial(where(state.evaluates_iterate, ZERO, step), scale, use_diagonal=as_units)
    new = replace(state, trial=trial, direction=direction, progress=progress, check=check)
    new.is_first_trial = TRUE

    if point.gradient_error is not None:
        is_due = _needs_adaptive_differences(plan, new) & not_(point.gradient_error >= 0)
        new = when(is_due, _estimate_again, new)
    new.search = replace(state.search, failed=FALSE)
    finite = (
        is_finite(point.f)
        & ((point.largest_g < INF) | state.evaluates_iterate)
        & (summary.largest_x < INF)
    )
    new.status = verdict.status(plan, new, finite)
    new.stage = stopping.next_stage(plan, new, must_restart=FALSE)
    return new, size_scaling


def _needs_adaptive_differences(plan: Plan, state: State) -> Flag:
    """Whether fixed steps have proved too inaccurate."""
    is_lost = not_(state.direction.is_usable)
    if (check := state.check) is None:
        return verdict.is_stalled(state) | state.search.failed | is_lost
    if plan.config.axes:  # its Newton steps cost less, but cannot follow an f that runs away
        may_run_away = state.fall > abs(state.progress.first_f)
        return verdict.is_stalled(state) | (may_run_away & (check.phase == IDLE) & (check.f < INF))
    return check.is_under_way | is_lost


def _opening_step(plan: Plan, state: State, summary: GradientSummary) -> Scalar:
    point, scale, length = state.iterate, state.trial.scale, sqrt(summary.gg)
    if plan.config.preconditioned:
        step = 1 / scale
    else:
        first_step, eps = plan.search.first_step, plan.precision.eps
        step = first_step.opening(point.f * scale, point.largest_g * scale, summary, eps)
    step = where(
        state.step_history.last > 0, minimum(step, GROWTH * state.step_history.last / length), step
    )
    step = where(step > 0, step, 1 / length)
    return minimum(step, plan.max_move / maximum(sqrt(summary.dd), ONE))


def _estimate_again(state: State) -> State:
    """Switches from fixed-step to adaptive differences, and estimates the gradient at x again."""
    return replace(
        state,
        trial=replace(state.trial, step=ZERO),
        best=replace(state.best, f=INF),
        progress=with_failures_reset(state.progress, state.counts.njev),
        evaluates_iterate=TRUE,
        uses_adaptive_differences=TRUE,
        check=state.check and replace(state.check, phase=IDLE, f=INF),
    )
