"""Finite differences for a batch: those of a single solve, run on arrays over the members."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from xcg.algorithm.objective.differences import Differencer, checked_steps, ranges_of
from xcg.call.settings import Call, Settings
from xcg.running.batched.members import Members
from xcg.running.batched.objective import RowObjective
from xcg_backends.arrays import Array, Box
from xcg_backends.scalars import INF, Count, Flag, where
from xcg_backends.scalars.records import map_leaves, named_leaves
from xcg_backends.scalars.small import Small

T = TypeVar("T")
U = TypeVar("U")


class MemberCoordinates:
    """It also stands for the objective, which it calls only for the members that need a value."""

    small: Any = np

    def __init__(self, objective: RowObjective) -> None:
        self._objective, edge = objective, objective.edge
        self.size, self.precision = edge.size // objective.members, edge.precision
        self.begin_pass(objective.numbers)

    def begin_pass(self, numbers: Array) -> None:
        self._numbers, self._is_first = numbers, True
        self._active: Array = None  # within a loop, those members for which it goes on

    def value(self, rows: Array) -> tuple[Array, None]:
        is_first, self._is_first = self._is_first, False
        if (active := self._active) is None:
            values = self._objective(rows, self._numbers, is_first)[0][:, 0]
        else:
            values = np.full(len(rows), np.nan)
            values[active] = self._objective(rows[active], self._numbers[active], False)[0][:, 0]
        return values.astype(f"float{self._objective.value_bits}"), None

    def as_scalar(self, value: Array) -> Any:
        return value.astype(float, copy=False)

    def to_small(self, vector: Array) -> Small:
        return np.array(vector.T, float, order="C")

    def from_small(self, values: Small) -> Array:
        return np.array(values.T, self._objective.edge.dtype, order="C")

    def loop(self, keep_going: Callable[[T], Flag], advance: Callable[[T], T], start: T) -> T:
        while (active := np.asarray(keep_going(start))).any():
            self._active = None if active.all() else active
            start = (
                advance(start)
                if self._active is None
                else where(self._active, advance(start), start)
            )
        self._active = None
        return start

    def for_each(self, advance: Callable[[Count, T], T], start: T) -> T:
        for index in range(self.size):
            start = advance(index, start)
        return start

    def only_if(self, flag: Flag, action: Callable[[T, U], T], value: T, given: U) -> T:
        everyone, chosen = self._numbers, np.flatnonzero(flag)
        value = map_leaves(lambda a: a if np.ndim(a) else np.full(len(everyone), a), value)
        if not len(chosen):
            return value
        self._numbers = everyone[chosen]
        new = action(_columns(value, chosen), _columns(given, chosen))
        self._numbers = everyone
        for name, leaf in named_leaves(value).items():
            leaf[..., chosen] = named_leaves(new)[name]
        return value


def _columns(tree: T, chosen: Array) -> T:
    return map_leaves(lambda leaf: leaf[..., chosen], tree)


def by_differences(
    settings: Settings, call: Call, objective: RowObjective, start: list[Array]
) -> Callable[[Members], tuple[Array, Array]]:
    """A function that evaluates the members' trials. Each f has its `Effort` beside it.

    `start` holds x0, and then any lower and upper bounds, with a row for each member.
    """
    assert call.differences is not None
    space, edge, step = MemberCoordinates(objective), objective.edge, call.difference_step
    if step is not None:
        step = edge.layout.xp.broadcast_to(
            edge.layout.adopt(step, "difference_step"), edge.layout.shapes[0]
        )
    steps = map_leaves(lambda flat: flat.reshape(start[0].shape), checked_steps(step, edge))
    with np.errstate(all="ignore"):
        ranges = ranges_of(space, start[0], Box(*start[1:]) if start[1:] else None, steps)
    limit = INF if settings.max_step is None else np.float64(settings.max_step)
    differencer = Differencer(call.differences, space, space, settings.norm, limit)

    def evaluate(members: Members) -> tuple[Array, Array]:
        space.begin_pass(members.numbers)
        own = _columns(ranges, members.numbers)
        f, gradients, _, effort = differencer.evaluate(members.trials.copy, own, members.request())
        return np.column_stack([f, *named_leaves(effort).values()]), gradients

    return evaluate
