"""What stays the same from pass to pass."""

import math
from typing import Any

from xcg.directions.base import Directions
from xcg.settings import Limits, Settings
from xcg_backends.scalars import ONE
from xcg_backends.scalars.precision import Precision


class Plan:
    def __init__(
        self,
        directions: Directions,
        settings: Settings,
        limits: Limits,
        precision: Precision,
        size: int,
        preconditioned: bool,
        small: Any,
    ) -> None:
        self.directions, self.search, self.limits = directions, settings.line_search, limits
        self.precision, self.size, self.preconditioned = precision, size, preconditioned
        self.small = small  # the library of small arrays
        self.powell = settings.restart == "powell"
        self.differenced = settings.differences is not None
        self.cost = 1 if settings.differences is None else settings.differences.cost(size)
        schedule = settings.schedule
        is_handing_over = schedule.later is not None and directions is schedule.first
        self.switch_at = schedule.switch_at if is_handing_over else None

        self.eps = ONE * precision.eps
        self.relative_noise = precision.eps**self.search.noise_exponent
        self.furthest = precision.huge * precision.eps  # a move that cannot overflow x
        # Where max |g| must lie for products of two inner products to be safe.
        self.least_g: float = precision.tiny**0.25
        self.most_g: float = precision.huge**0.25 / math.sqrt(size)
        self.overflowing_g = math.sqrt(precision.huge / size) / 2
