"""Every line search by name."""

from typing import Any

from xcg.line_searches.backtracking import Armijo, Nonmonotone
from xcg.line_searches.conmin import Conmin
from xcg.line_searches.exact import Exact
from xcg.line_searches.line import LineSearch
from xcg.line_searches.wolfe import ApproximateWolfe, StrongWolfe, Wolfe
from xcg.naming import check_parameters, look_up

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
