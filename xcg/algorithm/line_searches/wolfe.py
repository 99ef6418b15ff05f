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
    """Sufficient decrease by c1, and |slope| <= c2 |first slope|.

    `opening_c2` tightens c2 for the first search, whose step sets the scale of those after it.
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
    """Sufficient decrease by c1, and slope >= c2 * first slope.

    Conjugacy needs more than a lucky guess, so the first trial must also have
    |slope| <= first_c2 |first slope|. None drops that.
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
    """Hager and Zhang (2005): slopes alone decide once f changes by under 1e-6 of itself.

    Their conditions, on this package's bracketing; 1e-6 is scaled to the dtype.
    """

    c1: float = 0.1
    noise_exponent = 0.383

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.c1 >= 0.5:
            raise ValueError(f"the approximate Wolfe conditions need c1 < 0.5, not {self.c1}")
