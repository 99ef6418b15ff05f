"""The Wolfe conditions: strong, weak and approximate."""

from dataclasses import dataclass

from xcg.algorithm.line_searches.bracketing import Bracketing
from xcg.algorithm.line_searches.line import Line, Sample, Search, require_fractions
from xcg_backends.scalars import Flag, maximum, minimum, where


def require_ordered(c1: float, c2: float) -> None:
    if not 0 < c1 < c2 < 1:
        raise ValueError(f"the Wolfe constants need 0 < c1 < c2 < 1, not c1={c1} and c2={c2}")


@dataclass(frozen=True)
class StrongWolfe(Bracketing):
    """The strong Wolfe conditions: sufficient decrease, and abs(slope) <= c2 abs(first slope).

    To change the second condition, override `is_flat(search, line, sample)`.

    Args:
        c1: The share of the predicted decrease that a step must achieve.
        c2: The constant of the curvature condition.
        opening_c2: A tighter c2 for the first search, whose step sets the scale of the later ones.

    Examples:
        >>> import numpy as np, xcg
        >>> search = xcg.line_searches.StrongWolfe(c2=0.4)
        >>> xcg.minimize(lambda x: (x @ x, 2 * x), np.ones(2), jac=True, line_search=search).success
        True
    """

    c1: float = 1e-4
    c2: float = 0.1
    opening_c2: float | None = None

    def __post_init__(self) -> None:
        require_ordered(self.c1, self.c2)
        require_fractions(opening_c2=self.opening_c2)

    def is_flat(self, search: Search, line: Line, sample: Sample) -> Flag:
        c2 = self.c2
        if self.opening_c2 is not None:
            c2 = where(line.opening, minimum(c2, maximum(self.opening_c2, 2 * self.c1)), c2)
        return abs(sample.slope) <= -c2 * line.slope


@dataclass(frozen=True)
class Wolfe(Bracketing):
    """The weak Wolfe conditions: sufficient decrease, and slope >= c2 * first slope.

    Args:
        c1: The share of the predicted decrease that a step must achieve.
        c2: The constant of the curvature condition.
        first_c2: The first trial must also have abs(slope) <= first_c2 abs(first slope), since
            conjugacy needs a nearly exact step. None drops that.

    Examples:
        >>> import numpy as np, xcg
        >>> search = xcg.line_searches.Wolfe(c2=0.5)
        >>> xcg.minimize(lambda x: (x @ x, 2 * x), np.ones(2), jac=True, line_search=search).success
        True
    """

    c1: float = 1e-4
    c2: float = 0.9
    first_c2: float | None = 0.01

    def __post_init__(self) -> None:
        require_ordered(self.c1, self.c2)
        require_fractions(first_c2=self.first_c2)

    def is_flat(self, search: Search, line: Line, sample: Sample) -> Flag:
        flat = sample.slope >= self.c2 * line.slope
        if self.first_c2 is None:
            return flat
        return flat & ((search.trials > 0) | (abs(sample.slope) <= -self.first_c2 * line.slope))


@dataclass(frozen=True)
class ApproximateWolfe(Wolfe):
    """The approximate Wolfe conditions of Hager and Zhang (2005), on xcg's own bracketing.

    Slopes alone decide once f changes by under 1e-6 of itself. That share is larger in float32.

    Args:
        c1: The share of the predicted decrease that a step must achieve, below 0.5.
        c2: The constant of the curvature condition.
        first_c2: The first trial must also have abs(slope) <= first_c2 abs(first slope), since
            conjugacy needs a nearly exact step. None drops that.

    Examples:
        >>> import numpy as np, xcg
        >>> search = xcg.line_searches.ApproximateWolfe(c1=0.2)
        >>> xcg.minimize(lambda x: (x @ x, 2 * x), np.ones(2), jac=True, line_search=search).success
        True
    """

    c1: float = 0.1
    noise_exponent = 0.383

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.c1 >= 0.5:
            raise ValueError(f"the approximate Wolfe conditions need c1 < 0.5, not {self.c1}")
