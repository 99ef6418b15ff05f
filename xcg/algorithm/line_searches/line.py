"""The interface of a line search."""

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
    """The start of a line search. xcg makes it, and gives it to `begin` and `advance`.

    Attributes:
        value: f at the start.
        scale: Slopes, rises and noise are those of `scale * f`. It is nearly always 1.
        slope: The slope along the direction at the start, which is negative.
        length: The 2-norm of the direction.
        trusted: A step this long moves x no further than it has moved before.
        longest: The largest step allowed.
        noise: A change in f this small may be rounding.
        eps: The machine epsilon of x's dtype.
        opening: Whether this is the first search since the start or a failure.

    Examples:
        >>> from xcg.line_searches import Line
        >>> line = Line(5.0, 1.0, -2.0, 1.0, 1.0, 1e9, 0.0, 2e-16, opening=True)
        >>> line.value + 0.5 * line.slope  # the tangent's value at a step of 0.5
        4.0
    """

    value: Scalar
    scale: Scalar
    slope: Scalar
    length: Scalar
    trusted: Scalar
    longest: Scalar
    noise: Scalar
    eps: Scalar
    opening: Flag


NO_LINE = Line(ZERO, ONE, -ONE, ONE, ZERO, ONE, ZERO, ZERO, opening=TRUE)


@record
class Sample:
    """One trial of a line search. xcg makes it, and gives it to `advance`.

    Attributes:
        step: The step length.
        rise: f there, minus f at the start. It is infinite if f or the gradient is not finite.
        slope: The slope along the direction there.

    Examples:
        >>> from xcg.line_searches import Sample
        >>> sample = Sample(step=1.0, rise=-0.5, slope=0.1)
        >>> sample.rise < 0 < sample.slope  # f is lower, and the minimum has been passed
        True
    """

    step: Scalar
    rise: Scalar
    slope: Scalar


@record
class Search:
    """The state of a line search, which `begin` and `advance` return.

    Attributes:
        step: The step to try next, unless the search has accepted or failed.
        trials: The number of trials so far.
        accepted: Whether the last trial is accepted.
        failed: Whether the search gives up.
        notes: Any other numbers that the search needs in its next call, or None.

    Examples:
        >>> from xcg.line_searches import Search
        >>> Search(0.5, trials=1, accepted=False, failed=False, notes=None).step
        0.5
    """

    step: Scalar
    trials: Count
    accepted: Flag
    failed: Flag
    notes: Any

    def with_verdict(self, accepted: Flag) -> "Search":
        return Search(self.step, self.trials, accepted, self.failed, self.notes)


class SearchConfig(NamedTuple):
    """A line search without its float constants, which may differ between solves on one tape."""

    kind: type["LineSearch"]
    fixed: tuple[tuple[str, int | None], ...]  # the other constants, with their names
    varying: tuple[str, ...]  # the names of the float constants
    own: "Recorded[LineSearch] | None" = None  # a user's search, which has no constants here
    can_be_recorded: bool = True  # if not, Python runs the whole loop

    def with_constants(self, constants: tuple[Scalar, ...]) -> "LineSearch":
        if self.own is not None:
            return self.own.code
        search = object.__new__(self.kind)  # they were checked when the user gave them
        vars(search).update(self.fixed, **dict(zip(self.varying, constants, strict=True)))
        return search


class LineSearch(ABC):
    """The base class of a line search. Subclass it as a frozen dataclass of the search's constants.

    Use `&`, `|` and `xcg.where` in place of `if`, so that xcg can record the search and JAX can
    trace it. Otherwise the solve runs in Python, which is slower.

    Examples:
        >>> import dataclasses, numpy as np, xcg
        >>> from xcg.line_searches import LineSearch, Search
        >>> @dataclasses.dataclass(frozen=True)
        ... class Halving(LineSearch):
        ...     def begin(self, line, step, last):
        ...         return Search(step, 0, False, False, None)
        ...     def advance(self, search, line, sample):
        ...         is_low = sample.rise <= 0.1 * sample.step * line.slope
        ...         failed = search.trials > 50
        ...         return Search(sample.step / 2, search.trials + 1, is_low, failed, None)
        >>> fun = lambda x: (x @ x, 2 * x)
        >>> xcg.minimize(fun, np.ones(2), jac=True, line_search=Halving()).success
        True
    """

    __dataclass_fields__: ClassVar[dict[str, Any]]
    noise_exponent: ClassVar[float] = 0.6  # f is trusted to a relative eps ** this
    first_step: ClassVar[FirstStep] = FirstStep()

    @functools.cached_property
    def config_and_constants(self) -> tuple[SearchConfig, tuple[float, ...]]:
        """Splits a built-in search, all of whose constants are dataclass fields."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        fixed = [f.name for f in fields(self) if f.type is int or values[f.name] is None]
        kept = tuple((name, values.pop(name)) for name in fixed)
        return SearchConfig(type(self), kept, tuple(values)), tuple(map(float, values.values()))

    def is_flat_enough_at_kink(self, line: Line, sample: Sample) -> Flag:
        """The weak Wolfe condition. On a clipped path, the strong one may never hold."""
        return sample.slope >= getattr(self, "c2", 0.9) * line.slope

    @abstractmethod
    def begin(self, line: Line, step: Scalar, last: Search | None) -> Search:
        """Start a search.

        Args:
            line: The `Line` to search along.
            step: The first step that the method suggests.
            last: The `Search` that ended before this one, or None.

        Returns:
            A `Search`, whose `step` is tried first.
        """

    @abstractmethod
    def advance(self, search: Search, line: Line, sample: Sample) -> Search:
        """Take in a trial, without changing any argument.

        Args:
            search: The `Search` so far.
            line: The `Line` that is being searched.
            sample: The `Sample` at `search.step`.

        Returns:
            A new `Search`, which accepts the trial, fails, or has the next step to try.
        """


def decreases(line: Line, sample: Sample, c1: float, allowance: Scalar = 0.0) -> Flag:
    """Armijo's condition; or, where rounding hides the change in f, Hager and Zhang's in slopes."""
    by_value = sample.rise <= allowance + c1 * sample.step * line.slope
    by_slope = sample.slope <= (2 * c1 - 1) * line.slope
    return by_value | (by_slope & (abs(sample.rise) <= line.noise))


def require_fractions(**constants: float | None) -> None:
    for name, value in constants.items():
        if value is not None and not 0 < value < 1:
            raise ValueError(f"{name} must lie strictly between 0 and 1, not {value}")
