"""The initial inverse Hessian of BFGS: a learned diagonal D, and the test of whether to use it.

D is sqrt(a / b), where a and b are running sums of s^2 / s.y and y^2 / s.y, entry by entry. If the
Hessian is diagonal, D is a multiple of its inverse. Each pair is weighted in the metric D, so that
D is the same in any units. `DiagonalWeights` has the recurrence.

Each new pair tests D before it updates D. The misfit of a diagonal is log[(y.Dy)(s.(s/D)) /
(s.y)^2], which is 0 if Dy is parallel to s. D is used while its mean misfit is smaller than the
identity's by the factor `REQUIRED_FIT_RATIO`. A fixed difference would not do: on a sum of many
separate curved terms, a diagonal always fits the next pair a little better, but it keeps changing,
and that spoils the stored pairs.
"""

from xcg.algorithm.directions.products import Products
from xcg_backends.scalars import INF, ONE, ZERO, Flag, Scalar, log, sqrt, where
from xcg_backends.scalars.records import record
from xcg_backends.sweeps import DiagonalWeights
from xcg_backends.sweeps.measures import DiagonalMeasures

DECAY = 0.9  # the weight of the old sums a and b, so that D follows a Hessian that changes
SCORE_DECAY = 0.8  # the same for the score, so that one odd pair does not turn D on or off
FLOOR = ONE * 1e-9  # added to a and b, so that an unknown that has hardly moved keeps its scale
REQUIRED_FIT_RATIO = 1.7
MIN_SCORE = 0.5  # for D to be used; a smaller lead does not repay the change of metric
CEILING = ONE * 1e34  # the most that D or 1 / D may be; float32 can hold it
UNCHANGED = DiagonalWeights(ONE, ONE, by_d=ZERO, by_y=ZERO, floor=FLOOR, ceiling=CEILING)


@record
class Scales:
    score: Scalar = ZERO  # a running mean of D's lead over the identity
    a_sum: Scalar = ZERO  # of a / D over all the unknowns, and the next of b D
    b_sum: Scalar = ZERO

    @property
    def are_trusted(self) -> Flag:
        return self.score > MIN_SCORE


FROM_SIZES = Scales(score=ONE)  # for D = x^2, which is used until a few pairs fit it badly


def learn(
    scales: Scales, p: Products, measures: DiagonalMeasures, size: Scalar
) -> tuple[Scales, DiagonalWeights]:
    """Scores D on the new pair. Returns the new score, and the weights that update D."""
    identity_misfit = log((p.yy / p.dy) * (p.dd / p.dy))
    misfit = log((measures.yy / p.dy) * (measures.dd / p.dy))
    score = SCORE_DECAY * scales.score + (1 - SCORE_DECAY) * (
        identity_misfit - REQUIRED_FIT_RATIO * misfit
    )

    new_a, new_b = p.step * (measures.dd / p.dy), measures.yy / p.dy / p.step
    old_a, old_b = where(
        scales.are_trusted & (scales.a_sum == 0),  # D is from the sizes, and counts as one pair
        (new_a, new_b),
        (DECAY * scales.a_sum, DECAY * scales.b_sum),
    )
    a_sum, b_sum = old_a + new_a, old_b + new_b
    by_d = sqrt(size * (new_a / a_sum)) / sqrt(measures.dd)
    by_y = sqrt(size * (new_b / b_sum)) / sqrt(measures.yy)
    learned = (
        Scales(score, a_sum, b_sum),
        DiagonalWeights(old_a / a_sum, old_b / b_sum, by_d, by_y, FLOOR, CEILING),
    )
    usable = (p.dy > 0) & (abs(score) + by_d + by_y < INF)
    return where(usable, learned, (scales, UNCHANGED))


def rescaled(scales: Scales, factor: Scalar, failed: Flag) -> Scales:
    """Adjusts the sums for a rescaled gradient. A failed line search resets the score."""
    return Scales(where(failed, ZERO, scales.score), scales.a_sum / factor, scales.b_sum * factor)
