"""A scale for each unknown: the diagonal D from which BFGS starts, and whether to trust it.

D is sqrt(a / b), where a and b are running sums of s^2 / s.y and y^2 / s.y by entry. If the
Hessian is diagonal, D is a multiple of its inverse. Each pair is weighed in the metric D itself,
so that D learns alike in any units. `DiagonalWeights` has the recurrence.

Before D takes in a pair, it is tested on it. The misfit of a diagonal is
log[(y.Dy)(s.(s/D)) / (s.y)^2], which is 0 if Dy is parallel to s. D is used while its misfit is,
on average, well below that of the identity. A fixed gain would not be enough:
on many separate curved or singular blocks a diagonal always helps a little with the next pair,
but it keeps changing, and that spoils the pairs already stored.
"""

from xcg.algorithm.directions.products import Products
from xcg_backends.scalars import INF, ONE, ZERO, Flag, Scalar, log, sqrt, where
from xcg_backends.scalars.records import record
from xcg_backends.sweeps import DiagonalWeights
from xcg_backends.sweeps.measures import DiagonalMeasures

DECAY = 0.9  # of a and b
SCORE_DECAY = 0.8
FLOOR = ONE * 1e-9  # added to a and b, for unknowns that have not moved
MARGIN = 0.5  # of the score, so that chance does not switch D on
CEILING = ONE * 1e34  # of D and of 1 / D, which float32 can hold
UNCHANGED = DiagonalWeights(ONE, ONE, by_d=ZERO, by_y=ZERO, floor=FLOOR, ceiling=CEILING)


@record
class Scales:
    score: Scalar = ZERO
    a_sum: Scalar = ZERO
    b_sum: Scalar = ZERO

    @property
    def are_trusted(self) -> Flag:
        return self.score > MARGIN


FROM_SIZES = Scales(score=ONE)  # trusted, until a few pairs speak against it


def learn(
    scales: Scales, p: Products, measures: DiagonalMeasures, size: Scalar, wariness: float
) -> tuple[Scales, DiagonalWeights]:
    """Score D on the new pair, and give the weights with which a and b take it in."""
    plain_misfit = log((p.yy / p.dy) * (p.dd / p.dy))
    misfit = log((measures.yy / p.dy) * (measures.dd / p.dy))
    score = SCORE_DECAY * scales.score + (1 - SCORE_DECAY) * (plain_misfit - wariness * misfit)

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
    """For a gradient multiplied by the factor. After a failed search, D must earn trust again."""
    return Scales(where(failed, ZERO, scales.score), scales.a_sum / factor, scales.b_sum * factor)
