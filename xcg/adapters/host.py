"""Runs the loop in Python, on the sweeps that suit x0."""

import contextlib
import functools
from collections.abc import Callable

import numpy as np

from xcg.iteration.loop import Loop
from xcg.iteration.outcome import News, Outcome
from xcg.objective.differences import checked_steps
from xcg.objective.gate import Objective
from xcg.observer import Observer
from xcg.result import Result, result_of, with_plain_numbers
from xcg.settings import Call
from xcg_backends.choose import host_backend, host_edge
from xcg_backends.edge.host import Edge
from xcg_backends.edge.layout import Layout
from xcg_backends.scalars import FALSE, Flag


def solve(call: Call, layout: Layout) -> Result:
    settings, limits = call.options_for(layout)
    edge = host_edge(layout, settings.schedule.needs_matrix)
    objective = Objective(edge, call.functions, call.args)
    observer = Observer(call.callback, call.progress, edge.unpack)
    listener = functools.partial(_tell, observer) if observer.is_active else None
    with edge.on_device(), np.errstate(all="ignore"), contextlib.closing(observer):
        box = edge.pack_bounds(call.checked_box(layout))
        storage, needs_matrix = settings.schedule.first.storage, settings.schedule.needs_matrix
        backend = host_backend(edge, box, storage, objective.preconditioned, needs_matrix)
        x0, steps = edge.from_parts(layout.start), checked_steps(call.difference_step, edge)
        loop = Loop(backend, objective, settings, limits, listener, x0, steps)
        try:
            return _result(loop.run(), edge)
        except KeyboardInterrupt as stop:
            outcome = loop.best_so_far()
            vars(stop)["result"] = None if outcome is None else _result(outcome, edge)
            raise
        finally:
            backend.close()


def _tell(observer: Observer, is_news: Flag, news: Callable[[], News]) -> Flag:
    return FALSE | observer(news()) if is_news else FALSE


def _result(outcome: Outcome, edge: Edge) -> Result:
    outcome.f = float(outcome.f)
    return with_plain_numbers(result_of(outcome, edge))
