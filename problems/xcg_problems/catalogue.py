"""Every problem by name."""

import difflib
import operator
from collections.abc import Callable
from dataclasses import dataclass

from xcg_problems.arrays import Array
from xcg_problems.problem import Formula, Problem
from xcg_problems.sizes import Sizes


@dataclass(frozen=True)
class Definition:
    """A problem at every size. `build(n)` gives the formula and the maker of the start."""

    description: str
    source: str
    sizes: Sizes
    build: Callable[[int], tuple[Formula, Callable[[], Array]]]
    minimum: Callable[[int], float | None] = lambda n: None
    uncertain: str = ""
    bounds: Callable[[int], tuple[Array, Array]] | None = None

    @property
    def is_application(self) -> bool:
        """As opposed to a test function from the papers."""
        return ".applications." in self.build.__module__


CATALOGUE: dict[str, Definition] = {}


def names() -> list[str]:
    """The names that `get` accepts."""
    return sorted(CATALOGUE)


def definition_of(name: str) -> Definition:
    if name not in CATALOGUE:
        close = difflib.get_close_matches(name, CATALOGUE)
        hint = f"did you mean {' or '.join(close)}? " if close else ""
        raise ValueError(f"unknown problem {name!r}; {hint}`xcg list` shows them all")
    return CATALOGUE[name]


def get(name: str, n: int | None = None) -> Problem:
    """The problem `name` with `n` variables, or at its usual size."""
    definition = definition_of(name)
    sizes = definition.sizes
    size = sizes.default if n is None else operator.index(n)
    if sizes.nearest(size) != size:
        raise ValueError(
            f"{name} needs n to be {sizes.text}, not {size}; try {sizes.nearest(size)}"
        )
    return Problem(
        name,
        size,
        definition.description,
        definition.source,
        definition.minimum(size),
        definition.uncertain,
        *definition.build(size),
        None if definition.bounds is None else definition.bounds(size),
    )
