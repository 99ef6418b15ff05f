"""f along one line from x, and the length at which to measure it.

A line is measured where f has risen by about `aim`, which is far above its rounding. A smooth f
promises the same decrease at any such length. A kink or noise promises a share of `aim`, which is
not negligible, so neither is taken for a minimum.
"""

from xcg.algorithm.iteration.check.state import Check
from xcg_backends.scalars import INF, ONE, Flag, Scalar, clip, maximum, minimum, sqrt, where
from xcg_backends.scalars.records import record
from xcg_backends.scalars.small import dot
from xcg_backends.sweeps import Entries

MAX_TRIALS = 8  # on one line; with the next, they reach a unit that is 1e28 from the guess
BLIND_FACTOR = 1e4  # for a line that f shows nothing of; more could leap from there to overflow
LENGTH_TOLERANCE = 5.0  # a length within this factor of the wanted one is kept
GRADIENT_FACTOR = 4.0  # a gradient that is off by this much, as by a lost 2, has the right zero


@record
class Parabola:
    """At a share t of the trial's move, f has risen by about linear * t + quadratic * t^2."""

    linear: Scalar
    quadratic: Scalar
    rise: Scalar  # what f did at the trial; infinite if f or g is not finite there

    @staticmethod
    def from_gradients(e: Entries, rise: Scalar) -> "Parabola":
        return Parabola(dot(e.p, e.move), dot(e.g - e.p, e.move) / 2, rise)

    @property
    def unexplained(self) -> Scalar:
        return self.rise - self.linear - GRADIENT_FACTOR * abs(self.quadratic)

    @property
    def slopes_explain_fall(self) -> Flag:
        """Whether f fell by no more than the steeper of its two slopes can account for."""
        steepest = minimum(self.linear, self.linear + 2 * self.quadratic)
        return (steepest < 0) & (self.rise > GRADIENT_FACTOR * steepest)

    def depth(self, share: Scalar) -> Scalar:
        """How much f changes over this share of the move. A line with no slope says nothing."""
        by_slope, by_curvature = abs(self.linear) * share, abs(self.quadratic) * share * share
        return where(by_slope > 0, by_slope + by_curvature, INF)

    def falls_away(self, check: Check) -> Flag:
        """Whether x is a maximum along the line."""
        return (self.quadratic < 0) & self.slopes_explain_fall & (self.rise < -check.negligible)

    def newton(self, check: Check) -> tuple[Scalar, Scalar]:
        """The step to the minimum, as a share of the move, and the decrease there.

        Less curvature than `negligible` cannot be told from none, and would magnify rounding.
        """
        curvature = maximum(self.quadratic, (self.rise - self.linear) / GRADIENT_FACTOR)
        step = -self.linear / (2 * maximum(curvature, check.negligible))
        return step, -self.linear * step / 2

    def promises_nothing(self, check: Check, resolution: Scalar) -> Flag:
        """Whether the decrease is negligible even with the least curvature that could be seen."""
        curvature = maximum(self.quadratic, resolution)
        is_small: Flag = self.linear * (self.linear / (4 * curvature)) <= check.negligible
        return ((self.linear == 0) | is_small) & (self.quadratic >= -resolution)

    def wanted_factor(self, check: Check, resolution: Scalar) -> Scalar:
        """By how much to lengthen the move. A curvature below `resolution` cannot be seen."""
        seen = maximum(maximum(abs(self.quadratic), self.unexplained), resolution)
        factor = where(seen > 0, sqrt(check.aim) / sqrt(seen), ONE * BLIND_FACTOR)
        # At an exact zero there is nothing to scale the aim by, and any length will do.
        is_zero = (check.f == 0) & (self.linear == 0) & (self.rise > 0) & (self.unexplained <= 0)
        factor = where(is_zero, maximum(factor, ONE), factor)
        return where(self.rise < INF, factor, ONE / BLIND_FACTOR)


def first_share(check: Check) -> Scalar:
    """The first move along a line, as a share of the size of x. It is at most a tenth."""
    return sqrt(check.aim / maximum(check.depth, 100 * check.aim))


def is_close(factor: Scalar) -> Flag:
    return (factor < LENGTH_TOLERANCE) & (factor * LENGTH_TOLERANCE > 1)


def damped(factor: Scalar, trials: Scalar) -> Scalar:
    """On a quartic the whole factor would overshoot to and fro, so later trials shorten less."""
    most = ONE * BLIND_FACTOR**1.5
    return clip(where((trials >= 2) & (factor < 1), sqrt(factor), factor), 1 / most, most)
