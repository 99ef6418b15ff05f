"""The limits that a caller can put on a run, and the tests of an answer that is good enough."""

import operator
from collections.abc import Callable
from typing import NamedTuple

from xcg.algorithm.iteration.stretch import Stretch
from xcg_backends.scalars import INF, ZERO, ZERO_COUNT, Count, Flag, Scalar
from xcg_backends.scalars.records import record

NO_LIMIT = 2**31 - 1  # counts must fit JAX's default integers


@record
class Budget:
    """Each field is an option of a run, and its default turns it off.

    Reaching a limit changes no other state, so the solve can be resumed.
    """

    maxiter: Count = ZERO_COUNT + NO_LIMIT
    maxfev: Count = ZERO_COUNT + NO_LIMIT
    f_target: Scalar = -INF
    ftol: Scalar = ZERO
    xtol: Scalar = ZERO

    def as_tuple(self) -> tuple[Scalar, ...]:
        """In the order in which a tape takes them."""
        return _limits_of(self)


LIMITS = tuple(Budget.__annotations__)
_limits_of = operator.attrgetter(*LIMITS)


class StoppingTest(NamedTuple):
    holds: Callable[[Budget, Stretch], Flag]
    words: str  # for the message


# By option. A pickled result holds a place in this table, so a new test goes last.
GOOD_ENOUGH = {
    "ftol": StoppingTest(lambda b, last: last.f_share < b.ftol, "f has settled to within ftol"),
    "xtol": StoppingTest(lambda b, last: last.x_share < b.xtol, "x has settled to within xtol"),
}
