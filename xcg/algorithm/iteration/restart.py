"""The decisions on rare events: at the start, after a failed search, on rescaling, at the end."""

from collections.abc import Callable

from xcg.algorithm.directions import scales as diagonal
from xcg.algorithm.iteration import convergence, stopping, units
from xcg.algorithm.iteration.plan import Plan
from xcg.algorithm.iteration.probe import BY_SIZES, NO_LINE
from xcg.algorithm.iteration.progress import (
    after_start,
    with_clean_record,
)
from xcg.algorithm.iteration.state import Direction, State
from xcg.algorithm.line_searches.first_step import GROWTH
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
from xcg_backends.sweeps import Sizing, Survey, Trial

INSET_SHARE = 0.1  # of the tolerance
INSET_FALL = 1e-7  # of f


def choose_point(plan: Plan, state: State, shared: Callable[[Flag], Flag]) -> tuple[State, Flag]:
    """Where to go on from or end at, and at what scale. The flag says: at the best point."""
    best, iterate, failed = state.best, state.iterate, state.search.failed
    lower = best.f + state.progress.blur(best.f, plan.eps) < iterate.f
    # A probe is made at the best point. If it then finds nothing to gain, the solve stays there.
    is_lost = failed | state.probe.is_done
    wanted = convergence.is_giving_up(state) | (is_lost & (lower | best.meets(state.tolerance)))
    wanted &= not_(convergence.is_at_rounding(plan, state))
    wanted |= state.probe.line == BY_SIZES
    go_back = shared(wanted & (best.f < INF) & not_(convergence.is_solved(plan, state)))
    iterate, best = where(go_back, (best, replace(best, f=INF)), (iterate, best))
    state = replace(state, iterate=iterate, best=best)

    largest, old_scale, tiny = state.iterate.largest, state.trial.scale, plan.precision.tiny
    fitting = 1 / power_of_two_near(clip(ONE * largest, ONE * tiny, ONE / tiny))
    rescale = stopping.is_out_of_range(plan, state) & (largest > 0) & (largest < INF)
    scale = where(rescale, fitting, old_scale)
    state.trial = replace(state.trial, scale=scale)
    if (scales := state.direction.scales) is not None:
        scales = diagonal.rescaled(scales, scale / old_scale, failed)
        state.direction = replace(state.direction, scales=scales)
    return state, go_back


def with_norm(plan: Plan, state: State, norm: Scalar) -> State:
    """Take in the iterate's exact norm. At the start it sets the tolerance."""
    gradient_error = state.iterate.gradient_error
    sure = norm if gradient_error is None else norm - gradient_error
    relative = where(state.progress.is_at_start, plan.numbers.rtol * sure, ZERO)
    tolerance = maximum(state.tolerance, where(relative < INF, relative, ZERO))
    return replace(state, iterate=replace(state.iterate, norm=norm), tolerance=tolerance)


def off_singular_bounds(plan: Plan, state: State) -> State:
    """If g is not finite on a bound, as that of p log p is not at 0, keep a little inside them.

    The inset is too small to matter to the gradient test, or to f. An iterate that may lie outside
    it already is moved in, and evaluated again.
    """
    point, progress = state.iterate, state.progress
    in_trouble = state.search.failed | convergence.is_stuck(state)
    is_blocked = in_trouble & progress.blocked & (state.inset == 0)
    is_due = progress.hit_singular_bound | is_blocked
    within = INSET_SHARE * state.tolerance / (ONE if plan.shape.norm is None else plan.numbers.size)
    harmless = INSET_FALL * abs(point.f) / point.largest
    inset = minimum(where(within > 0, within, plan.eps), where(harmless > 0, harmless, plan.eps))
    return replace(
        state,
        inset=where(is_due, maximum(inset, ONE * plan.least_g), state.inset),
        progress=where(is_due, with_clean_record(progress, state.counts.njev), progress),
        best=replace(state.best, f=where(is_blocked, INF, state.best.f)),
        probe=replace(state.probe, line=where(is_due, NO_LINE, state.probe.line)),
        is_at_iterate=is_blocked | (is_due & not_(point.largest < INF)),
    )


def restart(plan: Plan, state: State, survey: Survey) -> tuple[State, Sizing]:
    """Begin anew along the steepest descent, which `survey` describes, or by the sizes; or end."""
    point, scale = state.iterate, state.trial.scale
    first = state.progress.is_at_start & not_(state.is_at_iterate)
    slope, size = sqrt(abs(survey.gg)) / scale, maximum(survey.largest_x, ONE)
    progress = when(first, after_start, state.progress, point.f, slope, size, plan.precision)
    as_units, scales = units.takes_sizes_for_units(state, survey), state.direction.scales
    sizing = units.sizing(plan, state, survey, as_units)
    usable = (survey.gg > 0) & (survey.gg < INF)
    direction = Direction(
        gg=survey.gg,
        dd=survey.gg,
        theta=ONE,
        is_restart=state.counts.nit > 0,
        is_opening=TRUE,
        is_usable=usable,
        memory=plan.directions.new_memory(),
        scales=scales and where(as_units, diagonal.FROM_SIZES, scales),
    )
    step = where(
        sizing.is_wanted, units.first_step(plan, state, sizing), _opening_step(plan, state, survey)
    )
    trial = Trial(where(state.is_at_iterate, ZERO, step), scale, use_diagonal=as_units)
    new = replace(state, trial=trial, direction=direction, progress=progress, is_new_line=TRUE)

    if point.gradient_error is not None:
        in_trouble = (
            state.search.failed
            | convergence.is_stuck(state)
            | not_(usable)
            | state.probe.is_under_way
        )
        new = when(in_trouble & not_(point.gradient_error >= 0), _estimate_again, new)
    new.search = replace(state.search, failed=FALSE)
    finite = (
        is_finite(point.f)
        & ((point.largest < INF) | state.is_at_iterate)
        & (survey.largest_x < INF)
    )
    new.status = stopping.status(plan, new, finite)
    new.stage = stopping.next_stage(plan, new, must_restart=FALSE)
    return new, sizing


def _opening_step(plan: Plan, state: State, survey: Survey) -> Scalar:
    point, scale, length = state.iterate, state.trial.scale, sqrt(survey.gg)
    if plan.shape.preconditioned:
        step = 1 / scale
    else:
        first_step, eps = plan.search.first_step, plan.precision.eps
        step = first_step.opening(point.f * scale, point.largest * scale, survey, eps)
    step = where(state.moves.last > 0, minimum(step, GROWTH * state.moves.last / length), step)
    step = where(step > 0, step, 1 / length)
    return minimum(step, plan.furthest / maximum(sqrt(survey.dd), ONE))


def _estimate_again(state: State) -> State:
    """Quick finite differences have failed. Take careful ones from now on, first at x itself."""
    return replace(
        state,
        trial=replace(state.trial, step=ZERO),
        best=replace(state.best, f=INF),
        progress=with_clean_record(state.progress, state.counts.njev),
        is_at_iterate=TRUE,
        is_careful=TRUE,
        probe=replace(state.probe, line=NO_LINE),
    )
