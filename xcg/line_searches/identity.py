"""When two solves may share a tape or a compiled program, as far as their searches go."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

from xcg.directions.products import BLANK_PRODUCTS, Products
from xcg.line_searches.catalogue import LINE_SEARCHES
from xcg.line_searches.line import NO_LINE, LineSearch, Sample, SearchShape
from xcg_backends.native.recorder import operations_of
from xcg_backends.scalars import ONE, ZERO
from xcg_backends.sweeps import Survey

BUILT_IN = frozenset(LINE_SEARCHES.values())


@dataclass(frozen=True)
class Recorded:
    """A user's search may read its constants from anywhere. So it is known by what it does now."""

    search: LineSearch = field(compare=False)
    operations: Hashable


def shape_of(search: LineSearch) -> SearchShape:
    if type(search) in BUILT_IN:
        return search.taken_apart[0]
    try:
        operations = _operations(search)
    except (AttributeError, TypeError):  # it runs only in Python or under JAX, so it shares nothing
        operations = object()
    return SearchShape(LineSearch, (), (), Recorded(search, operations))  # type: ignore[type-abstract]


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
