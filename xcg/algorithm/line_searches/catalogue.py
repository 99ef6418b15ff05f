"""The line searches by name, and the keys under which their tapes are cached."""

from collections.abc import Hashable
from typing import Any

from xcg.algorithm.directions.products import BLANK_PRODUCTS, Products
from xcg.algorithm.line_searches.backtracking import Armijo, Nonmonotone
from xcg.algorithm.line_searches.bracketing import Exact
from xcg.algorithm.line_searches.conmin import Conmin
from xcg.algorithm.line_searches.line import NO_LINE, LineSearch, Sample, SearchConfig
from xcg.algorithm.line_searches.wolfe import ApproximateWolfe, StrongWolfe, Wolfe
from xcg.algorithm.lookup import check_parameters, look_up
from xcg_backends.native.recorder import Recorded, operations_of
from xcg_backends.scalars import ONE, ZERO
from xcg_backends.sweeps import GradientSummary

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
    """Make a line search with constants of your own.

    Args:
        name: "strong-wolfe", "wolfe", "approximate-wolfe", "exact", "armijo", "nonmonotone" or
            "conmin".
        **constants: All but "exact" take `c1`, the constant of sufficient decrease. The Wolfe
            searches and "conmin" take `c2`, that of the curvature condition. "strong-wolfe" also
            takes `opening_c2`, the other two Wolfe searches `first_c2`, "exact" `tolerance`,
            "armijo" `quadratic`, and "nonmonotone" `window`.

    Returns:
        An object to pass as `line_search=`.

    Examples:
        >>> import numpy as np, xcg
        >>> def fun(x):
        ...     return np.sum(np.cosh(x - 2)), np.sinh(x - 2)
        >>> search = xcg.line_search("strong-wolfe", c2=0.4)
        >>> xcg.minimize(fun, [0.0, 1.0], jac=True, method="hs", line_search=search).success
        True
    """
    kind = look_up("line search", name, LINE_SEARCHES)
    check_parameters(name, kind, constants)
    return kind(**constants)


def as_line_search(choice: str | LineSearch) -> LineSearch:
    if isinstance(choice, type) and issubclass(choice, LineSearch):
        raise TypeError(f"line_search is a class; pass an instance, as in {choice.__name__}()")
    return choice if isinstance(choice, LineSearch) else line_search(choice)


BUILT_IN = frozenset(LINE_SEARCHES.values())


def config_of(search: LineSearch) -> SearchConfig:
    if type(search) in BUILT_IN:
        return search.config_and_constants[0]
    try:
        operations, can_be_recorded = _operations(search), True
    except Exception:  # it needs real numbers; a true fault will be raised again with those
        operations, can_be_recorded = object(), False
    return SearchConfig(LineSearch, (), (), Recorded(search, operations), can_be_recorded)  # type: ignore[type-abstract]


def constants_of(search: LineSearch) -> tuple[float, ...]:
    return search.config_and_constants[1] if type(search) in BUILT_IN else ()


def _operations(search: LineSearch) -> Hashable:
    """All that a user's search computes, recorded. Searches that compute the same share a tape."""
    first = search.begin(NO_LINE, ZERO, None)

    def answers(last: Any, line: Any, sample: Any, summary: Any, p: Products, *numbers: Any) -> Any:
        return (
            first,
            search.begin(line, numbers[0], last),
            search.advance(last, line, sample),
            search.is_flat_enough_at_kink(line, sample),
            search.first_step.opening(numbers[0], numbers[1], summary, numbers[2]),
            search.first_step.following(p, *numbers),
            search.noise_exponent,
        )

    blanks = NO_LINE, Sample(ONE, ONE, ONE), GradientSummary(ONE, ONE, ONE, ONE), BLANK_PRODUCTS
    return operations_of(answers, first, *blanks, ONE, ONE, ONE)
