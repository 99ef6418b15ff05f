"""The classes from which to write a line search of your own."""

from xcg.algorithm.line_searches.line import Line, LineSearch, Sample, Search
from xcg.algorithm.line_searches.wolfe import ApproximateWolfe, StrongWolfe, Wolfe

__all__ = ["ApproximateWolfe", "Line", "LineSearch", "Sample", "Search", "StrongWolfe", "Wolfe"]
