"""The methods of `Loop` that an engine offers, and what each is given."""

from enum import IntEnum
from typing import Any

from xcg.iteration.plan import Shape
from xcg.iteration.state import PASS, RESTART, Budget
from xcg.objective.differences import Effort
from xcg_backends.scalars import FALSE, NONE_YET, ZERO


class Routine(IntEnum):
    """The first two have the numbers of their stages, by which the native loop finds them."""

    one_pass = int(PASS)
    restart = int(RESTART)
    allow = 2
    request = 3
    serials = 4
    ending = 5
    warm_start = 6

    def argument(self, shape: Shape) -> dict[str, Any]:
        """Blanks, in the order in which an engine takes the numbers."""
        if self is Routine.one_pass:
            return {"effort": Effort(NONE_YET, ZERO) if shape.differenced else None}
        if self is Routine.ending:
            return {"reason": ZERO, "is_last": FALSE}
        return {"more": Budget()} if self is Routine.allow else {}
