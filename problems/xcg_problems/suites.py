"""The runs that the papers list."""

import csv
from importlib import resources
from typing import NamedTuple

SUITES = ("smmar", "nn", "mscg", "isl")


class Run(NamedTuple):
    """A problem, a size, and the value of every entry of x0 (None: the standard start)."""

    problem: str
    n: int
    start: float | None


def suite(name: str) -> list[Run]:
    """The runs of the paper `name` in its order, with those it repeats."""
    if name not in SUITES:
        raise ValueError(f"unknown suite {name!r}; choose from {', '.join(SUITES)}")
    lines = resources.files("xcg_problems").joinpath("suites.csv").read_text().splitlines()
    return [
        Run(problem, int(n), None if start == "standard" else float(start))
        for paper, problem, n, start in csv.reader(lines)
        if paper == name
    ]
