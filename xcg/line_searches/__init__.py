"""The line searches. These names are public, for writing a search of your own."""

from xcg.line_searches.line import Line, LineSearch, Sample, Search
from xcg.line_searches.wolfe import ApproximateWolfe, StrongWolfe, Wolfe

__all__ = ["ApproximateWolfe", "Line", "LineSearch", "Sample", "Search", "StrongWolfe", "Wolfe"]
