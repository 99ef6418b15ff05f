"""What stays the same throughout a solve: the loop's configuration and its parameters."""

import math
from typing import NamedTuple

from xcg.algorithm.directions.base import Directions
from xcg.algorithm.line_searches.line import SearchConfig
from xcg_backends.scalars import ONE, Count, Scalar, sqrt
from xcg_backends.scalars.precision import Precision


class LoopConfig(NamedTuple):
    """Everything that decides which operations a pass has. Equal configurations share a tape."""

    directions: Directions
    search: SearchConfig
    powell: float | None  # the constant of Powell's restart test
    periodic: bool  # whether it restarts every `period` iterations
    precision: Precision
    norm: float | None  # its order; None for the largest entry of a real gradient
    shows_norm: bool  # a history or a progress bar needs it at every step
    is_checked: bool  # no tolerance is given, so the check gives the verdict
    axes: int  # the number of unknowns, if the check takes each axis; else 0
    tracks_stretch: bool  # for `ftol` and `xtol`
    bounded: bool
    preconditioned: bool
    differenced: bool
    limits_step: bool
    tracks_evaluation_ids: bool  # so that each point can be matched with its aux
    keeps_curvature: bool  # for `hess_inv` and warm starts, which need the last pair too
    defers_operator: bool = False  # it is applied only once a trial has been accepted

    @property
    def checks_decrease_to_bound(self) -> bool:
        """Not for norm=-inf, since the smallest entry says nothing about the others."""
        return self.bounded and self.norm != -math.inf

    @property
    def checks_by_values(self) -> bool:
        return self.differenced and self.axes > 0


class LoopParameters(NamedTuple):
    """The numbers that may differ between solves that share a tape."""

    gtol: Scalar
    rtol: Scalar
    max_step: Scalar
    size: Scalar
    cost: Count  # evaluations of f for a trial
    switch_at: Count  # the iteration at which other directions take over
    period: Count  # of restarts
    constants: tuple[Scalar, ...]  # of the search


def blank_parameters(config: LoopConfig) -> LoopParameters:
    return LoopParameters._make(
        [*[ONE] * (len(LoopParameters._fields) - 1), (ONE,) * len(config.search.varying)]
    )


class Plan:
    def __init__(self, config: LoopConfig, parameters: LoopParameters) -> None:
        self.config, self.parameters, self.directions = config, parameters, config.directions
        self.search = config.search.with_constants(parameters.constants)
        self.precision = precision = config.precision
        self.eps = ONE * precision.eps
        self.relative_noise: float = precision.eps**self.search.noise_exponent
        self.max_move = precision.huge * precision.eps  # a move that cannot overflow x
        # Where max |g| must lie for products of two inner products to be safe.
        self.min_g: float = precision.tiny**0.25
        self.max_g: Scalar = precision.huge**0.25 / sqrt(parameters.size)
        self.overflowing_g = sqrt(precision.huge / parameters.size) / 2
