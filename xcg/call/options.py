"""The one table of options. Every other list of them follows from it.

To add an option: add its row, add it to the signatures (a test says which), and check its value in
`settings.py`.
"""

import math
from typing import Any, NamedTuple

from xcg.algorithm.iteration.budget import LIMITS

ONE_BY_ONE = "call xcg.minimize for each member"


class Option(NamedTuple):
    default: Any = None
    is_number: bool = False  # then JAX may trace it, and a file can hold it
    instead_in_batch: str | None = None  # the advice, if `minimize_batch` does not take it


# For the whole solve. `Solver` takes these.
SOLVE_OPTIONS = {
    "bounds": Option(),
    "method": Option("auto"),
    "line_search": Option(),
    "restart": Option(),
    "gtol": Option(is_number=True),
    "rtol": Option(0.0, is_number=True),
    "norm": Option(math.inf, is_number=True),
    "max_step": Option(is_number=True),
    "precondition": Option(
        instead_in_batch=f"the default method learns each unknown's scale; or {ONE_BY_ONE}"
    ),
}

# For one run. `Solver.run` takes these.
RUN_OPTIONS = {
    "jac": Option(),
    **dict.fromkeys(LIMITS, Option(is_number=True)),
    "max_time": Option(is_number=True),
    "difference_step": Option(),
    "has_aux": Option(False, instead_in_batch="work it out from result.x afterwards"),
    "callback": Option(instead_in_batch=f"pass progress=True or max_time, or {ONE_BY_ONE}"),
    "history": Option(False, instead_in_batch=ONE_BY_ONE),
    "progress": Option(False),
}

OPTIONS = SOLVE_OPTIONS | RUN_OPTIONS
DEFAULTS = {name: option.default for name, option in OPTIONS.items()}
NUMBERS = tuple(name for name, option in OPTIONS.items() if option.is_number)
SOLVE_NUMBERS = tuple(name for name in NUMBERS if name in SOLVE_OPTIONS)
