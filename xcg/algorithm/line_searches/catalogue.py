"""Every line search by name."""

from collections.abc import Hashable
from typing import Any

from xcg.algorithm.directions.products import BLANK_PRODUCTS, Products
from xcg.algorithm.line_searches.backtracking import Armijo, Nonmonotone
from xcg.algorithm.line_searches.bracketing import Exact
from xcg.algorithm.line_searches.conmin import Conmin
from xcg.algorithm.line_searches.line import NO_LINE, LineSearch, Sample, SearchShape
from xcg.algorithm.line_searches.wolfe import ApproximateWolfe, StrongWolfe, Wolfe
from xcg.algorithm.lookup import check_parameters, look_up
from xcg_backends.native.recorder import Recorded, operations_of
from xcg_backends.scalars import ONE, ZERO
from xcg_backends.sweeps import Survey

LINE_SEARCHES: dict[str, type[LineSearch]] = {
    "strong-wolfe": StrongWolfe,
    "wolfe": Wolfe,
    "approximate-wolfe": ApproximateWolfe,
    "exact": Exact,
    "armijo": Armijo,
    "nonmonotone": Nonmonotone,
    "conmin": Conmin,
}


def line_search(name: str, **constants: Any) -> LineSearch:
    """A line search with constants of your own: `line_search("strong-wolfe", c2=0.4)`."""
    kind = look_up("line search", name, LINE_SEARCHES)
    check_parameters(name, kind, constants)
    return kind(**constants)


def as_line_search(choice: str | LineSearch) -> LineSearch:
    if isinstance(choice, type) and issubclass(choice, LineSearch):
        raise TypeError(f"line_search is a class; pass an instance, as in {choice.__name__}()")
    return choice if isinstance(choice, LineSearch) else line_search(choice)


BUILT_IN = frozenset(LINE_SEARCHES.values())


def shape_of(search: LineSearch) -> SearchShape:
    if type(search) in BUILT_IN:
        return search.taken_apart[0]
    try:
        operations, can_be_recorded = _operations(search), True
    except Exception:  # it needs real numbers, and with those any real fault will come again
        operations, can_be_recorded = object(), False
    return SearchShape(LineSearch, (), (), Recorded(search, operations), can_be_recorded)  # type: ignore[type-abstract]


def constants_of(search: LineSearch) -> tuple[float, ...]:
    return search.taken_apart[1] if type(search) in BUILT_IN else ()


def _operations(search: LineSearch) -> Hashable:
    first = search.begin(NO_LINE, ZERO, None)

    def answers(last: Any, line: Any, sample: Any, survey: Any, p: Products, *numbers: Any) -> Any:
        return (
            first,
            search.begin(line, numbers[0], last),
            search.advance(last, line, sample),
            search.is_flat_enough_at_kink(line, sample),
            search.first_step.opening(numbers[0], numbers[1], survey, numbers[2]),
            search.first_step.following(p, *numbers),
            search.noise_exponent,
        )

    blanks = NO_LINE, Sample(ONE, ONE, ONE), Survey(ONE, ONE, ONE, ONE), BLANK_PRODUCTS
    return operations_of(answers, first, *blanks, ONE, ONE, ONE)
