"""The search of Shanno and Phua's CONMIN, with which the NN paper's table was made."""

import functools
from dataclasses import dataclass

from xcg.algorithm.directions.products import Products
from xcg.algorithm.line_searches.first_step import FirstStep, same_length
from xcg.algorithm.line_searches.interpolation import mean_slope
from xcg.algorithm.line_searches.line import MAX_TRIALS, Line, LineSearch, Sample, Search, decreases
from xcg.algorithm.line_searches.wolfe import StrongWolfe, require_ordered
from xcg_backends.scalars import (
    FALSE,
    INF,
    ZERO,
    ZERO_COUNT,
    Count,
    Flag,
    Scalar,
    maximum,
    minimum,
    not_,
    sqrt,
    when,
    where,
)
from xcg_backends.scalars.records import record, replace
from xcg_backends.sweeps import GradientSummary

MAX_REFINEMENTS = 20


class SameLength(FirstStep):
    """A move of length 1, then each as long as the one before."""

    def opening(self, f: Scalar, largest_g: Scalar, summary: GradientSummary, eps: float) -> Scalar:
        return 1 / sqrt(summary.gg)

    def following(self, last: Products, slope: Scalar, dd: Scalar, longest_move: Scalar) -> Scalar:
        return same_length(last, dd)


@record
class Notes:
    previous: Sample
    refinements: Count
    backed_off: Flag  # such a trial is refined without being tested
    rescue: Search  # the bracketing search that takes over


@dataclass(frozen=True)
class Conmin(LineSearch):
    """Strong Wolfe by cubic steps; the first trial must meet 0.5 in place of c2.

    One departure: after 20 refinements the original keeps its last trial, good or bad. This goes
    on with the bracketing search instead.
    """

    c1: float = 1e-4
    c2: float = 0.9
    first_step = SameLength()
    noise_exponent = 0.8  # close enough to the original to give its printed counts

    def __post_init__(self) -> None:
        require_ordered(self.c1, self.c2)

    @functools.cached_property
    def _fallback_search(self) -> LineSearch:
        return StrongWolfe().config_and_constants[0].with_constants((self.c1, self.c2))

    def begin(self, line: Line, step: Scalar, last: Search | None) -> Search:
        rescue = self._fallback_search.begin(line, step, None)
        notes = Notes(Sample(ZERO, ZERO, line.slope), ZERO_COUNT, FALSE, rescue)
        return Search(step, ZERO_COUNT, FALSE, FALSE, notes)

    def advance(self, search: Search, line: Line, sample: Sample) -> Search:
        c2 = where(search.trials == 0, minimum(0.5, self.c2), self.c2)
        wolfe = decreases(line, sample, self.c1) & (abs(sample.slope) <= -c2 * line.slope)
        stationary = (sample.slope == 0) & (sample.rise < 0)
        search = search.with_verdict((wolfe & not_(search.notes.backed_off)) | stationary)
        overdue = (search.notes.refinements >= MAX_REFINEMENTS) | (search.trials >= MAX_TRIALS)
        search = when(not_(search.accepted | overdue), _refine, search, line, sample)
        return when(not_(search.accepted) & overdue, self._fall_back, search, line, sample)

    def _fall_back(self, search: Search, line: Line, sample: Sample) -> Search:
        rescue = self._fallback_search.advance(search.notes.rescue, line, sample)
        notes = replace(search.notes, rescue=rescue)
        return Search(rescue.step, search.trials, rescue.accepted, rescue.failed, notes)


def _refine(search: Search, line: Line, sample: Sample) -> Search:
    notes: Notes = search.notes
    past_a_hump = (sample.rise > line.noise) & (sample.slope < 0)
    back_off = past_a_hump | (sample.rise == INF)
    step = where(back_off, sample.step / 3, _cubic_step(notes.previous, sample, line.noise))
    previous = where(back_off, Sample(ZERO, ZERO, line.slope), sample)
    notes = Notes(previous, notes.refinements + not_(back_off), back_off, notes.rescue)
    return Search(minimum(step, line.longest), search.trials + 1, FALSE, not_(step > 0), notes)


def _cubic_step(previous: Sample, last: Sample, noise: Scalar) -> Scalar:
    bend = previous.slope + last.slope - 3 * mean_slope(previous, last, noise)[0]
    root = sqrt(maximum(bend**2 - previous.slope * last.slope, ZERO))
    fraction = (last.slope + root - bend) / (last.slope - previous.slope + 2 * root)
    step = last.step - (last.step - previous.step) * fraction
    low, high = minimum(previous.step, last.step), maximum(previous.step, last.step)

    between = where((step >= 1.01 * low) & (step <= 0.99 * high), step, (low + high) / 2)
    step = where((last.slope < 0) & not_((step >= 1.01 * high) & (step < INF)), 2 * high, step)
    step = where(not_(step >= 0) | ((last.slope > 0) & (step > 0.99 * low)), low / 2, step)
    return where(last.slope / previous.slope <= 0, between, step)
