"""The runs that the papers list."""

import csv
from importlib import resources
from typing import NamedTuple

SUITES = ("smmar", "nn", "mscg", "isl")


class Run(NamedTuple):
    """One run of a paper's experiment.

    Attributes:
        problem: The problem's name.
        n: The number of unknowns.
        start: The value of every entry of x0, or None for the standard start.

    Examples:
        >>> import xcg_problems
        >>> run = xcg_problems.suite("nn")[0]
        >>> xcg_problems.get(run.problem, run.n).name
        'ext_trigonometric'
    """

    problem: str
    n: int
    start: float | None


def suite(name: str) -> list[Run]:
    """List the runs of a paper.

    Args:
        name: "smmar", "nn", "mscg" or "isl".

    Returns:
        A list of `Run`, in the paper's order. It includes any runs that the paper repeats.

    Examples:
        >>> import xcg_problems
        >>> len(xcg_problems.suite("nn"))
        54
    """
    if name not in SUITES:
        raise ValueError(f"unknown suite {name!r}; choose from {', '.join(SUITES)}")
    lines = resources.files("xcg_problems").joinpath("suites.csv").read_text().splitlines()
    return [
        Run(problem, int(n), None if start == "standard" else float(start))
        for paper, problem, n, start in csv.reader(lines)
        if paper == name
    ]
