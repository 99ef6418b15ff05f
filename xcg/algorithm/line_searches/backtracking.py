"""Searches that only ever shorten the step."""

import functools
import numbers
from dataclasses import dataclass

from xcg.algorithm.line_searches import interpolation
from xcg.algorithm.line_searches.first_step import FirstStep
from xcg.algorithm.line_searches.line import (
    MAX_TRIALS,
    Line,
    LineSearch,
    Sample,
    Search,
    decreases,
    require_fractions,
)
from xcg_backends.scalars import (
    FALSE,
    INF,
    ONE,
    ZERO,
    ZERO_COUNT,
    Flag,
    Scalar,
    clip,
    maximum,
    not_,
    when,
    where,
)


def _back_off(search: Search, line: Line, sample: Sample) -> Search:
    """Interpolates. Each trial may cut the step ten times as sharply as the one before."""
    fraction = interpolation.inside(Sample(ZERO, ZERO, line.slope), sample, line.noise)
    least = maximum(0.1 ** (ONE + search.trials), line.eps)
    usable = (sample.rise < INF) & (fraction > 0)
    step, trials = sample.step * where(usable, clip(fraction, least, 0.5), least), search.trials + 1
    return Search(step, trials, FALSE, (trials >= MAX_TRIALS) | (step <= 0), search.notes)


def _accept_or_back_off(search: Search, line: Line, sample: Sample, accepted: Flag) -> Search:
    return when(not_(accepted), _back_off, search.with_verdict(accepted), line, sample)


class Overshoot(FirstStep):
    """Starts too far on purpose: interpolating back lands near the minimum, as conjugacy needs."""

    overshoot = 8.0


@dataclass(frozen=True)
class Armijo(LineSearch):
    """f falls by at least c1 step |slope| + quadratic |step d|^2.

    The quadratic term is that of Zhang, Zhou and Li (2006). It has the units of f / x^2.
    """

    c1: float = 1e-4
    quadratic: float = 0.0
    first_step = Overshoot()

    def __post_init__(self) -> None:
        require_fractions(c1=self.c1)
        if not self.quadratic >= 0:
            raise ValueError(f"quadratic must not be negative, but is {self.quadratic}")

    def begin(self, line: Line, step: Scalar, last: Search | None) -> Search:
        return Search(step, ZERO_COUNT, FALSE, FALSE, None)

    def advance(self, search: Search, line: Line, sample: Sample) -> Search:
        distance = sample.step * line.length
        penalty = self.quadratic * line.scale * distance * distance
        return _accept_or_back_off(search, line, sample, decreases(line, sample, self.c1, -penalty))


@dataclass(frozen=True)
class Nonmonotone(LineSearch):
    """Armijo's condition against the highest of the last `window` values, as in Raydan (1997)."""

    c1: float = 1e-4
    window: int = 10

    def __post_init__(self) -> None:
        require_fractions(c1=self.c1)
        if not isinstance(self.window, numbers.Integral) or self.window < 1:
            raise ValueError(f"window must be a whole number, at least 1, not {self.window!r}")
        object.__setattr__(self, "window", int(self.window))

    def begin(self, line: Line, step: Scalar, last: Search | None) -> Search:
        values = (line.value,) * self.window
        if last is not None:
            values = where(line.opening, values, (*last.notes[1:], line.value))
        return Search(step, ZERO_COUNT, FALSE, FALSE, values)

    def advance(self, search: Search, line: Line, sample: Sample) -> Search:
        allowance = (functools.reduce(maximum, search.notes) - line.value) * line.scale
        return _accept_or_back_off(
            search, line, sample, decreases(line, sample, self.c1, allowance)
        )
