"""What a line search is told, and what it answers."""

import functools
from abc import ABC, abstractmethod
from dataclasses import fields
from typing import Any, ClassVar, NamedTuple

from xcg.algorithm.line_searches.first_step import FirstStep
from xcg_backends.native.recorder import Recorded
from xcg_backends.scalars import ONE, TRUE, ZERO, Count, Flag, Scalar
from xcg_backends.scalars.records import record

MAX_TRIALS = 40


@record
class Line:
    """The start of a search. Slopes, rises and noise are those of `scale * f`."""

    value: Scalar
    scale: Scalar
    slope: Scalar
    length: Scalar  # of the direction
    trusted: Scalar  # a step this long moves x no further than it has moved before
    longest: Scalar  # the largest step allowed
    noise: Scalar  # a change in f this small may be rounding
    eps: Scalar
    opening: Flag  # this is the first search since the start or a failure


NO_LINE = Line(ZERO, ONE, -ONE, ONE, ZERO, ONE, ZERO, ZERO, opening=TRUE)


@record
class Sample:
    """A trial: how far, how much higher than the start, how steep. Not finite: rise is inf."""

    step: Scalar
    rise: Scalar
    slope: Scalar


@record
class Search:
    """A search under way. Unless it has accepted or failed, `step` is the one to try next."""

    step: Scalar
    trials: Count
    accepted: Flag
    failed: Flag
    notes: Any  # whatever else this kind of search remembers

    def with_verdict(self, accepted: Flag) -> "Search":
        return Search(self.step, self.trials, accepted, self.failed, self.notes)


class SearchShape(NamedTuple):
    """A search without its real constants, which a tape holds in registers."""

    kind: type["LineSearch"]
    fixed: tuple[tuple[str, int | None], ...]
    varying: tuple[str, ...]
    own: "Recorded[LineSearch] | None" = None  # a user's search, which has no constants here
    can_be_recorded: bool = True  # if not, Python runs the whole loop

    def with_constants(self, constants: tuple[Scalar, ...]) -> "LineSearch":
        if self.own is not None:
            return self.own.code
        search = object.__new__(self.kind)  # they were checked when the user gave them
        vars(search).update(self.fixed, **dict(zip(self.varying, constants, strict=True)))
        return search


class LineSearch(ABC):
    """A kind of search, as a frozen dataclass of its constants. `xcg.line_search` makes one."""

    __dataclass_fields__: ClassVar[dict[str, Any]]
    noise_exponent: ClassVar[float] = 0.6  # f is trusted to a relative eps ** this
    first_step: ClassVar[FirstStep] = FirstStep()

    @functools.cached_property
    def taken_apart(self) -> tuple[SearchShape, tuple[float, ...]]:
        """For a built-in search, all of whose constants are fields."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        fixed = [f.name for f in fields(self) if f.type is int or values[f.name] is None]
        kept = tuple((name, values.pop(name)) for name in fixed)
        return SearchShape(type(self), kept, tuple(values)), tuple(map(float, values.values()))

    def is_flat_enough_at_kink(self, line: Line, sample: Sample) -> Flag:
        """The weak Wolfe condition. Where a bound bent the path, the strong one may never hold."""
        return sample.slope >= getattr(self, "c2", 0.9) * line.slope

    @abstractmethod
    def begin(self, line: Line, step: Scalar, last: Search | None) -> Search:
        """A search that tries `step` first. `last` is the one before it."""

    @abstractmethod
    def advance(self, search: Search, line: Line, sample: Sample) -> Search:
        """The search after the trial at `search.step`. No argument is changed."""


def decreases(line: Line, sample: Sample, c1: float, allowance: Scalar = 0.0) -> Flag:
    """Armijo's condition. Where f is lost in rounding, Hager and Zhang's form of it in slopes."""
    by_value = sample.rise <= allowance + c1 * sample.step * line.slope
    by_slope = sample.slope <= (2 * c1 - 1) * line.slope
    return by_value | (by_slope & (abs(sample.rise) <= line.noise))


def require_fractions(**constants: float | None) -> None:
    for name, value in constants.items():
        if value is not None and not 0 < value < 1:
            raise ValueError(f"{name} must lie strictly between 0 and 1, not {value}")
