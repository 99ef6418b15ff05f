"""Options that several subcommands share."""

import argparse
import glob
import math
import os
import platform
import shlex
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from xcg.call.settings import DEFAULT_GTOL
from xcg_benchmarks.errors import FAILED, UsageError, note
from xcg_benchmarks.results.rows import Row
from xcg_benchmarks.results.text import is_number
from xcg_benchmarks.running import cases
from xcg_benchmarks.running.cases import Case
from xcg_benchmarks.running.jobs import Goal
from xcg_benchmarks.running.method_specs import with_line_search, with_restart
from xcg_benchmarks.running.solvers import is_xcg
from xcg_benchmarks.running.vector_files import is_file_name, load_array

DTYPES = ("float64", "float32")
MAX_JOBS = 256
REPEATS_LIMIT = 100_000


def number(least: float, whole: bool = False, most: float = 1e300) -> Callable[[str], Any]:
    """An argument type that also reads 1e6 as a whole number."""

    def parse(text: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not least <= value <= most or (whole and not value.is_integer()):
            kind = "whole number" if whole else "number"
            limit = f", and at most {most:g}" if most < 1e300 else ""
            raise argparse.ArgumentTypeError(
                f"{text!r} is not a {kind} of at least {least:g}{limit}"
            )
        return int(value) if whole else value

    return parse


COUNT = number(1, whole=True)
REPEATS = number(1, whole=True, most=REPEATS_LIMIT)


def add_goal(parser: argparse.ArgumentParser, maxiter: int | None) -> None:
    add = parser.add_argument
    add(
        "--gtol",
        type=number(0),
        help="gradient tolerance (default: for solve, a test that suits any units; "
        "else 1e-6, or 3e-4 in float32)",
    )
    add("--norm", type=number(1, most=math.inf), default=math.inf, help="its norm: inf or 2")
    add("--maxiter", type=number(0, whole=True), default=maxiter, help="most iterations")


def add_own_objective(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--x0", help="the start: a .npy, .csv or .txt file, or one number for every entry")
    add("--lower", default="", help="a lower bound, given as --x0 is")
    add("--upper", default="", help="an upper bound")
    add("--jac", help="if the objective returns f alone: model.py:gradient, 2-point or 3-point")


def add_line_search(parser: argparse.ArgumentParser) -> None:
    text = "searches for xcg's methods, each a name, name:c2=0.4 or mine.py:Class:c2=0.4"
    parser.add_argument("--line-search", nargs="+", default=[], help=text)
    text = "restarts for xcg's methods, each powell, powell:0.5, never or N for every N iterations"
    parser.add_argument("--restart", nargs="+", default=[], help=text)


def with_searches(methods: list[str], options: argparse.Namespace) -> list[str]:
    """Each of xcg's methods with each search and each restart. Other solvers have their own."""
    for joined, choices in (with_line_search, options.line_search), (with_restart, options.restart):
        methods = [
            joined(method, choice) if choice and is_xcg(method) else method
            for method in methods
            for choice in choices or [""]
        ]
    return list(dict.fromkeys(methods))


def with_bounds(chosen: list[Case], options: argparse.Namespace) -> list[Case]:
    for source in filter(is_file_name, (options.lower, options.upper)):
        load_array(source)  # fail now, and not in every row
    lower, upper = (repr(float(s)) if is_number(s) else s for s in (options.lower, options.upper))
    if is_number(lower) and is_number(upper) and not float(lower) <= float(upper):
        raise UsageError(f"--lower {lower} is not below --upper {upper}")
    return [replace(case, lower=lower, upper=upper) for case in chosen]


def expanded(paths: list[Path]) -> list[Path]:
    """Expands wildcards, which the shells of Windows leave to the program."""
    found = []
    for path in paths:
        if set("*?[").isdisjoint(str(path)) or os.path.exists(path):
            found.append(path)
        elif matches := sorted(glob.glob(str(path))):
            found += map(Path, matches)
        else:
            raise UsageError(f"no file matches {path}")
    return list(dict.fromkeys(found))


def command_of(options: argparse.Namespace) -> str:
    return shlex.join(options.words)


def exit_code(rows: list[Row], any_error_fails: bool = False) -> int:
    """Report the errors. A sweep of nothing but errors has failed."""
    errors = [row.status == "error" for row in rows]
    for message in dict.fromkeys(row.message for row in rows if row.status == "error"):
        note(f"a run ended in an error: {message}")
    return FAILED if (any if any_error_fails else all)(errors) else 0


def add_sweep(parser: argparse.ArgumentParser, timeout: float) -> None:
    add = parser.add_argument
    add("--overwrite", action="store_true", help="start again; an existing file is continued")
    add("--timeout", type=number(1e-3), default=timeout, help="seconds for a row (%(default)s)")
    add("--machine", default=platform.node(), help="this machine's name in the results")


def add_jobs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--jobs",
        type=number(1, True, MAX_JOBS),
        default=1,
        help="processes, if only counts matter",
    )


def goal_from(options: argparse.Namespace, dtype: str, budget: int | None = None) -> Goal:
    default = DEFAULT_GTOL[np.finfo(dtype).bits]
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
