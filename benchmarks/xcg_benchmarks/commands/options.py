"""Options that several subcommands share."""

import argparse
import math
import platform
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from xcg.settings import DEFAULT_GTOL
from xcg_benchmarks import cases
from xcg_benchmarks.cases import Case
from xcg_benchmarks.jobs import Goal

DTYPES = ("float64", "float32")


def number(least: float, whole: bool = False, most: float = 1e300) -> Callable[[str], Any]:
    """An argument type that also reads 1e6 as a whole number."""

    def parse(text: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not least <= value <= most or (whole and not value.is_integer()):
            kind = "whole number" if whole else "number"
            raise argparse.ArgumentTypeError(f"{text!r} is not a {kind} of at least {least:g}")
        return int(value) if whole else value

    return parse


COUNT = number(1, whole=True)


def add_goal(parser: argparse.ArgumentParser, maxiter: int | None) -> None:
    add = parser.add_argument
    add("--gtol", type=number(0), help="gradient tolerance (default 1e-6; 3e-4 in float32)")
    add("--norm", type=number(1, most=math.inf), default=math.inf, help="its norm: inf or 2")
    add("--maxiter", type=number(0, whole=True), default=maxiter, help="most iterations")


def add_own_objective(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--x0", metavar="FILE", help="the start, as a .npy file")
    add("--jac", help="if the objective returns f alone: model.py:gradient, 2-point or 3-point")


def add_sweep(parser: argparse.ArgumentParser, timeout: float) -> None:
    add = parser.add_argument
    add("--overwrite", action="store_true", help="start again; an existing file is continued")
    add("--timeout", type=number(1e-3), default=timeout, help="seconds for a row (%(default)s)")
    add("--machine", default=platform.node(), help="this machine's name in the results")


def add_jobs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--jobs", type=COUNT, default=1, help="processes, if only counts matter")


def goal_from(options: argparse.Namespace, budget: int | None = None) -> Goal:
    default = DEFAULT_GTOL[np.finfo(options.dtype).bits]
    gtol = default if options.gtol is None else options.gtol
    return Goal(gtol, options.norm, options.maxiter, budget)


def named_cases(options: argparse.Namespace, sizes: Sequence[int | None] | None) -> list[Case]:
    """Each of --problems at each size. Sizes that round to the same n count once."""
    found = (
        cases.case_for(problem, n, options.x0, options.jac)
        for problem in options.problems
        for n in sizes or [None]
    )
    return list(dict.fromkeys(found))


def perturbed(chosen: list[Case], perturbation: float) -> list[Case]:
    return [replace(case, perturbation=perturbation) for case in chosen]
