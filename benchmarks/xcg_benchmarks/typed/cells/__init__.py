"""From a file to lines of cells, whatever holds them."""

from typing import NamedTuple

from xcg_benchmarks.results.text import Line

UNNAMED = "(cost)"  # heads costs of which the file does not say what they measure


class Grid(NamedTuple):
    """A cell that spans several columns or lines is in the first, and the others are empty."""

    container: str  # in a few words
    lines: list[Line]
    name: str = ""  # of a sheet
    caption: str = ""
