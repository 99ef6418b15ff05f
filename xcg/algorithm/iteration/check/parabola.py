"""f along one line from x, and the length at which to measure it.

A line is measured where f has risen by about `aim`, which is far above its rounding. A smooth f
promises the same decrease at any such length. A kink or noise promises a share of `aim`, which is
not negligible, and so neither is taken for a minimum.
"""

from xcg.algorithm.iteration.check.state import Check
from xcg_backends.scalars import INF, ONE, Flag, Scalar, clip, maximum, sqrt, where
from xcg_backends.scalars.records import record

MAX_TRIALS = 8  # on one line; with the next two, they reach units that are 1e18 from the guess
MAX_FACTOR, BLIND_FACTOR = 1e6, 1e4  # between two lengths; the second if f showed no curvature
CLOSE_ENOUGH = 5.0  # a length within this factor of the wanted one is kept


@record
class Parabola:
    """At a share t of the trial's move, f has risen by about linear * t + quadratic * t^2."""

    linear: Scalar
    quadratic: Scalar
    rise: Scalar  # what f did at the trial; infinite if f or g is not finite there

    @property
    def unexplained(self) -> Scalar:
        """The rise beyond the parabola. A gradient that is off by a factor has the right zero."""
        return self.rise - self.linear - 4 * abs(self.quadratic)

    def falls_away(self, check: Check) -> Flag:
        """Whether x is a maximum along the line."""
        return (self.quadratic < 0) & (self.rise < -check.negligible)

    def newton(self, check: Check) -> tuple[Scalar, Scalar]:
        """The step to the minimum, as a share of the move, and the decrease there.

        Less curvature than `negligible` cannot be told from none, and would magnify rounding.
        """
        step = -self.linear / (2 * maximum(maximum(self.quadratic, (self.rise - self.linear) / 4), check.negligible))
        return step, -self.linear * step / 2


def first_share(check: Check) -> Scalar:
    """The first move along a line, as a share of the size of x."""
    return sqrt(check.aim / maximum(check.depth, 100 * check.aim))


def wanted_factor(p: Parabola, check: Check, resolution: Scalar) -> Scalar:
    """By how much to lengthen the move. A curvature below `resolution` cannot be seen."""
    seen = maximum(maximum(abs(p.quadratic), p.unexplained), resolution)
    factor = where(seen > 0, sqrt(check.aim) / sqrt(seen), ONE * BLIND_FACTOR)
    is_level = (p.linear == 0) & (p.quadratic > 0) & (p.unexplained <= 0)
    factor = where(is_level, maximum(factor, ONE), factor)
    return where(p.rise < INF, factor, ONE / 30)


def is_close(factor: Scalar) -> Flag:
    return (factor < CLOSE_ENOUGH) & (factor * CLOSE_ENOUGH > 1)


def damped(factor: Scalar, trials: Scalar) -> Scalar:
    """On a quartic the whole factor overshoots by as much each time, so later trials take half."""
    overshoots = (trials >= 2) & (factor < 1)
    return clip(where(overshoots, sqrt(factor), factor), ONE / MAX_FACTOR, ONE * MAX_FACTOR)
