"""Finite differences for a batch: those of a single solve, run on arrays over the members."""

from collections.abc import Callable
from typing import Any

import numpy as np

from xcg.algorithm.objective.coordinates import Coordinates, T, U
from xcg.algorithm.objective.differences import DifferenceEstimator, checked_steps, ranges_of
from xcg.call.settings import Call, Settings
from xcg.running.batched.members import Members
from xcg.running.batched.objective import RowObjective
from xcg_backends.arrays import Array, Box
from xcg_backends.arrays.labels import labels_of, refuse_misplaced
from xcg_backends.scalars import INF, Flag, where
from xcg_backends.scalars.records import map_leaves, named_leaves
from xcg_backends.scalars.small import SmallArray


class MemberCoordinates(Coordinates):
    """It is also the objective, which it calls only for the members that need a value."""

    def __init__(self, objective: RowObjective) -> None:
        self._objective, adapter = objective, objective.adapter
        self.size, self.precision = adapter.size // objective.members, adapter.precision
        self.begin_pass(objective.ids)

    def begin_pass(self, ids: Array) -> None:
        self._ids, self._is_first = ids, True
        self._active: Array = None  # within a loop, those members for which it goes on

    def value(self, rows: Array) -> tuple[Array, None]:
        is_first, self._is_first = self._is_first, False
        if (active := self._active) is None:
            values = self._objective(rows, self._ids, is_first)[0][:, 0]
        else:
            values = np.full(len(rows), np.nan)
            values[active] = self._objective(rows[active], self._ids[active], False)[0][:, 0]
        return values.astype(f"float{self._objective.value_bits}"), None

    def as_scalar(self, value: Array) -> Any:
        return value.astype(float, copy=False)

    def to_coordinates(self, vector: Array) -> SmallArray:
        return np.array(vector.T, float, order="C")

    def from_coordinates(self, values: SmallArray) -> Array:
        return np.array(values.T, self._objective.adapter.dtype, order="C")

    def loop(self, keep_going: Callable[[T], Flag], advance: Callable[[T], T], start: T) -> T:
        while (active := np.asarray(keep_going(start))).any():
            self._active = None if active.all() else active
            new = advance(start)
            start = new if self._active is None else where(self._active, new, start)
        self._active = None
        return start

    def only_if(self, flag: Flag, action: Callable[[T, U], T], value: T, given: U) -> T:
        everyone, chosen = self._ids, np.flatnonzero(flag)
        value = map_leaves(lambda a: a if np.ndim(a) else np.full(len(everyone), a), value)
        if not len(chosen):
            return value
        self._ids = everyone[chosen]
        new = action(_columns(value, chosen), _columns(given, chosen))
        self._ids = everyone
        for name, leaf in named_leaves(value).items():
            leaf[..., chosen] = named_leaves(new)[name]
        return value


def _columns(tree: T, chosen: Array) -> T:
    return map_leaves(lambda leaf: leaf[..., chosen], tree)


def by_differences(
    settings: Settings, call: Call, objective: RowObjective, start: list[Array]
) -> Callable[[Members], tuple[Array, Array]]:
    """A function that evaluates the members' trials. Each f has its `DifferenceReport` beside it.

    `start` holds x0, and then any lower and upper bounds, with a row for each member.
    """
    assert call.differences is not None
    space, adapter, step = MemberCoordinates(objective), objective.adapter, call.difference_step
    if step is not None:
        layout = adapter.layout
        refuse_misplaced(layout.labels[0], labels_of(step), "difference_step")
        step = layout.xp.broadcast_to(layout.adopt(step, "difference_step"), layout.shapes[0])
    steps = map_leaves(lambda flat: flat.reshape(start[0].shape), checked_steps(step, adapter))
    with np.errstate(all="ignore"):
        ranges = ranges_of(space, start[0], Box(*start[1:]) if start[1:] else None, steps)
    limit = INF if settings.max_step is None else np.float64(settings.max_step)
    estimator = DifferenceEstimator(call.differences, space, space, settings.norm, limit)

    def evaluate(members: Members) -> tuple[Array, Array]:
        space.begin_pass(members.ids)
        own_ranges, request = _columns(ranges, members.ids), members.request()
        f, gradients, _, report = estimator.evaluate(members.trials.copy, own_ranges, request)
        return np.column_stack([f, *named_leaves(report).values()]), gradients

    return evaluate
