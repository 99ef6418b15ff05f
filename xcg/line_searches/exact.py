"""The search for a zero of the slope."""

from dataclasses import dataclass

from xcg.line_searches.bracketing import Bracketing
from xcg.line_searches.line import Line, Sample, Search, require_fractions
from xcg_backends.scalars import Flag, maximum, sqrt


@dataclass(frozen=True)
class Exact(Bracketing):
    """|slope| <= tolerance |first slope|, or a bracket as tight as rounding lets slopes tell."""

    tolerance: float = 1e-10
    c1 = 0.0

    def __post_init__(self) -> None:
        require_fractions(tolerance=self.tolerance)

    def is_flat(self, search: Search, line: Line, sample: Sample) -> Flag:
        steepness = abs(sample.slope / line.slope)
        width = search.notes.high.step - search.notes.low.step
        pinned: Flag = (width <= sqrt(line.eps) * sample.step) & (steepness < 0.5)
        return (steepness <= maximum(64 * line.eps, self.tolerance)) | pinned
