"""The loop of a batch: one call of the objective, and then a pass for every member that runs."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from xcg.algorithm.directions.by_rule import ByRule
from xcg.algorithm.iteration.reports import Termination
from xcg.algorithm.line_searches.catalogue import BUILT_IN
from xcg.algorithm.status import Status
from xcg.call.result import Result, attach_result, result_of
from xcg.call.settings import Call, RunKind, Settings
from xcg.running.batched.differences import by_differences
from xcg.running.batched.inputs import Inputs
from xcg.running.batched.members import TERMINATION_COLUMNS, Members
from xcg.running.batched.objective import RowObjective
from xcg.running.batched.recording import LaneRecording, checked_recording, is_small, recording_of
from xcg.running.batched.sequential import SequentialMembers
from xcg.running.batched.vectorized import VectorizedMembers
from xcg.running.host.engine import quiet_context
from xcg_backends.arrays import Array
from xcg_backends.arrays.host import HostAdapter
from xcg_backends.arrays.layout import Layout, Start
from xcg_backends.choose import batch_lanes
from xcg_backends.native.lanes import Lanes


def recording_for(
    settings: Settings, call: Call, row: Layout, bounded: bool
) -> LaneRecording | None:
    """None if the members are large, or if the rule or the search needs real numbers."""
    schedule, method = settings.schedule(row.size), settings.method
    if not is_small(row.size, schedule.first.storage):
        return None
    config = settings.config(schedule.first, row, bounded, _kind_of(call))
    try:
        quietly, rule = quiet_context().run, None
        if isinstance(method.directions, ByRule):
            rule = method.fixed_rule or quietly(checked_recording, method.rule())
        config = config._replace(tracks_evaluation_ids=False)
        return quietly(recording_of, config, settings.norm, row.size, rule)
    except Exception:  # a true fault in the user's code will be raised again with real numbers
        is_built_in = method.fixed_rule or not isinstance(method.directions, ByRule)
        if is_built_in and type(method.line_search) in BUILT_IN:
            raise
        return None


def _kind_of(call: Call) -> RunKind:
    """The progress bar of a batch shows no norm."""
    return call.kind._replace(shows_norm=False)


def start_of(adapter: HostAdapter, inputs: Inputs) -> list[Array]:
    """x0, and then any lower and upper bounds, with a row for each member."""
    xp, packed, parts = adapter.xp, adapter.pack_bounds(inputs.box), inputs.start.parts
    flat = [adapter.from_parts(parts), *([] if packed is None else [packed.lower, packed.upper])]
    return [xp.reshape(xp.broadcast_to(a, (adapter.size,)), (parts[0].shape[0], -1)) for a in flat]


def run(
    settings: Settings,
    call: Call,
    inputs: Inputs,
    objective: RowObjective,
    recording: LaneRecording | None,
    lanes: Lanes,
) -> Result:
    """Runs the passes until every member has ended. Any exception gains a `result`."""
    start, size = start_of(objective.adapter, inputs), inputs.row.layout.size
    if recording is not None and objective.adapter.xp is np:
        start = list(map(lanes.xp.asarray, start))
    members: Members
    differenced = call.differences and by_differences(settings, call, objective, start)
    if recording is None:
        members = SequentialMembers(settings, call.budget, _kind_of(call), inputs.row, start)
    else:
        parameters = settings.parameters(settings.schedule(size), size, call.differences)
        members = VectorizedMembers(recording, parameters, call.budget, lanes, start)
    evaluate = differenced or (lambda running: objective(running.trials, running.ids))
    quietly, has_begun = quiet_context().run, False

    def result(reason: Status) -> Result:
        quietly(members.stop, reason)
        if objective.adapter.xp is np and members.xp is not np:  # CuPy has held them for JAX
            return quietly(_result_from, np, members.table.get(), objective)
        return quietly(_result_from, members.xp, members.table, objective)

    try:
        with _progress(call.progress, members) as show:
            while members.running:
                if has_begun and call.deadline is not None and time.monotonic() >= call.deadline:
                    break
                quietly(members.advance, *quietly(evaluate, members))
                has_begun = True
                show()
        return result(Status.MAX_TIME)
    except BaseException as error:
        attach_result(error, lambda: result(Status.INTERRUPTED) if has_begun else None)
        raise
    finally:
        members.release()


@contextlib.contextmanager
def _progress(is_wanted: bool, members: Members) -> Iterator[Callable[[], object]]:
    if not is_wanted:
        yield lambda: None
        return
    from tqdm.auto import tqdm

    with tqdm(desc="xcg", total=members.running, unit="member") as bar:
        yield lambda: bar.update(bar.total - members.running - bar.n)


def empty_result(call: Call, start: Start) -> Result:
    """`start` has one member, to stand for those that are missing."""
    adapter, _ = batch_lanes(start, are_small=False)
    with adapter.on_device():
        table = np.empty((0, TERMINATION_COLUMNS + 2 * start.layout.size))
        return _result_from(np, table, RowObjective(adapter, call, ()))


def _result_from(xp: Any, table: Array, objective: RowObjective) -> Result:
    adapter, size = objective.adapter, (table.shape[1] - TERMINATION_COLUMNS) // 2
    widest = np.int64(adapter.layout.xp.finfo(adapter.layout.widest_float).bits)

    def converted(array: Array, kind: str = "float", bits: Any = widest) -> Array:
        dtype = getattr(xp, f"{kind}{min(bits, widest)}")
        return adapter.upload(xp.astype(array, dtype, copy=True))

    def points(first: int) -> Array:
        rows = table[:, first : first + size].reshape(len(table), *objective.shape)
        return converted(rows, bits=adapter.precision.bits)

    termination = Termination._make(table[:, k] for k in range(TERMINATION_COLUMNS))
    x, gradient = points(TERMINATION_COLUMNS), points(TERMINATION_COLUMNS + size)
    f = converted(termination.f, bits=objective.value_bits)
    as_count = functools.partial(converted, kind="int")
    return result_of(x, f, gradient, termination, as_count=as_count, as_float=converted)
