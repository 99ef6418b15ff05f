"""What stays the same from pass to pass: the shape of a solve, and its numbers."""

import math
from typing import NamedTuple

from xcg.algorithm.directions.base import Directions
from xcg.algorithm.line_searches.line import SearchShape
from xcg_backends.scalars import ONE, Count, Scalar, sqrt
from xcg_backends.scalars.precision import Precision


class Shape(NamedTuple):
    """All that decides which operations a pass has. Solves of one shape share a tape."""

    directions: Directions
    search: SearchShape
    powell: float | None  # his constant
    periodic: bool  # in its restarts
    precision: Precision
    norm: float | None  # its order; None for the largest entry of a real gradient
    shows_norm: bool  # so it is wanted at every step
    is_tolerance_given: bool  # if not, the default test holds, which suits any units
    bounded: bool
    preconditioned: bool
    differenced: bool
    limits_step: bool
    numbers_points: bool  # so that each can be matched with its aux
    keeps_curvature: bool  # for after the solve, so the last pair is wanted too

    @property
    def minds_fall(self) -> bool:
        """The smallest entry, as a norm, says nothing of the others."""
        return self.bounded and self.norm != -math.inf

    @property
    def probes_bounds(self) -> bool:
        return self.bounded and not self.is_tolerance_given


class Numbers(NamedTuple):
    """All else. A tape holds these in registers."""

    gtol: Scalar
    rtol: Scalar
    max_step: Scalar
    size: Scalar
    cost: Count  # evaluations of f for a trial
    switch_at: Count  # the iteration at which other directions take over
    period: Count  # of restarts
    constants: tuple[Scalar, ...]  # of the search


def blank_numbers(shape: Shape) -> Numbers:
    return Numbers._make([*[ONE] * (len(Numbers._fields) - 1), (ONE,) * len(shape.search.varying)])


class Plan:
    def __init__(self, shape: Shape, numbers: Numbers) -> None:
        self.shape, self.numbers, self.directions = shape, numbers, shape.directions
        self.search = shape.search.with_constants(numbers.constants)
        self.precision = precision = shape.precision
        self.eps = ONE * precision.eps
        self.relative_noise: float = precision.eps**self.search.noise_exponent
        self.furthest = precision.huge * precision.eps  # a move that cannot overflow x
        # Where max |g| must lie for products of two inner products to be safe.
        self.least_g: float = precision.tiny**0.25
        self.most_g: Scalar = precision.huge**0.25 / sqrt(numbers.size)
        self.overflowing_g = sqrt(precision.huge / numbers.size) / 2
