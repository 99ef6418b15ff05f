"""Every problem by name."""

import difflib
import operator
from collections.abc import Callable
from dataclasses import dataclass

from xcg_problems.arrays import Array
from xcg_problems.problem import Formula, Problem, Shape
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
    grid: Callable[[int], Shape] | None = None

    @property
    def is_application(self) -> bool:
        """As opposed to a test function from the papers."""
        return ".applications." in self.build.__module__


CATALOGUE: dict[str, Definition] = {}


def names() -> list[str]:
    """List the problems.

    Returns:
        The names that `get` accepts, in alphabetical order.

    Examples:
        >>> import xcg_problems
        >>> "ext_rosenbrock" in xcg_problems.names()
        True
    """
    return sorted(CATALOGUE)


def definition_of(name: str) -> Definition:
    if name not in CATALOGUE:
        close = difflib.get_close_matches(name, CATALOGUE)
        hint = f"did you mean {' or '.join(close)}? " if close else ""
        raise ValueError(f"unknown problem {name!r}; {hint}`xcg list` shows them all")
    return CATALOGUE[name]


def get(name: str, n: int | None = None) -> Problem:
    """Make a problem.

    Args:
        name: One of `names()`.
        n: The number of unknowns. None takes the problem's usual size.

    Returns:
        A `Problem`.

    Examples:
        >>> import xcg_problems
        >>> xcg_problems.get("ext_rosenbrock", 4).start()
        array([-1.2,  1. , -1.2,  1. ])
    """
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
        None if definition.grid is None else definition.grid(size),
    )
