"""What the solver learns about f as it goes: its noise, and whether there is still progress."""

from xcg.line_searches.line import Line, Sample
from xcg.points import Point, is_lower
from xcg_backends.precision import Precision
from xcg_backends.records import record
from xcg_backends.scalars import (
    FALSE,
    INF,
    NONE_YET,
    ZERO,
    Flag,
    Scalar,
    maximum,
    minimum,
    not_,
    where,
)

STRIKES = 6  # a failed search is one strike if it found a lower point, else three
PATIENCE = 200  # evaluations without progress that are always allowed


@record
class Watch:
    level: Scalar = ZERO  # the largest |f| of an iterate
    noise: Scalar = ZERO  # noise that a failed search has shown, beyond the rounding of f
    unexplained: Scalar = ZERO  # the largest rise since the last progress that the slopes deny
    blocked: Flag = FALSE  # what last turned a search back was a value that is not finite
    floor: Scalar = -INF  # below this, f counts as unbounded
    marked_f: Scalar = INF  # at the last progress
    marked_norm: Scalar = INF
    deadline: Scalar = NONE_YET + PATIENCE  # the evaluation by which there must be more
    strikes: Scalar = NONE_YET

    def start(self, here: Point, largest_x: Scalar, precision: Precision) -> "Watch":
        self.level = abs(here.f)
        reach = self.level + here.gg**0.5 / here.scale * maximum(largest_x, 1.0)
        self.floor = here.f - minimum(reach / precision.eps**2, precision.huge / 16)
        self.marked_f = here.f
        return self

    def note_rejection(self, line: Line, sample: Sample) -> "Watch":
        # Where the slope has hardly changed, f must have fallen.
        straight = abs(sample.slope - line.slope) <= -0.5 * line.slope
        finite = sample.rise < INF
        denied = where(straight & finite, sample.rise / line.scale, ZERO)
        self.unexplained = maximum(self.unexplained, denied)
        self.blocked = not_(finite) | (self.blocked & (sample.rise <= line.noise))
        return self

    def note_step(self, here: Point, passes: Scalar, precision: Precision) -> None:
        self.level = maximum(abs(here.f), self.level)
        self.strikes = NONE_YET
        norm = here.gg**0.5 / here.scale
        fell = is_lower(here.f, self.marked_f, precision)
        self.marked_f, self.unexplained, self.blocked = where(
            fell, (here.f, ZERO, FALSE), (self.marked_f, self.unexplained, self.blocked)
        )
        self.marked_norm, self.deadline = where(
            fell | (norm < 0.99 * self.marked_norm),
            (norm, PATIENCE + passes + passes // 2),
            (self.marked_norm, self.deadline),
        )

    def note_failure(self, found_lower: Flag, precision: Precision) -> "Watch":
        self.strikes = self.strikes + where(found_lower, 1, 3)
        noise = where(self.contradicts_gradient(precision), ZERO, 4 * self.unexplained)
        self.noise = maximum(self.noise, noise)
        return self

    def contradicts_gradient(self, precision: Precision) -> Flag:
        """Whether f rose against its slope by more than rounding could account for."""
        return self.unexplained > precision.eps**0.5 * self.level

    def is_stuck(self, passes: Scalar) -> Flag:
        return (self.strikes >= STRIKES) | (passes > self.deadline)
