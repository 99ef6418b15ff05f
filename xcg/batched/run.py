"""The loop of a batch: one call of the objective, and then a pass for every member that runs."""

import contextlib
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from xcg.batched.in_turn import InTurn
from xcg.batched.members import ENDING_COLUMNS, Members
from xcg.batched.objective import RowObjective
from xcg.batched.recording import RecordedRule, Recording, is_small, recording_of
from xcg.batched.together import Together
from xcg.directions.by_rule import ByRule
from xcg.host.engine import quiet_context
from xcg.iteration.outcome import Ending
from xcg.line_searches.identity import BUILT_IN
from xcg.result import Result, attach_result
from xcg.settings import PLAIN_RUN, Call, Settings
from xcg.status import Status
from xcg_backends.edge import Array, Box
from xcg_backends.edge.host import HostEdge
from xcg_backends.edge.layout import Layout
from xcg_backends.native.lanes import Lanes
from xcg_backends.scalars.records import register_with_jax


def recording_for(settings: Settings, row: Layout, bounded: bool) -> Recording | None:
    """None if the members are large, or if the rule or the search needs real numbers."""
    schedule, method = settings.schedule(row.size), settings.method
    if not is_small(row.size, schedule.first.storage):
        return None
    shape = settings.shape(schedule.first, row, bounded, PLAIN_RUN)
    try:
        rule = RecordedRule.of(method.rule()) if isinstance(method.directions, ByRule) else None
        shape = shape._replace(numbers_points=False)
        return quiet_context().run(recording_of, shape, settings.norm, row.size, rule)
    except Exception:  # a real fault in the user's code will come again with numbers
        is_ours = method.fixed_rule or not isinstance(method.directions, ByRule)
        if is_ours and type(method.line_search) in BUILT_IN:
            raise
        return None


def members_of(
    settings: Settings, call: Call, row: Layout, edge: HostEdge, x0: Array, box: Box | None,
    tapes: tuple[Recording, Lanes] | None,
) -> Members:  # fmt: skip
    xp, packed = edge.xp, edge.pack_bounds(box)
    flat = [edge.pack(x0, "x0"), *([] if packed is None else [packed.lower, packed.upper])]
    start = [xp.reshape(xp.broadcast_to(a, (edge.size,)), (-1, row.size)) for a in flat]
    if tapes is None:
        return InTurn(settings, call.budget, row, start)
    numbers = settings.numbers(settings.schedule(row.size), row.size, None)
    return Together(tapes[0], numbers, call.budget, tapes[1], start)


def run(members: Members, objective: RowObjective, call: Call) -> Result:
    """An exception gains a `result`."""
    quietly, has_begun = quiet_context().run, False

    def result(reason: Status) -> Result:
        quietly(members.stop, reason)
        return quietly(result_from, members.xp, members.table, objective)

    try:
        with _progress(call.progress, members) as show:
            while members.running:
                if has_begun and call.deadline is not None and time.monotonic() >= call.deadline:
                    break
                quietly(members.advance, *objective(members.trials, members.numbers))
                has_begun = True
                show()
        return result(Status.MAX_TIME)
    except BaseException as error:
        attach_result(error, lambda: result(Status.INTERRUPTED) if has_begun else None)
        raise
    finally:
        members.release()


@contextlib.contextmanager
def _progress(is_wanted: bool, members: Members) -> Iterator[Any]:
    if not is_wanted:
        yield tuple
        return
    from tqdm.auto import tqdm

    with tqdm(desc="xcg", total=members.running, unit="member") as bar:
        yield lambda: bar.update(bar.total - members.running - bar.n)


def result_from(xp: Any, table: Array, objective: RowObjective) -> Result:
    register_with_jax()
    edge, size = objective.edge, (table.shape[1] - ENDING_COLUMNS) // 2
    widest = np.int64(edge.layout.xp.finfo(edge.layout.widest_float).bits)

    def converted(array: Array, kind: str = "float", bits: Any = widest) -> Array:
        return edge.upload(xp.astype(array, getattr(xp, f"{kind}{min(bits, widest)}"), copy=True))

    def points(first: int) -> Array:
        rows = table[:, first : first + size].reshape(len(table), *objective.shape)
        return converted(rows, bits=edge.precision.bits)

    ending = Ending._make(table[:, k] for k in range(ENDING_COLUMNS))
    counts = ending.status, ending.nit, ending.nfev, ending.njev, ending.nrestart
    x, gradient = points(ENDING_COLUMNS), points(ENDING_COLUMNS + size)
    f = converted(ending.f, bits=objective.value_bits)
    details = {name: converted(column) for name, column in ending.details().items()}
    whole = [converted(count, "int") for count in counts]
    return Result(x, f, gradient, *whole, None, details)  # type: ignore[call-arg]
