"""What a solve on the host hands to its `Learner`, and when it takes the operator away."""

from dataclasses import replace
from typing import Any

from xcg.algorithm.directions.auto import Schedule
from xcg.algorithm.iteration import verdict
from xcg.algorithm.iteration.budget import NO_LIMIT
from xcg.algorithm.iteration.check.state import IDLE
from xcg.algorithm.iteration.progress import with_failures_reset
from xcg.algorithm.iteration.state import RUNNING, State
from xcg.algorithm.preconditioning.learned import zero_unless
from xcg.algorithm.preconditioning.learner import SMALLEST_SIZE, Learner
from xcg.algorithm.preconditioning.pairs import Pair, scaled_to_float32
from xcg.algorithm.status import Status
from xcg.running.host.engine import RESTART, Engine
from xcg_backends.arrays import Array
from xcg_backends.arrays.layout import Layout, namespace_of
from xcg_backends.scalars.records import named_leaves
from xcg_backends.sweeps.vectors import Operator

NO_STEPS = {"step_history.last": 0.0, "step_history.longest": 0.0}  # they were in another metric
MIN_GAIN_RATIO = 0.01  # of two steps in a row; below it, the method needs no help yet
NOISE_EXPONENT = 1.5  # of eps; the pair of so small a gain is mostly rounding, and spoils a fit
ZERO_SUM = 1e-4  # of a vector's norm; far above float32's rounding, and rare by chance
UNUSABLE = Status.BAD_PRECONDITIONER, Status.STALLED  # what a restart makes of a bad operator


def first_learner(schedule: Schedule, layout: Layout) -> Learner | None:
    """A solve learns a preconditioner if it learns a diagonal, and stores two pairs."""
    storage = schedule.first.storage
    learns = layout.size >= SMALLEST_SIZE and storage.diagonal and storage.pairs >= 2
    return Learner() if learns else None


def try_at(learner: Learner | None, schedule: Schedule) -> int:
    return learner.try_at if learner and schedule.first.storage.pairs else NO_LIMIT


def operator_of(learner: Learner | None) -> Operator | None:
    if not (learner and learner.in_use):
        return None
    times, holds_zeros = learner.in_use.times, learner.in_use.holds_zeros
    if not learner.keeps_sum:
        return times

    def keeping_sum(v: Array) -> Array:
        """Callers conserve the sum of x by taking the mean out of the gradient."""
        xp = namespace_of(v)
        is_free = xp.astype(v != 0, v.dtype) if holds_zeros else xp.ones_like(v)
        shares = is_free / xp.sum(is_free)
        z = times(v - shares * xp.sum(v))
        return z - shares * xp.sum(z)

    return keeping_sum


def _adds_up_to_zero(v: Array) -> bool:
    xp, (unit, _) = namespace_of(v), scaled_to_float32(v)
    return bool(abs(xp.sum(unit, dtype=v.dtype)) < ZERO_SUM * xp.linalg.vector_norm(unit))


def after_try(learner: Learner, engine: Engine) -> Learner:
    sweeps, pairs = engine.sweeps, []
    v, (scale,) = sweeps.contents(), engine.numbers("trial.scale")
    *_, older, newest = engine.numbers("direction.memory.sy")
    (f,), (first_f,) = engine.numbers("iterate.f"), engine.numbers("progress.first_f")
    noise = sweeps.adapter.precision.eps**NOISE_EXPONENT * min(abs(f), first_f - f) * scale
    if older > 0 and newest > max(MIN_GAIN_RATIO * older, noise):
        by_s = by_y = [1.0, 1.0]
        if sweeps.storage.float32_pairs:
            by_s, by_y = (engine.numbers(f"direction.memory.scales.{side}") for side in "sy")
        pairs = [
            Pair(v.s_rows[k], v.y_rows[k], by_s[k], by_y[k] / scale, sweeps.box is not None)
            for k in (-2, -1)
        ]
    diagonal = v.diagonal if engine.count("trial.use_diagonal") else None
    new = learner.after_try(engine.count("counts.nit"), sweeps.adapter.layout, pairs, diagonal)
    if new.in_use and not learner.in_use:
        keeps_sum = sweeps.box is None and all(map(_adds_up_to_zero, (v.gradient, pairs[-1].y)))
        has_zeros = bool(sweeps.adapter.xp.any(v.gradient == 0))
        return new._replace(may_move_held=has_zeros, keeps_sum=keeps_sum)
    if new.in_use and new.keeps_sum and not _adds_up_to_zero(v.gradient):  # it was by chance
        return new._replace(keeps_sum=False, operator=replace(new.in_use))
    return new


def may_move_held(learner: Learner | None) -> bool:
    """Callers hold an unknown by giving it a gradient of 0, and M would move it.

    But the gradient is also 0 in a flat region that the steps have yet to reach, and M gains most
    by moving that. The first trial along M g tells the two apart: a held unknown's stays 0.
    """
    return bool(
        learner and learner.may_move_held and learner.in_use and not learner.in_use.holds_zeros
    )


def holding_operator(learner: Learner, is_free: Array) -> Operator:
    """Its first product also moves the flat regions. After that only held unknowns have a 0."""
    usual = operator_of(learner)
    assert usual and learner.operator
    unmasked = replace(learner.operator, holds_zeros=False)
    masks = [] if learner.keeps_sum else [is_free]
    return lambda v: zero_unless(masks.pop(), unmasked.times(v)) if masks else usual(v)


def must_set_aside(engine: Engine) -> bool:
    """Whether the solve is failing, or is about to be checked.

    The metric may have caused the failure. It may also hide unknowns from the check, as it has
    from the method.
    """
    if engine.stage != RESTART:
        return engine.count("status") in UNUSABLE
    state = engine.state
    is_unusable = not state.direction.is_usable and state.iterate.largest_g > 0
    is_lost = state.search.failed or is_unusable or verdict.is_stalled(state)
    is_over = verdict.is_solved(state) or state.progress.has_diverged
    return bool((is_lost or state.is_checking) and not is_over)


def second_chance(state: State) -> dict[str, Any]:
    """The leaves that let a solve in trouble go on with the diagonal."""
    if state.is_checking and not state.search.failed:
        return {}
    progress = named_leaves(with_failures_reset(state.progress, state.counts.njev), "progress")
    return progress | {"check.phase": IDLE, "status": RUNNING}
