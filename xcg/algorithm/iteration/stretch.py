"""`ftol` and `xtol`. They judge a stretch of the solve, since one short step proves nothing."""

from xcg_backends.scalars import INF, ZERO, ZERO_COUNT, Count, Flag, Scalar, where
from xcg_backends.scalars.records import record, replace
from xcg_backends.sweeps import LargestEntries

MIN_ITERATIONS, PARTS = 5, 10  # a stretch is a tenth of the solve so far
# A slow start is no end. A stretch counts only if its share of the whole fall is below this.
MAX_SHARE = 0.1


@record
class Stretch:
    end: Count = ZERO_COUNT  # the iteration at which the stretch under way ends
    first_f: Scalar = INF
    moved: Scalar = ZERO  # the sum of each step's largest move, which no unknown has exceeded
    # The least `ftol` and `xtol` that the last whole stretch meets:
    f_share: Scalar = INF
    x_share: Scalar = INF


def after_step(
    old: Stretch, nit: Count, f: Scalar, fall: Scalar, step: Scalar, largest: LargestEntries
) -> Stretch:
    """`fall` is that of the whole solve. `largest` is from before the step."""
    moved, fell = old.moved + step * largest.largest_d, abs(old.first_f - f)
    counts: Flag = fell < MAX_SHARE * fall
    shares = where(counts, (fell / abs(f), moved / largest.largest_x), (INF, INF))
    length = where(nit > PARTS * MIN_ITERATIONS, nit // PARTS, MIN_ITERATIONS)
    return where(nit >= old.end, Stretch(nit + length, f, ZERO, *shares), replace(old, moved=moved))
