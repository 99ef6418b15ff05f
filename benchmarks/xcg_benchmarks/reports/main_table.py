"""A paper's main table: a line for each run, and the measures under each method."""

import csv
import io
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from xcg_benchmarks.errors import UsageError
from xcg_benchmarks.reports.tables import latex_cell, markdown, with_formulas
from xcg_benchmarks.results.costs import Costs
from xcg_benchmarks.results.writing import safe_cell

FORMATS = (".tex", ".md", ".csv")
HEADINGS = {"iterations": "NI", "evaluations": "NF", "cpu-time": "CPU", "time": "Time"}
DIGITS = 6  # of a time, in print; `bench` records four
Cell = tuple[str, bool]  # its text, and whether it is the best on its line


def check_target(path: Path) -> None:
    if path.suffix.lower() not in FORMATS:
        raise UsageError(f"{path} must end in {', '.join(FORMATS)}")


def text_of(measures: Sequence[Costs], suffix: str) -> str:
    """`xcg profile` reads each format back."""
    first, suffix = measures[0], suffix.lower()
    runs = [line[0] for line in first.rows]
    if any(
        [line[0].instance() for line in each.rows] != [run.instance() for run in runs]
        for each in measures[1:]
    ):
        raise UsageError("the measures are not given for the same runs; make a table of each")
    described = {"Problem": [run.problem for run in runs]}
    if any(run.n for run in runs):
        described["n"] = [str(run.n) for run in runs]
    if any(run.start != "standard" for run in runs):
        described["Start"] = [run.start for run in runs]
    names, headings = (
        list(zip(*described.values(), strict=True)),
        [HEADINGS.get(m.by, m.by) for m in measures],
    )
    lines = zip(names, _cells(measures, None if suffix == ".csv" else DIGITS), strict=True)
    if suffix == ".tex":
        return _latex(first, list(described), headings, lines)
    header = [*described, *map(" ".join, itertools.product(first.solvers, headings))]
    if suffix == ".csv":
        rows = [header, *([*run, *(text for text, _ in cells)] for run, cells in lines)]
        csv.writer(file := io.StringIO(), lineterminator="\n").writerows(
            map(safe_cell, row) for row in rows
        )
        return file.getvalue()

    def escaped(texts: Sequence[str]) -> list[str]:
        return [
            with_formulas(t, first.formulas, lambda s: re.sub(r"[*|$]", r"\\\g<0>", s))
            for t in texts
        ]

    body = (
        [*escaped(run), *(f"**{t}**" if is_best else t for t, is_best in cells)]
        for run, cells in lines
    )
    return markdown([escaped(header), *body]) + "\n"


def _cells(measures: Sequence[Costs], digits: int | None) -> Iterator[list[Cell]]:
    def text(value: float) -> str:
        if value == math.inf:
            return "F"
        shown = None if value.is_integer() else digits
        return np.format_float_positional(value, shown, fractional=False, trim="-")

    values = np.stack([each.values for each in measures], axis=2)
    are_best = np.stack([each.ratios() == 1 for each in measures], axis=2)
    for line, flags in zip(values, are_best, strict=True):
        yield list(zip(map(text, line.ravel().tolist()), flags.ravel().tolist(), strict=True))


def _latex(
    costs: Costs,
    described: list[str],
    headings: list[str],
    lines: Iterator[tuple[Sequence[str], list[Cell]]],
) -> str:
    def line(*cells: str) -> str:
        return " & ".join(cells) + r" \\"

    spans = (
        rf"\multicolumn{{{len(headings)}}}{{c|}}{{{latex_cell(name, costs.formulas)}}}"
        for name in costs.solvers
    )
    columns = f"l{'r' * (len(described) - 1)}|" + f"{'r' * len(headings)}|" * len(costs.solvers)
    body = (
        line(*map(latex_cell, run), *(rf"\textbf{{{t}}}" if is_best else t for t, is_best in cells))
        for run, cells in lines
    )
    parts = [
        r"% Needs \usepackage{longtable}. F is a failure, and the best of each measure is in bold.",
        r"{\footnotesize\setlength{\tabcolsep}{3pt}",
        rf"\begin{{longtable}}{{{columns}}}",
        r"\hline",
        line(*described, *spans),
        line(*[""] * len(described), *list(map(latex_cell, headings)) * len(costs.solvers)),
        r"\hline \endhead",
        r"\hline \endfoot",
        *body,
        r"\end{longtable}}",
    ]
    return "\n".join(parts) + "\n"
